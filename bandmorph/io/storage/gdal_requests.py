"""GDAL's own requests: to the server that s3fs uses, and with no failure passed over."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from urllib.parse import urlsplit

import rasterio
from rasterio.session import DummySession

from bandmorph.errors import BandmorphError
from bandmorph.io.storage import remote, retries

_OWN_RETRIES = 3
# Status 0 means that no reply came.
_STATUS = "|".join(map(str, (0, *retries.STATUSES)))
_FAILED = re.compile(
    rf"(?:HTTP response code(?: on (?P<url>\S+))?: |response_code=)(?P<status>{_STATUS})\b"
    r"|CURL error: (?!.*certificate|Could not resolve)"
)
_RETRYING = re.compile(r"HTTP error code: (?P<status>\d+) - (?P<url>\S+)\. Retrying")
_UNREAD = re.compile(r"IO error during reading|Can ?not read TIFF directory|Failed to read dir")

_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


class _Keys(DummySession):
    """rasterio takes keys only from a session, and its own would import boto3."""

    def __init__(self, settings: Mapping[str, str]) -> None:
        super().__init__()
        self._settings = dict(settings)

    def get_credential_options(self) -> dict[str, str]:
        return self._settings


def _cause(fault: re.Match[str]) -> str:
    return f"HTTP status {fault['status']}" if int(fault["status"] or 0) else "no reply came"


class _Listener(logging.Filter):
    """Hears GDAL's warnings, and lets only those through that the user's level asks for."""

    def __init__(self) -> None:
        super().__init__()
        self._logger, self._level = logging.getLogger("rasterio._env"), logging.NOTSET

    def listen(self) -> None:
        self._logger.addFilter(self)
        if not self._logger.isEnabledFor(logging.WARNING):
            self._level = self._logger.getEffectiveLevel()
            self._logger.disabled = False
            self._logger.setLevel(logging.WARNING)

    def filter(self, record: logging.LogRecord) -> bool:
        if (heard := _heard.get()) is not None:
            heard.append(text := record.getMessage())
            fault = _FAILED.search(text) or _RETRYING.search(text)
            if fault and fault["url"] and fault["status"] == "0":
                retries.warn_of_delay(fault["url"], _cause(fault))
        return record.levelno >= self._level


_listener = _Listener()


def _options(name: str) -> dict[str, object]:
    options: dict[str, object] = {
        "GDAL_HTTP_MAX_RETRY": _OWN_RETRIES,
        "GDAL_HTTP_RETRY_DELAY": str(retries.FIRST_DELAY_SECONDS),
        "GDAL_HTTP_CONNECTTIMEOUT": remote.CONNECT_SECONDS,
        "GDAL_HTTP_LOW_SPEED_TIME": remote.STALL_SECONDS,
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        # GDAL would otherwise serve a replaced object from its cache.
        "CPL_VSIL_CURL_NON_CACHED": "/vsis3/:/vsicurl/",
    }
    if retries.is_repeat.get():
        options["GDAL_HTTP_MULTIRANGE"] = "SERIAL"  # It retries no range that it fetches at once.
    if "/vsis3/" not in name and urlsplit(name).query:
        options["CPL_VSIL_CURL_USE_HEAD"] = "NO"  # A signature covers GET only.
    return {key: value for key, value in options.items() if key not in os.environ}


@contextmanager
def environment(name: str, options: Mapping[str, object], *, on_s3: bool) -> Iterator[None]:
    """The settings under which GDAL reads `name`, which may need a server.

    GDAL takes a mask or a tag that it fails to fetch for absent, with only a warning. That is
    raised as an error at the end, so whatever was read in the block must then be read again.
    """
    remote.redact_library_logs()
    _listener.listen()
    if on_s3:
        settings = remote.filesystem("s3://")[0].gdal_settings()
    else:
        settings = remote.gdal_endpoint(remote.stated_endpoint())
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        with rasterio.Env(session=_Keys(settings), **{**_options(name), **options}):
            yield
    except Exception as error:
        faults = [*map(_FAILED.search, heard)]
        if not isinstance(error, BandmorphError):
            faults += [_FAILED.search(str(link)) for link in retries.chain(error)]
            faults += map(_RETRYING.search, heard)
        if fault := next(filter(None, faults), None):
            raise ConnectionError(_cause(fault)) from None
        raise
    finally:
        _heard.reset(token)
    if fault := next(filter(None, map(_FAILED.search, heard)), None):
        raise ConnectionError(_cause(fault))
    if unread := next(filter(_UNREAD.search, heard), None):
        raise OSError(unread)
