"""What an output says of its making, and whether it is still whole. No pixel is read."""

import html
import io
import itertools
import json
import math
import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bandmorph.errors import InputError, RunError
from bandmorph.io.output import paths, tables
from bandmorph.io.output.sink import PIXELS
from bandmorph.io.storage import files, remote, retries
from bandmorph.io.storage.folders import Folder, open_folder

_SIZES = "bandmorph_bytes"  # in a store's consolidated metadata: of the chunks of each array
_HEAD_BYTES = 16384
_RECORD = re.compile(rb'<Item name="bandmorph">([^<]*)</Item>')
_COG = re.compile(rb"II(\*\0.{4}|\+\0.{12})GDAL_STRUCTURAL_METADATA_SIZE", re.DOTALL)
_UNEDITED = b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO"
_TRAILER_BYTES = 4
_NOTICE_END, _SMALLEST_COG = 48, 256
_BLOSC_LENGTH = 12, 4  # where a chunk states its own length, and in how many bytes


def recorded(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The provenance of an output; None if there is none, or no such output."""
    given = os.fspath(path)
    try:
        place = open_folder(paths.resolved(given))
        if kind := paths.table_format_of(given):
            return _as_record(tables.file_of(kind, place).recorded())
        text = _store_record(place) if paths.format_of(given) == "zarr" else _file_record(place)
        return _as_record(json.loads(text or "null"))
    except retries.PassingError:
        raise
    except (InputError, RunError, OSError, ValueError, LookupError, TypeError):
        return None


def _as_record(record: object) -> dict[str, Any] | None:
    return record if isinstance(record, dict) else None


def damage(path: str) -> str | None:
    """What an output of ours has lost since it was written, if anything."""
    if paths.format_of(path) == "zarr":
        return _store_damage(open_folder(path))
    file, kind = open_folder(path), paths.table_format_of(path)
    is_cut = tables.file_of(kind, file).is_cut() if kind else _is_cut(file)
    return "the output is cut short" if is_cut else None


def is_stump(path: str) -> bool:
    """Whether this is a cut table, or a COG that ends before its first pixel.

    Either may have lost its record.
    """
    if not (remote.is_s3(path) or Path(path).is_file()):
        return False
    if kind := paths.table_format_of(path):
        file = open_folder(path)
        head = file.get("", 0, 1)
        return head is not None and (not head or tables.file_of(kind, file).is_cut())
    if paths.format_of(path) != "cog":
        return False
    head = open_folder(path).get("", 0, _SMALLEST_COG)
    if head is None:
        return False
    if len(head) < _NOTICE_END and head[:4] in (b"", b"II*\0", b"II+\0"):
        return True
    return bool(_COG.match(head)) and _is_cut(open_folder(path)) and not _gdal_tags(path)[1]


def with_sizes(store: Mapping[str, bytes], sizes: Mapping[str, int]) -> dict[str, bytes]:
    """The metadata files of a store, with the bytes of each array, by which a loss shows."""
    consolidated = json.loads(store[".zmetadata"]) | {_SIZES: sizes}
    return {**store, ".zmetadata": json.dumps(consolidated, indent=2).encode()}


def _consolidated(store: Folder) -> dict[str, Any] | None:
    with suppress(ValueError):
        return json.loads(store.get(".zmetadata") or b"")
    return None


def _store_record(store: Folder) -> str:
    if consolidated := _consolidated(store):
        return consolidated["metadata"][".zattrs"]["bandmorph"]
    return json.loads(store.get(".zattrs") or b"")["bandmorph"]


def _file_record(file: Folder) -> str | None:
    if (head := file.get("", 0, _HEAD_BYTES)) is None:
        return None
    # A COG that nobody has edited has its tags first, and a batch need not wait for GDAL.
    if _UNEDITED in head[:_SMALLEST_COG] and (item := _RECORD.search(head)):
        return html.unescape(html.unescape(item[1].decode()))  # GDAL escapes twice
    return _gdal_tags(file.root)[0].get("bandmorph")


def _gdal_tags(path: str) -> tuple[dict[str, str], bool]:
    """A TIFF's tags, and whether GDAL can tell where its first block lies."""
    import rasterio

    from bandmorph.io.storage import gdal_requests

    name, options = remote.gdal_path(path), {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}

    def attempt() -> tuple[dict[str, str], bool]:
        with (
            gdal_requests.environment(name, options, on_s3=remote.is_s3(path)),
            warnings.catch_warnings(action="ignore"),
            rasterio.open(name, driver="GTiff") as file,
        ):
            return file.tags(), bool(file.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1))

    with suppress(OSError):
        return retries.retried(path, attempt, whatever_fails=remote.is_s3(path))
    return {}, False


