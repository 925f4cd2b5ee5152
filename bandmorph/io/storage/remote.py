"""S3 and HTTP: settings shared by fsspec and GDAL, and hiding credentials."""

import base64
import logging
import os
import re
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl, unquote, urlsplit

from bandmorph._extras import require
from bandmorph.errors import InputError
from bandmorph.io.storage import limits

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

CONNECT_SECONDS = 5
STALL_SECONDS = 20

# Any scheme but those that wrap a file, and those of a server after a Path has dropped a slash.
_ADDRESS = re.compile(
    r"(?!(?:file|zip|tar|gzip|vrt):)([a-z][a-z\d-]+)://|(s3|https?|gc?s|az|abfss?|wasbs?):/", re.I
)
_AMAZON = re.compile(r"https://s3[.\w-]*\.amazonaws\.com")
_SUPPORTED = ("s3://", "http://", "https://")
_USERINFO = re.compile(r"(?<=://)(?:[^/\s:]+:(?!\d+/)\S*|[^/\s]*)@")
_QUERY = re.compile(r"\?[^\s'\"<>]*[^\s'\"<>:,.)]")
_AUTHORIZATION = re.compile(r"(?i)(authorization['\"]?: *|x-amz-security-token['\"]?: *)[^\r\n]+")
_SECRET_VARIABLES = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ACCESS_KEY_ID")
# Shorter values are placeholders such as "test", which also occur in ordinary paths.
_SHORTEST_SECRET = 12
_LOGGERS_THAT_SEE_URLS = (
    *("rasterio", "rasterio._base", "rasterio._env", "rasterio._err", "rasterio._io"),
    *("rasterio.env", "fsspec", "fsspec.http"),
)


def is_remote(path: object) -> bool:
    """Whether `path` is an address on a server, of a supported kind or not."""
    return isinstance(path, str) and bool(_ADDRESS.match(path))


def is_address(path: str) -> bool:
    """Whether `path` is no plain path, but a URL of any kind or a name of GDAL's."""
    return is_remote(path) or bool(re.match(r"[\w+]{2,}://|/vsi\w+/", path))


def is_unsupported(path: str) -> bool:
    return is_remote(path) and not path.lower().startswith(_SUPPORTED)


def refuse_unsupported(path: str) -> None:
    """Raise for an address such as gs://, before any request is made."""
    if is_remote(path):
        limits.check_name(redact(path))
    if not is_unsupported(path):
        return
    scheme = path.partition(":")[0].lower()
    if f"{scheme}://" in _SUPPORTED:
        raise InputError(
            f"{redact(path)} lacks a slash after {scheme}:/. Give an address as text, not a Path."
        )
    raise InputError(
        f"Cannot use {redact(path)}: {scheme}:// addresses are not supported. Use a path on disk "
        "or s3://. An input may also be https://, or GDAL's name for the file, such as "
        "/vsigs/bucket/key or /vsiaz/container/key."
    )


def is_s3(path: str) -> bool:
    return path.lower().startswith("s3://")


def redact(text: object) -> str:
    """`text` without URL passwords, query strings (which hold signatures) or AWS keys."""
    clean = _QUERY.sub("", _USERINFO.sub("", str(text)))
    clean = _AUTHORIZATION.sub(r"\1***", clean)
    for variable in _SECRET_VARIABLES:
        secret = os.environ.get(variable, "")
        if len(secret) >= _SHORTEST_SECRET:
            clean = clean.replace(secret, "***")
    return clean


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


def redact_library_logs() -> None:
    for name in _LOGGERS_THAT_SEE_URLS:
        logging.getLogger(name).addFilter(_redact_record)


def split_login(url: str) -> tuple[str, dict[str, str]]:
    """An HTTP address without its user and password, and the header that carries them."""
    parts = urlsplit(url)
    userinfo, _, host = parts.netloc.rpartition("@")
    if not userinfo:
        return url, {}
    token = base64.b64encode(unquote(userinfo).encode()).decode()
    return parts._replace(netloc=host).geturl(), {"Authorization": f"Basic {token}"}


def stated_endpoint() -> str | None:
    """The S3 server that the environment names, the way of the AWS tools or the way of GDAL."""
    if url := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        return url
    host = os.environ.get("AWS_S3_ENDPOINT")
    if not host or "://" in host:
        return host or None
    return f"{'https' if switched_on('AWS_HTTPS', 'YES') else 'http'}://{host}"


def switched_on(variable: str, default: str = "NO") -> bool:
    return os.environ.get(variable, default).upper() in ("YES", "TRUE", "ON", "1")


def storage_options(url: str) -> dict[str, object]:
    """The fsspec options for `url`. botocore finds the keys for S3 by itself."""
    refuse_unsupported(url)
    redact_library_logs()
    if not is_s3(url):
        aiohttp = require("aiohttp", "s3", "Reading Zarr over HTTP")
        timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=STALL_SECONDS)
        client = {"timeout": timeout, "headers": split_login(url)[1], "trust_env": True}
        return {"params": parse_qsl(urlsplit(url).query), "client_kwargs": client}
    require("s3fs", "s3", "Using S3")
    if _USERINFO.search(url):
        raise InputError(
            f"{redact(url)} holds credentials. Give them in AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY, or in an AWS profile."
        )
    return {
        "endpoint_url": stated_endpoint(),
        "anon": switched_on("AWS_NO_SIGN_REQUEST"),
        "requester_pays": os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester",
        "use_listings_cache": False,
        "fixed_upload_size": True,
        "config_kwargs": {
            "connect_timeout": CONNECT_SECONDS,
            "read_timeout": STALL_SECONDS,
            "retries": {"total_max_attempts": 1, "mode": "standard"},  # see `retries`
        },
    }


_filesystems: dict[tuple[object, ...], "AbstractFileSystem"] = {}


def filesystem(url: str) -> tuple["AbstractFileSystem", str]:
    """The fsspec file system that serves `url`, and the path within it."""
    import fsspec

    options = storage_options(url)
    if not is_s3(url):
        return fsspec.filesystem("http", **options), split_login(url)[0].partition("?")[0]
    # fsspec's own cache of instances would keep the keys of an environment that has changed.
    key = (os.getpid(), *sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    if key not in _filesystems:
        from bandmorph.io.storage.s3 import S3

        _filesystems[key] = S3(**options)
    return _filesystems[key], url[len("s3://") :].rstrip("/")


def gdal_path(location: str) -> str:
    """GDAL's name for a path or address."""
    if not is_remote(location):
        return location
    refuse_unsupported(location)
    return f"/vsis3/{location[len('s3://') :]}" if is_s3(location) else f"/vsicurl/{location}"


def gdal_endpoint(url: str | None) -> dict[str, str]:
    """GDAL's options for an S3 server. It finds the ordinary ones of Amazon by itself."""
    if url is None or (_AMAZON.fullmatch(url) and url != stated_endpoint()):
        return {}
    scheme, _, host = url.rstrip("/").rpartition("://")
    return {
        "AWS_S3_ENDPOINT": host,
        "AWS_HTTPS": "NO" if scheme == "http" else "YES",
        "AWS_VIRTUAL_HOSTING": os.environ.get("AWS_VIRTUAL_HOSTING", "FALSE"),
    }
