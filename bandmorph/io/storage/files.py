"""Small questions about a location, which is an absolute local path or an S3 or HTTP address."""

import os
import posixpath
import string
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from bandmorph.errors import BandmorphError, InputError
from bandmorph.io.storage import limits, remote, retries
from bandmorph.io.storage.remote import is_remote, is_s3, redact

if TYPE_CHECKING:
    from email.message import Message


class Stamp(NamedTuple):
    """What changes when a file does. The size is -1 if a server keeps it to itself."""

    size: int
    version: str


def locate(path: str | os.PathLike[str]) -> str:
    """A name for `path` that holds in any working directory."""
    text = os.fspath(path)
    if remote.is_unsupported(text):
        return text  # It is refused if it is used, which a STAC item's asset may never be.
    if is_remote(text):
        scheme, _, rest = text.partition("://")
        if not is_s3(text):  # Spaces and accents, leaving what is encoded already.
            rest = quote(rest, safe=string.punctuation)
        return f"{scheme.lower()}://{rest.rstrip('/')}"
    if text.startswith("file://"):
        text = unquote(urlsplit(text).path)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path. Name a raster file, store or product.")
    local = Path(text).expanduser().absolute()
    # Sidecars lie beside a link rather than beside its target, so the last part stays as given.
    return str(local.resolve() if local.name == ".." else local.parent.resolve() / local.name)


def shown(location: str) -> str:
    """`location` as it may appear in messages and metadata."""
    return redact(location) if "://" in location or "/vsi" in location else location


def _split_query(location: str) -> tuple[str, str]:
    if is_remote(location) and not is_s3(location):
        path, mark, query = location.partition("?")
        return path, mark + query
    return location, ""


def name_of(location: str) -> str:
    return _split_query(location)[0].replace(os.sep, "/").rpartition("/")[2]


def parent_of(location: str) -> str:
    path, query = _split_query(location)
    return path.rpartition("/")[0] + query if is_remote(location) else str(Path(path).parent)


def join(folder: str, relative: str) -> str:
    """A location inside `folder`. A signed query string applies to it too."""
    if not is_remote(folder):
        return os.path.normpath(Path(folder) / relative)
    path, query = _split_query(folder)
    scheme, _, rest = path.partition("://")
    return f"{scheme}://{posixpath.normpath(f'{rest}/{relative}')}{query}"


def cause_of(error: BaseException) -> str:
    """The words of the error at the root of `error`, fit to show."""
    while error.__cause__ is not None:
        error = error.__cause__
    return redact(str(error) or type(error).__name__).strip().rstrip(".")


@contextmanager
def accessing(location: str, kind: str = "") -> Iterator[None]:
    """Report whatever a library raises for a bad input as an InputError, unless it may pass."""
    try:
        yield
    except BandmorphError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{shown(location)} does not exist. Check the path.") from None
    except Exception as error:
        if isinstance(error, UnicodeEncodeError):
            limits.check_name(shown(location))
        failure: type[BandmorphError] = InputError
        advice = "Check that it is whole, and readable by you."
        if retries.may_pass(error):
            failure, advice = retries.PassingError, "Check the disk or the network, and run again."
        elif is_remote(location):
            advice = "Check the address, the network and your credentials."
        # The cause stays out of the traceback, where it could show a signed address.
        raise failure(
            f"Cannot read {shown(location)}{kind and ' as ' + kind}: {cause_of(error)}. {advice}"
        ) from None


def _http_get(url: str, headers: dict[str, str], most: int) -> tuple["Message", bytes]:
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    remote.refuse_unsupported(url)
    address, login = remote.split_login(url)
    request = Request(address, headers=headers)
    for name, value in login.items():
        request.add_unredirected_header(name, value)

    def attempt() -> tuple["Message", bytes]:
        try:
            with urlopen(request, timeout=remote.STALL_SECONDS) as response:
                content = response.read(most)
                if len(content) < most and response.length:
                    raise ConnectionError("the reply broke off")
                return response.headers, content
        except HTTPError as error:
            error.close()
            if error.code in (404, 410):
                raise FileNotFoundError(shown(url)) from None
            if error.code in (401, 403):
                raise PermissionError(f"HTTP status {error.code}") from None
            raise

    return retries.retried(url, attempt)


def _http_stamp(url: str) -> Stamp:
    try:
        headers, _ = _http_get(url, {"Range": "bytes=0-0"}, 1)
    except PermissionError:
        return Stamp(-1, "")  # GDAL may hold credentials of its own, in .netrc or its options.
    size = headers.get("Content-Range", "").rpartition("/")[2] or headers.get("Content-Length", "")
    version = headers.get("ETag") or headers.get("Last-Modified", "")
    return Stamp(int(size) if size.isdigit() else -1, version)


def stamp(location: str) -> Stamp:
    """The stamp of a file. Raises FileNotFoundError if there is none."""
    if is_s3(location):
        s3, path = remote.filesystem(location)
        info = s3.info(path)
        return Stamp(info["size"], info.get("ETag", ""))
    if is_remote(location):
        return _http_stamp(location)
    status = Path(location).stat()
    return Stamp(status.st_size, str(status.st_mtime_ns))


def stamps_under(location: str) -> list[tuple[object, ...]]:
    """A stamp for the file at `location`, or for every file below it. Empty if it is gone."""
    try:
        if is_s3(location):
            s3, path = remote.filesystem(location)
            found = s3.find(path, detail=True)
            return sorted((key, info["size"], info.get("ETag")) for key, info in found.items())
        if is_remote(location):
            return [_http_stamp(location)]
        return sorted(_local_stamps(location))
    except FileNotFoundError:
        return []


def _local_stamps(path: str) -> Iterator[tuple[object, ...]]:
    if not Path(path).is_dir():
        yield _local_stamp(path, Path(path).stat())
        return
    with os.scandir(path) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _local_stamps(entry.path)
            else:
                yield _local_stamp(entry.path, entry.stat())


def _local_stamp(path: str, status: os.stat_result) -> tuple[object, ...]:
    # The change time also moves when a copying tool puts the modification time back.
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def exists(location: str) -> bool:
    with accessing(location):
        try:
            return stamp(location) != Stamp(-1, "")
        except (FileNotFoundError, NotADirectoryError):
            return False


def find(folder: str, relative: str) -> str | None:
    """The location of a file in `folder`, or None if it is not there."""
    location = join(folder, relative)
    return location if exists(location) else None


def list_folder(location: str) -> list[str] | None:
    """The names in a folder. None for a file, and over HTTP, which has no listings."""
    with accessing(location):
        if is_s3(location):
            s3, path = remote.filesystem(location)
            if s3.info(path)["type"] != "directory":
                return None
            return sorted(name_of(key.rstrip("/")) for key in s3.ls(path, detail=False))
        if is_remote(location) or not Path(location).is_dir():
            return None
        return sorted(entry.name for entry in Path(location).iterdir())


def read_document(location: str, too_large_for: str = limits.METADATA) -> bytes:
    """The whole of a small file."""
    most = limits.DOCUMENT_BYTES + 1
    with accessing(location):
        if is_s3(location):
            s3, path = remote.filesystem(location)
            content = s3.cat_file(path, start=0, end=most)
        elif is_remote(location):
            content = _http_get(location, {}, most)[1]
        else:
            with Path(location).open("rb") as file:
                content = file.read(most)
    limits.check_document(shown(location), len(content), too_large_for)
    return content