class _Ranges(io.RawIOBase):
    """A file on disk or on S3, of which only what is asked for is fetched."""

    def __init__(self, file: Folder) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (self._position if whence == os.SEEK_CUR else 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._file.get("", self._position, len(buffer)) or b""
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def _is_cut(file: Folder) -> bool:
    from bandmorph.io.formats import tiff

    with files.accessing(file.root), io.BufferedReader(_Ranges(file), 4 * _HEAD_BYTES) as stream:
        size = files.stamp(file.root).size
        size -= _TRAILER_BYTES * (_UNEDITED in stream.read(_SMALLEST_COG))
        return tiff.bytes_needed_in(stream, size) > size


def _store_damage(store: Folder) -> str | None:
    consolidated = _consolidated(store)
    if consolidated is None:
        return "the output has lost its metadata"
    root = store.root.removeprefix("s3://")
    with files.accessing(store.root):
        found: list[Any] = files.stamps_under(store.root)
    sizes = {path[len(root) + 1 :].replace(os.sep, "/"): size for path, size, *_ in found}
    ours = _own_arrays(consolidated["metadata"])
    for key, document in consolidated["metadata"].items():
        name, _, kind = key.rpartition("/")
        if document and not sizes.get(key):
            return f"the output has lost {key}"
        total = consolidated.get(_SIZES, {}).get(name)
        is_ours = kind == ".zarray" and name in ours
        if is_ours and not _has_all_chunks(store, name, document, sizes, total):
            return f"the output has chunks of {name} that are lost or cut short"
    return None


def _own_arrays(documents: Mapping[str, Any]) -> set[str]:
    """An array that a user has added may lack empty chunks, as may the grid mapping after that."""
    attrs = documents.get(f"{PIXELS}/.zattrs", {})
    named = {PIXELS, *attrs.get("_ARRAY_DIMENSIONS", ()), *attrs.get("coordinates", "").split()}
    return named - {"spatial_ref"}


def _has_all_chunks(
    store: Folder, name: str, array: Mapping[str, Any], sizes: Mapping[str, int], total: int | None
) -> bool:
    """We write every chunk, even one of nodata alone. Older stores do not state their `total`."""
    counts = [-(-n // step) for n, step in zip(array["shape"], array["chunks"], strict=True)]
    places = itertools.product(*(map(str, range(count)) for count in counts))
    keys = [f"{name}/{'.'.join(place) or 0}" for place in places]
    lengths = [sizes.get(key, 0) for key in keys]
    if not all(lengths) or sum(lengths) == total:
        return all(lengths)
    if array["compressor"] is None and not array["filters"]:
        import numpy as np

        return set(lengths) <= {math.prod(array["chunks"]) * np.dtype(array["dtype"]).itemsize}
    if total is None and remote.is_s3(store.root):  # where asking costs a request for each chunk
        return True
    if (array["compressor"] or {}).get("id") != "blosc":
        return total is None
    stated = store.each(lambda key: store.get(key, *_BLOSC_LENGTH) or b"", keys)
    return [int.from_bytes(length, "little") for length in stated] == lengths
