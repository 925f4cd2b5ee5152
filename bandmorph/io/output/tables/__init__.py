"""The formats of a table of regions: how each is written, and what such a file says of itself."""

from bandmorph.io.output.tables.csv_file import CsvFile
from bandmorph.io.output.tables.geojson import GeoJson
from bandmorph.io.output.tables.geopackage import GeoPackage
from bandmorph.io.output.tables.geoparquet import GeoParquet
from bandmorph.io.output.tables.rows import Outlines, Rows, Table
from bandmorph.io.output.tables.table_file import TableFile
from bandmorph.io.storage.folders import Folder

__all__ = ["Outlines", "Rows", "Table", "file_of"]

_FILES: dict[str, type[TableFile]] = {
    "gpkg": GeoPackage,
    "parquet": GeoParquet,
    "geojson": GeoJson,
    "csv": CsvFile,
}


def file_of(kind: str, place: Folder) -> TableFile:
    return _FILES[kind](place)
