"""Serves a folder on loopback, with ranges. Run apart, as GDAL can hold the GIL while it waits.

A path starts with a behaviour: /open, /locked (wants a password), /signed (wants a query),
/flaky (fails the first request for each file and each third after it) or /down (always fails).
/unlisted answers 403 for a missing file, as S3 does where it forbids listing. It and /listed also
answer 403 for a file that has one named *.forbidden beside it.
"""

import base64
import collections
import re
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

PASSWORD, SIGNATURE = "hunter2-password", "c2lnbmF0dXJl"
requests = collections.Counter()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path, _, query = self.path.partition("?")
        _, behaviour, name = unquote(path).split("/", 2)
        if behaviour == "count":
            return self.answer(200, str(requests[f"/{name}"]).encode())
        requests[path] += 1
        login = "Basic " + base64.b64encode(f"me:{PASSWORD}".encode()).decode()
        file = Path(sys.argv[1], name)
        if behaviour == "down" or (behaviour == "flaky" and requests[path] % 3 == 1):
            return self.answer(503)
        if behaviour == "locked" and self.headers["Authorization"] != login:
            return self.answer(401, headers={"WWW-Authenticate": 'Basic realm="tests"'})
        if behaviour == "signed" and f"sig={SIGNATURE}" not in query.split("&"):
            return self.answer(403)
        if behaviour.endswith("listed") and Path(f"{file}.forbidden").exists():
            return self.answer(403)
        if not file.is_file():
            return self.answer(403 if behaviour == "unlisted" else 404)
        content, headers = file.read_bytes(), {"ETag": f'"{file.stat().st_mtime_ns}"'}
        if match := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or ""):
            first, last = int(match[1]), min(int(match[2] or len(content)), len(content) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
            return self.answer(206, content[first : last + 1], headers)
        return self.answer(200, content, headers)

    do_HEAD = do_GET

    def answer(self, status, content=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
