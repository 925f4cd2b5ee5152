"""Stands before a server on loopback and fails requests. Run apart, as GDAL can hold the GIL.

PUT /rule sets which: those that `match` "METHOD path", at a `rate`, and so many `times`. Each gets
one of the `faults`: a status, "reset" (no reply), "lost" (done, but no reply), "cut" (half of the
reply), "stall" (not even read) or "trickle" (half of the reply, then silence).
GET /log lists the requests since, each with its fault and its length.
"""

import http.client
import json
import random
import re
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

CODES = {403: "AccessDenied", 500: "InternalError", 503: "ServiceUnavailable"}
STALL_SECONDS = 600
guard, log, rule, dice = threading.Lock(), [], {"rate": 0}, random.Random()


def fault_for(line, length):
    with guard:
        is_due = re.search(rule.get("match", ""), line) and rule.get("times", 1) > 0
        fault = dice.choice(rule["faults"]) if is_due and dice.random() < rule["rate"] else None
        if fault and "times" in rule:
            rule["times"] -= 1
        log.append((line, fault, length))
    return fault


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        length = int(self.headers.get("Content-Length", 0))
        if self.path == "/log":
            return self.answer(200, json.dumps(log).encode())
        if self.path == "/rule":
            return self.take_rule(json.loads(self.rfile.read(length)))
        fault = fault_for(f"{self.command} {self.path}", length)
        self.close_connection = isinstance(fault, str)
        if fault == "stall":
            return time.sleep(STALL_SECONDS)
        body = self.rfile.read(length)
        if fault in CODES:
            return self.answer(fault, f"<Error><Code>{CODES[fault]}</Code></Error>".encode())
        if fault != "reset":
            self.forward(body, fault)
        return None

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET

    def take_rule(self, new):
        with guard:
            log.clear()
            rule.clear()
            rule.update(new)
            dice.seed(rule.get("seed", 0))
        self.answer(200)

    def forward(self, body, fault):
        server = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]))
        server.request(self.command, self.path, body or None, dict(self.headers))
        with server.getresponse() as reply:
            content = reply.read()
        server.close()
        headers = {k: v for k, v in reply.getheaders() if k.lower() != "transfer-encoding"}
        if fault != "lost":
            self.answer(reply.status, content, headers, len(content) // 2 if fault else None)
        if fault == "trickle":
            time.sleep(STALL_SECONDS)

    def answer(self, status, content=b"", headers=None, sent=None):
        self.send_response_only(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content[:sent])

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 128
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
