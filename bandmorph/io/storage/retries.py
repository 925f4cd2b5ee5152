"""Which faults of storage may pass, and how long a request is tried before it is given up."""

import errno
import logging
import random
import socket
import time
from collections.abc import Awaitable, Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from bandmorph.errors import BandmorphError, RunError
from bandmorph.io.storage import remote

T = TypeVar("T")

ATTEMPTS = 8
FIRST_DELAY_SECONDS = 0.1
PATIENCE_SECONDS = 90.0  # after the first failure, in which a new attempt may start
WARN_SECONDS = 10.0
STATUSES = (408, 429, 500, 502, 503, 504)

# Once a server has been given up, the clean-up and the other scenes must not each wait as long.
_DOWN_SECONDS, _ATTEMPTS_WHILE_DOWN = 60.0, 2
_UNEXPLAINED_ATTEMPTS = 3
_CODES = ("InternalError", "RequestTimeout", "SlowDown", "IncompleteBody", "OperationAborted")
# By name, since most of these libraries are optional, or slow to import.
_BROKEN_TRANSFERS = {
    *("ConnectionError", "TimeoutError", "IncompleteRead", "IncompleteReadError", "BadStatusLine"),
    *("ClientConnectionError", "ClientPayloadError", "HTTPClientError", "ResponseParserError"),
    "SSLEOFError",
}
_ERRNOS = {
    getattr(errno, name, -1)
    for name in (
        *("EIO", "ESTALE", "ETIMEDOUT", "ENOTCONN", "ESHUTDOWN", "EHOSTDOWN", "EHOSTUNREACH"),
        *("ENETDOWN", "ENETUNREACH", "ENOSPC", "EDQUOT", "EMFILE", "ENFILE", "ENOMEM", "EAGAIN"),
    )
}

_given_up: dict[str, float] = {}
_warned: dict[str, float] = {}
_jitter = random.SystemRandom()  # forked workers would share a seed
is_repeat: ContextVar[bool] = ContextVar("is_repeat", default=False)


class PassingError(RunError):
    """Storage failed in a way that a later run may not meet. It is no sign of a wrong path."""


def chain(error: BaseException | None) -> Iterator[BaseException]:
    """An error and those that it wraps."""
    while isinstance(error, BaseException):
        yield error
        inner = getattr(error, "kwargs", {}).get("error") or getattr(error, "reason", None)
        error = error.__cause__ or inner


def _reply_of(error: BaseException) -> tuple[int | None, str | None]:
    """The HTTP status behind an error, and S3's code for it."""
    for link in chain(error):
        if isinstance(reply := getattr(link, "response", None), dict):
            status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
            return status, reply.get("Error", {}).get("Code")
        if isinstance(status := getattr(link, "status", None), int):
            return status, None
    return None, None


def status_of(error: BaseException) -> int | None:
    return _reply_of(error)[0]


def may_pass(error: BaseException) -> bool:
    """Whether this is a fault of a server, a network or a disk, rather than of what was asked."""
    status, code = _reply_of(error)
    if status or code:
        return status in STATUSES or code in _CODES
    links = list(chain(error))
    for link in links:
        if isinstance(link, socket.gaierror):
            return link.errno == socket.EAI_AGAIN  # any other means a wrong name
    kinds = {kind.__name__ for link in links for kind in type(link).__mro__}
    if "SSLError" in kinds and "SSLEOFError" not in kinds:  # such as an unknown certificate
        return False
    numbers = {link.errno for link in links if isinstance(link, OSError)}
    return bool(kinds & _BROKEN_TRANSFERS or numbers & _ERRNOS)


def _described(error: BaseException) -> str:
    status, code = _reply_of(error)
    if status or code:
        named = "" if code in (None, str(status)) else f" ({code})"
        return f"HTTP status {status or 200}{named}"
    *_, root = links = list(chain(error))
    if any(isinstance(link, TimeoutError) for link in links):
        return "the request timed out"
    return remote.redact(str(root) or type(root).__name__).strip().rstrip(".")


def _server_of(location: str) -> str:
    return "/".join(remote.redact(location).split("/")[:3])


def warn_of_delay(location: str, cause: str) -> None:
    """Say why nothing advances, but not once for each of a server's many requests."""
    server, now = _server_of(location), time.monotonic()
    if now >= _warned.get(server, now):
        _warned[server] = now + WARN_SECONDS
        message = "Waiting for %s: %s. Trying again."
        logging.getLogger("bandmorph").warning(message, remote.redact(location), cause)


class _Attempts:
    """Those of one request."""

    def __init__(self, location: str, unexplained: int = 1) -> None:
        self._location, self._server = location, _server_of(location)
        self._unexplained = unexplained
        self._start, self._deadline, self.failures = time.monotonic(), 0.0, 0

    def pause_after(self, error: Exception) -> float:
        """The seconds until the next attempt. Raises if there is to be none."""
        now = time.monotonic()
        self.failures += 1
        self._deadline = self._deadline or now + PATIENCE_SECONDS
        pause = FIRST_DELAY_SECONDS * 2 ** (self.failures - 1) * _jitter.uniform(0.5, 1)
        if isinstance(error, BandmorphError | MemoryError):
            raise error
        if not may_pass(error):
            self._unexplained -= 1
            if not self._unexplained or isinstance(error, FileNotFoundError | PermissionError):
                raise error
            return pause
        is_down = now < _given_up.get(self._server, now)
        if self.failures >= (_ATTEMPTS_WHILE_DOWN if is_down else ATTEMPTS) or now > self._deadline:
            _given_up[self._server] = now + _DOWN_SECONDS
            # The cause stays out of the traceback, where it could show a signed address.
            raise PassingError(
                f"Gave up on {remote.redact(self._location)} after {self.failures} attempts in "
                f"{now - self._start:.0f} s: {_described(error)}. Check the server and the "
                "network, and run again."
            ) from None
        if now + pause - self._start > WARN_SECONDS:
            warn_of_delay(self._location, _described(error))
        return pause

    def succeeded(self, result: T) -> T:
        _given_up.pop(self._server, None)
        return result


def retried(location: str, action: Callable[[], T], *, whatever_fails: bool = False) -> T:
    """Make a request, and again while it fails for a reason that may pass.

    GDAL reports a broken transfer as it does a damaged file, so it needs `whatever_fails`.
    """
    attempts = _Attempts(location, _UNEXPLAINED_ATTEMPTS if whatever_fails else 1)
    while True:
        token = is_repeat.set(attempts.failures > 0)
        try:
            return attempts.succeeded(action())
        except Exception as error:
            time.sleep(attempts.pause_after(error))
        finally:
            is_repeat.reset(token)


async def retried_async(location: str, action: Callable[[], Awaitable[T]]) -> T:
    import asyncio

    attempts = _Attempts(location)
    while True:
        try:
            return attempts.succeeded(await action())
        except Exception as error:
            await asyncio.sleep(attempts.pause_after(error))
