"""Real servers for the tests, on loopback only. Import both `s3_server` and `s3_bucket`."""

import atexit
import contextlib
import functools
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest

BUCKET = "bandmorph-tests"
ACCESS_KEY, SECRET_KEY = "TESTACCESSKEY0000001", "test-secret-key-that-must-stay-hidden"
START_SECONDS = 90


@dataclass(frozen=True)
class S3Server:
    url: str

    @property
    def environment(self):
        """Settings under which no client looks for credentials anywhere else."""
        return {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


def use_environment(monkeypatch, server):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)


def _weed_command(weed, folder):
    credentials = [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}]
    actions = ["Admin", "Read", "Write", "List", "Tagging"]
    identity = {"name": "tests", "credentials": credentials, "actions": actions}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    parts = ("s3", "master", "volume", "filer")
    flags = [f"-{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = free_ports(len(flags))
    command = [
        *(weed, "server", "-s3", f"-dir={folder}", f"-s3.config={folder / 's3.json'}"),
        *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"),
        *("-master.peers=none", "-master.volumeSizeLimitMB=1024", "-volume.max=32"),
        *("-volume.minFreeSpace=0", "-s3.port.iceberg=0"),
        f"-filer.localSocket={folder / 'filer.sock'}",
        f"-s3.localSocket={folder / 's3.sock'}",
        *(f"{flag}={port}" for flag, port in zip(flags, ports, strict=True)),
    ]
    return command, ports


def _wait_until_writable(server, port, process, log):
    from bandmorph.io.storage.remote import filesystem

    deadline, problem = time.monotonic() + START_SECONDS, None
    while process.poll() is None and time.monotonic() < deadline:
        try:
            socket.create_connection(("127.0.0.1", port), timeout=1).close()
            s3, _ = filesystem(f"s3://{BUCKET}")
            if not s3.exists(BUCKET):
                s3.mkdir(BUCKET)
            # After its first write, a new server refuses others until it is 15 seconds old.
            s3.pipe_file(f"{BUCKET}/first", b"yes")
            return s3.pipe_file(f"{BUCKET}/second", b"yes")
        except Exception as error:
            problem = error
            time.sleep(0.1)
    raise RuntimeError(
        f"SeaweedFS did not start at {server.url}: {problem}\n{log.read_text()[-2000:]}"
    )


def _stop(process, ports):
    process.kill()
    process.wait()
    for port in ports:
        for leftover in Path("/tmp").glob(f"seaweedfs-*-grpc-{port}.sock"):
            leftover.unlink()


@functools.cache
def _start_weed(weed):
    """One server for each process: pytest makes a fixture anew for each module that imports it."""
    folder = Path(tempfile.mkdtemp(prefix="weed-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    command, ports = _weed_command(weed, folder)
    port = ports[0]
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    atexit.register(_stop, process, ports)
    server = S3Server(f"http://127.0.0.1:{port}")
    with pytest.MonkeyPatch.context() as monkeypatch:
        use_environment(monkeypatch, server)
        _wait_until_writable(server, port, process, folder / "log")
    return server


@pytest.fixture(scope="session")
def s3_server():
    """A SeaweedFS server that demands credentials, with one bucket."""
    weed = os.environ.get("BANDMORPH_TEST_WEED") or shutil.which("weed")
    if not weed:
        pytest.skip("put SeaweedFS's `weed` on PATH, or name it in BANDMORPH_TEST_WEED")
    pytest.importorskip("s3fs")
    return _start_weed(weed)


@pytest.fixture
def s3_bucket(s3_server, monkeypatch):
    """An empty s3:// folder, with the environment set to reach it."""
    use_environment(monkeypatch, s3_server)
    return f"s3://{BUCKET}/{uuid.uuid4().hex}"
