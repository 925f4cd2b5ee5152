"""One job at a time for each output: a lock on disk, a lease on S3."""

import errno
import json
import os
import socket
import sys
import threading
import uuid
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

from bandmorph.errors import OutputBusyError, RunError, warn_of
from bandmorph.io.storage import remote
from bandmorph.io.storage.folders import explained
from bandmorph.io.storage.retries import status_of

LEASE_SECONDS = 60.0
_LOST_THE_RACE = (404, 409, 412)
_HELD = (errno.EWOULDBLOCK, errno.EAGAIN, errno.EACCES, errno.EDEADLK)


def _this_holder() -> dict[str, Any]:
    return {"machine": _machine(), "host": socket.gethostname(), "pid": os.getpid()}


def _busy(output: str, holder: dict[str, Any] | None, hint: str = "") -> OutputBusyError:
    advice = "Wait for it to end, or choose another output."
    if holder and "host" in holder:  # which older releases do not state
        if _is_suspended(holder):
            advice = f"It is suspended: resume it with `kill -CONT {holder['pid']}`, or end it."
        advice = f"It is process {holder['pid']} on {holder['host']}. {advice}"
    return OutputBusyError(f"Another job is writing {output}. {advice}{hint}")


class FileLock:
    """A lock on disk, which the system releases when its process ends, however that happens."""

    def __init__(self, path: str, output: str) -> None:
        self._path = Path(path)
        self._output = output

    def acquire(self) -> None:
        # The last holder removes the file and its folder, perhaps just as we open them.
        for attempts_left in reversed(range(10)):
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self._path.open("ab", buffering=0)
            except FileNotFoundError:
                if not attempts_left:
                    raise
                continue
            if not self._lock():
                self._file.close()
                break
            if self._still_named():
                return self._sign()
            self._file.close()
        raise _busy(self._output, self._holder())

    def confirm(self) -> None:
        if not self._still_named():
            raise RunError(f"The lock on {self._output} was removed while the job ran. Run again.")

    def release(self) -> None:
        if sys.platform == "win32":  # where an open file cannot be removed
            self._file.close()
        with suppress(OSError):
            if self._file.closed or self._still_named():
                self._path.unlink()
        self._file.close()

    def _sign(self) -> None:
        with suppress(OSError):  # a full disk, on which the lock holds all the same
            self._file.truncate(0)
            self._file.write(json.dumps(_this_holder()).encode())

    def _holder(self) -> dict[str, Any] | None:
        with suppress(OSError, ValueError):
            return json.loads(self._path.read_bytes())
        return None

    def _still_named(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), self._path.stat())
        except FileNotFoundError:
            return False

    def _lock(self) -> bool:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _HELD:
                return False
            doubt = f"The file system of {self._output} has no locks: run one job at a time on it."
            warn_of([doubt])
        return True


class Lease:
    """An object that conditional puts create, renew and take over. It lapses unless renewed."""

    def __init__(self, url: str, output: str) -> None:
        bucket, _, key = url.partition("://")[2].partition("/")
        self._url = url
        self._object = {"Bucket": bucket, "Key": key}
        self._output = output
        self._token = uuid.uuid4().hex
        self._guard = threading.Lock()
        self._released = threading.Event()

    def acquire(self) -> None:
        if not self._put(IfNoneMatch="*") and not self._take_over():
            hint = f" If that job was killed, its lock lapses in {LEASE_SECONDS:g} s."
            raise _busy(self._output, self._read(), hint)
        self._keeper = threading.Thread(target=self._keep, name="bandmorph-lease", daemon=True)
        self._keeper.start()

    def confirm(self) -> None:
        with explained("renew", self._url), self._guard:
            held = self._read()
            ours = held is not None and held["token"] == self._token
            if held is None or not ours or not self._put(IfMatch=held["etag"]):
                raise OutputBusyError(
                    f"Another job took over {self._output} while this one was out of touch "
                    "with the store. This one stops, and leaves the output to it."
                )

    def release(self) -> None:
        self._released.set()
        self._keeper.join()
        with suppress(RunError), explained("remove", self._url):  # else it lapses by itself
            self.confirm()
            self._call("delete_object")

    def _keep(self) -> None:
        while not self._released.wait(LEASE_SECONDS / 4):
            with suppress(RunError):  # the job finds out when it next confirms
                self.confirm()

    def _take_over(self) -> bool:
        held = self._read()
        if held is None:
            return self._put(IfNoneMatch="*")
        free = held["age"] > held["seconds"] or _has_ended(held)
        return free and self._put(IfMatch=held["etag"])

    def _read(self) -> dict[str, Any] | None:
        try:
            reply = self._call("head_object")
        except FileNotFoundError:
            return None
        # Both times come from the store, so the clocks of the jobs need not agree.
        now = parsedate_to_datetime(reply["ResponseMetadata"]["HTTPHeaders"]["date"])
        fields = {name.lower(): value for name, value in reply["Metadata"].items()}
        return {
            "token": None,
            "seconds": LEASE_SECONDS,
            **json.loads(fields.get("holder", "{}")),
            "etag": reply["ETag"],
            "age": (now - reply["LastModified"]).total_seconds(),
        }

    def _put(self, **condition: str) -> bool:
        holder = {"token": self._token, "seconds": LEASE_SECONDS, **_this_holder()}
        try:
            # A fresh body makes a fresh ETag, so a takeover cannot overtake a renewal.
            body = uuid.uuid4().hex.encode()
            self._call(
                "put_object", Body=body, Metadata={"holder": json.dumps(holder)}, **condition
            )
        except OSError as error:
            code = status_of(error)
            if code in _LOST_THE_RACE and (code != 404 or "IfMatch" in condition):
                # Our own token: the put arrived, its reply did not, and it was sent again.
                return (self._read() or {}).get("token") == self._token
            raise
        return True

    def _call(self, method: str, **arguments: object) -> dict[str, Any]:
        return remote.filesystem(self._url)[0].call_s3(method, **self._object, **arguments)


def _machine() -> str:
    """A name that two processes share only if they share one table of process ids."""
    names = [socket.gethostname()]
    with suppress(OSError):
        names.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        names.append(str(Path("/proc/self/ns/pid").readlink()))
    return uuid.uuid5(uuid.NAMESPACE_OID, " ".join(names)).hex


def _has_ended(holder: dict[str, Any]) -> bool:
    import psutil

    return holder.get("machine") == _machine() and not psutil.pid_exists(holder["pid"])


def _is_suspended(holder: dict[str, Any]) -> bool:
    import psutil

    with suppress(psutil.Error):
        is_here = holder["machine"] == _machine()
        return is_here and psutil.Process(holder["pid"]).status() == psutil.STATUS_STOPPED
    return False
