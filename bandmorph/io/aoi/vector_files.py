"""GeoPackages and Shapefiles, which pyogrio reads."""

import tempfile
from pathlib import Path, PurePath
from typing import Any

from bandmorph._extras import require
from bandmorph.errors import InputError
from bandmorph.io.storage import files, remote

_SIGNATURES = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}
_SIDECARS = {".gpkg": (".gpkg-wal",), ".shp": (".shx", ".prj", ".dbf", ".cpg")}
SUFFIXES = tuple(_SIGNATURES)


def read(title: str, location: str) -> tuple[dict[str, Any], str | None, tuple[str, ...]]:
    """The geometries as GeoJSON, their CRS, and the files that hold them."""
    name, parent = PurePath(files.name_of(location)), files.parent_of(location)
    sidecars = (
        files.find(parent, name.stem + suffix) or files.find(parent, name.stem + suffix.upper())
        for suffix in _SIDECARS[name.suffix.lower()]
    )
    locations = (location, *filter(None, sidecars))
    if not remote.is_remote(location):
        with files.accessing(location):
            return *_read_local(title, Path(location)), locations
    # pyogrio has a GDAL of its own, which knows nothing of our credentials and retries.
    with tempfile.TemporaryDirectory() as folder, files.accessing(location):
        for each in locations:
            content = files.read_document(each, "polygons on a server. Download it first")
            Path(folder, "aoi" + PurePath(files.name_of(each)).suffix).write_bytes(content)
        return *_read_local(title, Path(folder, "aoi" + name.suffix)), locations


def _read_local(title: str, path: Path) -> tuple[dict[str, Any], str | None]:
    pyogrio, shapely = (
        require(module, "vector", "Reading a GeoPackage or Shapefile")
        for module in ("pyogrio", "shapely")
    )
    _check_header(title, path)
    layers = [
        name
        for name, kind in pyogrio.list_layers(path)
        if kind and "Point" not in kind and "LineString" not in kind
    ]
    if not layers:
        raise InputError(f"{title} holds no layer of polygons. Buffer any points and lines first.")
    if len(layers) > 1:
        raise InputError(
            f"{title} has {len(layers)} layers that may hold polygons: {', '.join(layers)}. Save "
            "the right one by itself, as with `ogr2ogr aoi.gpkg FILE LAYER`."
        )
    about, _, geometries, _ = pyogrio.raw.read(path, layer=layers[0], columns=[], force_2d=True)
    shapes = shapely.from_wkb(geometries)
    members = [shape.__geo_interface__ for shape in shapes if shape is not None]
    return {"type": "GeometryCollection", "geometries": members}, about["crs"]


def _check_header(title: str, path: Path) -> None:
    """GDAL would take any other format under this name, and a cut Shapefile for a smaller one."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        header = file.read(28)
    if not header.startswith(_SIGNATURES[suffix]):
        raise InputError(f"{title} is not the {suffix} file that its name says. Save it again.")
    if suffix == ".shp" and path.stat().st_size < 2 * int.from_bytes(header[24:], "big"):
        raise InputError(f"{title} is cut short. Fetch or save it again.")
