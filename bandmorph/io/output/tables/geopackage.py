"""A GeoPackage of one layer, written by GDAL from Arrow batches."""

from __future__ import annotations

import errno
import json
import os
import re
import shutil
import sqlite3
import struct
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

from bandmorph.errors import InputError
from bandmorph.io.output.sink import WHOLE
from bandmorph.io.output.tables.rows import Rows, Table, joined
from bandmorph.io.output.tables.table_file import RECORD, TableFile, tags_of
from bandmorph.io.storage.folders import Folder, LocalFolder, explained

if TYPE_CHECKING:
    import pyarrow as pa
    from rasterio.crs import CRS

_GEOMETRY = "geom"
_MOST_COLUMNS = 2000  # SQLite's limit
_RESERVED_NAME = re.compile(r"gpkg|sqlite_|rtree_|ogr_empty_table$|\W", re.IGNORECASE)
_MAGIC = b"SQLite format 3\0"
_HEADER = struct.Struct(">16xH10xI68x")  # the size of a page, and the number of pages
_END_BYTES = 2**18
_READ_BYTES = 2**24
_TRANSACTION_BYTES = 2**21  # GDAL commits each batch that it is given


class GeoPackage(TableFile):
    name = "GeoPackage"
    packages = ("pyogrio", "pyarrow")
    own_columns = ("fid", _GEOMETRY)

    def check(self, crs: CRS | None, columns: Sequence[str]) -> None:
        super().check(crs, columns)
        if len(columns) > (most := _MOST_COLUMNS - len(self.own_columns)):
            raise InputError(
                f"This table has {len(columns):,} columns, and a GeoPackage holds {most:,}. "
                "Measure fewer bands, or write .parquet."
            )

    def write(self, table: Table, staging: Folder) -> dict[str, bytes]:
        from pyogrio.util import vsi_path

        # SQLite needs a disk, and pyogrio takes a path with a "!" for a member of an archive.
        in_place = isinstance(staging, LocalFolder) and vsi_path(staging.root) == staging.root
        with (
            explained("write", self.place.root),
            tempfile.TemporaryDirectory(dir=staging.root if in_place else None) as folder,
        ):
            draft = Path(folder, "draft.gpkg")
            self._write_layer(table, draft)
            if in_place:
                draft.replace(staging.path(WHOLE))
            else:
                size = draft.stat().st_size
                with draft.open("rb") as source, staging.create(WHOLE, size=size) as target:
                    shutil.copyfileobj(source, target, _READ_BYTES)
        return {}

    def recorded(self) -> Any:
        if self._head(len(_MAGIC)) != _MAGIC or self.is_cut():
            return None
        if isinstance(self.place, LocalFolder):
            return _record_in(Path(self.place.root))
        # The record is near the start, and the schema at both ends. An edit may move them.
        size = self._size()
        ends = [(0, _END_BYTES), (max(0, size - _END_BYTES), _END_BYTES)]
        whole = [(start, _READ_BYTES) for start in range(0, size, _READ_BYTES)]
        return self._record_among(ends) or self._record_among(whole)

    def is_cut(self) -> bool:
        head = self._head(_HEADER.size)
        if not head.startswith(_MAGIC) or len(head) < _HEADER.size:
            return head.startswith(_MAGIC[:4]) and _MAGIC.startswith(head[: len(_MAGIC)])
        page, pages = _HEADER.unpack(head)
        return self._size() < pages * (2**16 if page == 1 else page)

    def _compared(self, column: str) -> str:
        return column.encode().lower().decode()  # SQLite ignores the case of ASCII letters

    def _record_among(self, ranges: Sequence[tuple[int, int]]) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "copy.gpkg")
            with copy.open("wb") as file:
                for start, length in ranges:
                    file.seek(start)
                    file.write(self.place.get("", start, length) or b"")
            return _record_in(copy)

    def _write_layer(self, table: Table, draft: Path) -> None:
        import pyarrow as pa
        import pyogrio

        header = _to_arrow(table.header)
        failures: list[BaseException] = []

        def batches() -> Iterator[pa.RecordBatch]:
            yield header  # GDAL writes the record after the first batch.
            try:
                for group in joined(map(_to_arrow, table.pieces), _TRANSACTION_BYTES):
                    yield from group.combine_chunks().to_batches()
            except BaseException as error:  # which would reach us from GDAL as mere text
                failures.append(error)
                raise

        layer = f"layer_{self._stem}" if _RESERVED_NAME.match(self._stem) else self._stem
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                pyogrio.write_arrow(
                    pa.RecordBatchReader.from_batches(header.schema, batches()),
                    str(draft),
                    layer=layer,
                    driver="GPKG",
                    geometry_name=_GEOMETRY,
                    geometry_type="MultiPolygon",
                    crs=table.crs.to_wkt(version="WKT2_2019") if table.crs else None,
                    # Given the file's own metadata, GDAL's reader would write an .aux.xml.
                    layer_metadata=tags_of(table.record),
                    dataset_options={"VERSION": "1.2"},  # GDAL 3.6 warns of 1.4
                )
        except RuntimeError as error:
            if failures:
                raise failures[0] from failures[0].__cause__
            raise _write_error(draft, str(error)) from error
        # GDAL adds these as it closes the file, and does not tell if that fails.
        if _record_in(draft) is None or not _is_indexed(draft, layer):
            raise _write_error(draft, "GDAL could not finish the file")


def _write_error(draft: Path, cause: str) -> OSError:
    """GDAL's words seldom name a full disk, and SQLite has given some room back by then."""
    size = draft.stat().st_size if draft.exists() else 0
    if "disk is full" in cause or shutil.disk_usage(draft.parent).free < size + _TRANSACTION_BYTES:
        return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return OSError(cause)


def _to_arrow(rows: Rows) -> pa.RecordBatch:
    """In a GeoPackage's types: its integers are signed, and its dates are milliseconds in UTC."""
    import pyarrow as pa

    batch = rows.to_arrow(_GEOMETRY)
    arrays = batch.columns
    for number, (name, values) in enumerate(rows.columns.items()):
        if values.dtype.kind == "M":
            arrays[number] = pa.array(values.astype("M8[ms]"), pa.timestamp("ms", "UTC"))
        elif values.dtype.kind in "iu":
            if values.max(initial=0) >= 2**63:
                raise InputError(
                    f"A GeoPackage cannot hold the {name} {values.max()}. Write .parquet."
                )
            arrays[number] = pa.array(values.astype("int64", copy=False))
    return pa.record_batch(arrays, batch.schema.names)


def _select(path: Path, query: str) -> list[Any]:
    """One column, or nothing if it cannot be read. With Python's SQLite, no job waits for GDAL."""
    address = f"{path.absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        return [value for (value,) in database.execute(query)]
    return []


def _is_indexed(path: Path, layer: str) -> bool:
    name = layer.replace('"', '""')
    indexed = _select(path, f'SELECT count(*) FROM "rtree_{name}_{_GEOMETRY}_rowid"')
    return bool(indexed) and indexed == _select(path, "SELECT feature_count FROM gpkg_ogr_contents")


def _record_in(path: Path) -> Any:
    query = "SELECT metadata FROM gpkg_metadata WHERE md_standard_uri = 'http://gdal.org'"
    for document in _select(path, query):
        with suppress(ElementTree.ParseError):
            if text := ElementTree.fromstring(document).findtext(f".//MDI[@key='{RECORD}']"):
                return json.loads(text)
    return None
