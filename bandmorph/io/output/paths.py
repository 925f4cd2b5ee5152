"""Where an output goes, and whether it may go there."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bandmorph.errors import InputError
from bandmorph.io.storage import archives, remote

FORMATS = {".tif": "cog", ".tiff": "cog", ".zarr": "zarr"}
TABLE_FORMATS = {".gpkg": "gpkg", ".parquet": "parquet", ".geojson": "geojson", ".csv": "csv"}
RECORD_FILE = ".bandmorph.json"  # ends the name of the file that holds the record of a CSV file

_S3 = re.compile(r"^(?:s3a?://|/vsis3/)", re.IGNORECASE)


def format_of(path: str) -> str | None:
    return FORMATS.get(Path(path).suffix.lower())


def table_format_of(path: str) -> str | None:
    return TABLE_FORMATS.get(Path(path).suffix.lower())


def resolved(path: str) -> str:
    """The one spelling of an output: absolute with links followed, or an s3:// URL."""
    if _S3.match(path):
        bucket, _, key = _S3.sub("", path).partition("/")
        steps = key.rstrip("/").split("/")
        if not re.fullmatch(r"[\w.-]+", bucket) or "?" in key or {"", ".", ".."} & set(steps):
            raise InputError(
                f"{remote.redact(path)} is not a place on S3. Give s3://bucket/folder/name.tif "
                "or .zarr, and the credentials in the environment."
            )
        return f"s3://{bucket}/{'/'.join(steps)}"
    if path.lower().startswith("file://"):
        path = unquote(urlsplit(path).path)
    if remote.is_address(path):
        raise InputError(
            f"Cannot write to {remote.redact(path)}. Give a path on disk or an s3:// URL."
        )
    return os.path.realpath(Path(path).expanduser())


def workspace_of(path: str) -> str:
    """A hidden folder beside the output, so that publishing is a rename."""
    name = Path(path).name
    if len(os.fsencode(name)) > 200:  # file systems allow 255 bytes
        from xxhash import xxh3_64_hexdigest

        name = xxh3_64_hexdigest(os.fsencode(name))
    return f"{path.removesuffix(Path(path).name)}.{name}.bandmorph"


def refuse_inputs(outputs: Sequence[str], inputs: Iterable[str]) -> None:
    """Raise if writing these files would touch one of the inputs."""
    endpoint = remote.stated_endpoint()
    if on_s3 := next(filter(remote.is_s3, outputs), None):
        endpoint = remote.filesystem(on_s3)[0].endpoint_in_use()  # which a profile may name
    for given in inputs:
        sources = set(_files_behind(os.fspath(given), endpoint))
        for source, output in itertools.product(sources, outputs):
            if relation := _relation(output, source):
                raise InputError(
                    f"The output {output} {relation} the input {remote.redact(os.fspath(given))}, "
                    "and an input is never changed. Choose another output."
                )


def _relation(output: str, source: str) -> str | None:
    if _within(source, output):
        return "is" if _within(output, source) else "contains"
    # A folder of band files can take one more file; a store cannot.
    if _within(output, source) and _is_store(source):
        return "is inside"
    return None


def _files_behind(name: str, endpoint: str | None) -> Iterator[str]:
    """Each file that a name may stand for, such as that of NETCDF:"file":variable."""
    candidates = [name, *re.findall(r'"([^"]+)"', name)]
    candidates += [re.sub(r"^(?:(?:zip|tar|gzip|vrt)://|/vsi(?:zip|tar|gzip)/)+|[!?].*", "", name)]
    if inside := archives.split_name(name):
        candidates.append(inside[0])
    for candidate in candidates:
        url = urlsplit(candidate.removeprefix("/vsicurl/")) if "http" in candidate[:13] else None
        if url and url.scheme in ("http", "https"):
            host = url.hostname or ""
            if hosted := re.fullmatch(r"(.+)\.s3[.\w-]*\.amazonaws\.com", host):
                candidate = f"s3://{hosted[1]}{unquote(url.path)}"
            elif host.endswith(".amazonaws.com") or url.netloc == urlsplit(endpoint or "").netloc:
                candidate = f"s3:/{unquote(url.path)}"
        try:
            yield resolved(candidate)
        except (InputError, ValueError):
            continue  # somewhere that we cannot write to


def _within(inner: str, outer: str) -> bool:
    if f"{inner}/".startswith(f"{outer}/"):
        return True
    if remote.is_remote(inner) or remote.is_remote(outer):
        return False
    # Hard links, bind mounts and file systems that ignore case give one file several names.
    return any(_same_file(path, outer) for path in (Path(inner), *Path(inner).parents))


def _same_file(first: Path, second: str) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False


def _is_store(path: str) -> bool:
    marks = (".zgroup", ".zarray", "zarr.json")
    return remote.is_remote(path) or any(Path(path, mark).exists() for mark in marks)
