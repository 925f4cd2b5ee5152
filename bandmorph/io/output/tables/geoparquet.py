"""GeoParquet, with outlines as WKB."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from bandmorph._extras import require
from bandmorph.io.output.sink import WHOLE
from bandmorph.io.output.tables.rows import Table, joined
from bandmorph.io.output.tables.table_file import GEOMETRY, RECORD, TableFile, tags_of
from bandmorph.io.storage.folders import Folder

if TYPE_CHECKING:
    from rasterio.crs import CRS

_MAGIC = b"PAR1"
_TRAILER_BYTES = 8  # the length of the footer, and the magic
_GROUP_BYTES = 2**24


class GeoParquet(TableFile):
    name = "GeoParquet"
    packages = ("pyarrow.parquet",)

    def write(self, table: Table, staging: Folder) -> dict[str, bytes]:
        from pyarrow import parquet

        tags = {"geo": json.dumps(_geo(table.crs)), **tags_of(table.record)}
        schema = table.header.to_arrow(GEOMETRY).schema.with_metadata(tags)
        with (
            staging.create(WHOLE) as file,
            parquet.ParquetWriter(
                file, schema, use_dictionary=False, write_statistics=list(table.header.columns)
            ) as writer,
        ):
            for group in joined((rows.to_arrow(GEOMETRY) for rows in table.pieces), _GROUP_BYTES):
                writer.write_table(group)
        return {}

    def recorded(self) -> Any:
        if not self._head(1) or not (trailer := self._tail(_TRAILER_BYTES)).endswith(_MAGIC):
            return None
        pa = require("pyarrow", "vector", f"Reading {self.name}")
        from pyarrow import parquet

        footer = self._tail(int.from_bytes(trailer[:4], "little") + _TRAILER_BYTES)
        tags = parquet.read_metadata(pa.BufferReader(_MAGIC + footer)).metadata
        return json.loads(tags[RECORD.encode()])

    def is_cut(self) -> bool:
        if self._head(len(_MAGIC)) != _MAGIC:
            return False
        return self._size() <= _TRAILER_BYTES or self._tail(len(_MAGIC)) != _MAGIC


def _geo(crs: CRS | None) -> dict[str, Any]:
    import pyproj

    # A CRS of null is unknown. One that is left out would be longitude and latitude.
    stated = pyproj.CRS.from_wkt(crs.to_wkt(version="WKT2_2019")).to_json_dict() if crs else None
    column = {"encoding": "WKB", "geometry_types": ["MultiPolygon"], "crs": stated}
    return {"version": "1.0.0", "primary_column": GEOMETRY, "columns": {GEOMETRY: column}}
