"""GeoJSON, one feature a line. GDAL's writer rounds coordinates, so shapely spells them."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from bandmorph.errors import InputError
from bandmorph.io.output.sink import WHOLE
from bandmorph.io.output.tables.rows import Rows, Table, spelled
from bandmorph.io.output.tables.table_file import RECORD, VERSION, VERSION_KEY, TableFile
from bandmorph.io.storage.folders import Folder

if TYPE_CHECKING:
    from rasterio.crs import CRS

# The first line holds all but the features. Its first blank tells it from another program's copy.
_START = f'{{ "type": "FeatureCollection", "{VERSION_KEY}": '.encode()
_END = b"\n]}"
_NOT_IN_JSON = dict.fromkeys(("nan", "inf", "-inf", "NaT"), "null")
_HEAD_BYTES = 2**14


class GeoJson(TableFile):
    name = "GeoJSON"
    packages = ("shapely", "pyarrow")

    def check(self, crs: CRS | None, columns: Sequence[str]) -> None:
        super().check(crs, columns)
        _crs_member(crs)

    def write(self, table: Table, staging: Folder) -> dict[str, bytes]:
        members = {
            "name": self._stem,
            **_crs_member(table.crs),
            RECORD: json.dumps(table.record),  # as text, since it may hold NaN
        }
        with staging.create(WHOLE) as file:
            file.write(_START + f'{VERSION}, {json.dumps(members)[1:-1]}, "features": ['.encode())
            for number, rows in enumerate(table.pieces):
                file.write(b",\n" if number else b"\n")
                file.write(",\n".join(_features(rows)).encode())
            file.write(_END + b"\n")
        return {}

    def recorded(self) -> Any:
        length = _HEAD_BYTES
        while (head := self._head(length)).startswith(_START):
            if b"\n" in head or len(head) < length:
                return json.loads(json.loads(head.partition(b"\n")[0] + _END)[RECORD])
            length *= 4
        return None

    def is_cut(self) -> bool:
        head = self._head(len(_START))
        return _START.startswith(head) and not self._tail(64).rstrip().endswith(_END)


def _crs_member(crs: CRS | None) -> dict[str, Any]:
    """The member of GeoJSON 2008, which GDAL reads. Without it, all is longitude and latitude."""
    import pyproj

    if crs:
        stated = pyproj.CRS.from_wkt(crs.to_wkt(version="WKT2_2019"))
        if stated.equals("OGC:CRS84", ignore_axis_order=True):
            return {}
        code = stated.to_authority()
        if code and stated.equals(pyproj.CRS.from_authority(*code), ignore_axis_order=True):
            name = "urn:ogc:def:crs:{}::{}".format(*code)
            return {"crs": {"type": "name", "properties": {"name": name}}}
    cause = "has a CRS with no code such as EPSG's" if crs else "has no CRS"
    raise InputError(
        f"This raster {cause}, which GeoJSON cannot state: readers would take its coordinates for "
        "longitude and latitude. Write .gpkg or .parquet."
    )


def _features(rows: Rows) -> Iterator[str]:
    import shapely

    assert rows.outlines is not None
    shapes = shapely.from_wkb(rows.outlines.to_arrow().to_numpy(zero_copy_only=False))
    names = ",".join(json.dumps(name).replace("%", "%%") + ":%s" for name in rows.columns)
    feature = '{"type":"Feature","properties":{' + names + '},"geometry":%s}'
    columns = (spelled(values, json.dumps, _NOT_IN_JSON) for values in rows.columns.values())
    return map(feature.__mod__, zip(*columns, shapely.to_geojson(shapes), strict=True))
