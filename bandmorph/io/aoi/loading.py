"""Reading and checking the polygons of an area of interest."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from bandmorph.errors import InputError, quoted, warn_of
from bandmorph.io.aoi import vector_files
from bandmorph.io.aoi.rings import Rings
from bandmorph.io.storage import files, remote

if TYPE_CHECKING:
    import pyproj

_LONGITUDE_LATITUDE = "OGC:CRS84"
_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_FARTHEST = 1e9  # in any unit of a map
_FORMATS = "Give a whole GeoJSON file, GeoPackage (.gpkg) or Shapefile (.shp)."


class _HasGeoInterface(Protocol):
    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Aoi:
    title: str  # For messages.
    rings: Rings
    crs: pyproj.CRS
    locations: tuple[str, ...]  # The files that it was read from.


AoiLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | _HasGeoInterface | Aoi


def load(given: AoiLike) -> Aoi:
    """The polygons of a file, a GeoJSON mapping or an object. Any fault is an InputError."""
    if isinstance(given, Aoi):
        return given
    if isinstance(given, str | os.PathLike):
        return _from_file(files.locate(given))
    geojson = getattr(given, "__geo_interface__", given)
    if not isinstance(geojson, Mapping):
        raise InputError(
            f"The area of interest cannot be {quoted(given)}. Give a path, a GeoJSON mapping, or "
            "an object with __geo_interface__, such as a GeoDataFrame."
        )
    return _checked("The area of interest", geojson, getattr(given, "crs", _crs_in(geojson)), ())


def _from_file(location: str) -> Aoi:
    remote.refuse_unsupported(location)
    title = f"The area of interest {files.shown(location)}"
    if not remote.is_remote(location):
        with files.accessing(location):
            if Path(location).exists() and not Path(location).is_file():
                raise InputError(f"{title} is not a file. {_FORMATS}")
    if not files.exists(location) and not remote.is_remote(location):
        raise InputError(f"{title} does not exist. Check the path.")
    if PurePath(files.name_of(location)).suffix.lower() in vector_files.SUFFIXES:
        return _checked(title, *vector_files.read(title, location))
    content = files.read_document(location, "GeoJSON. Simplify it, or save it as a GeoPackage")
    try:
        geojson = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{title} is not JSON: {files.cause_of(error)}. {_FORMATS}") from None
    return _checked(title, geojson, _crs_in(geojson), (location,))


def _crs_in(geojson: Any) -> object:
    """Today's GeoJSON is in longitude and latitude. Its first version, and GDAL, may name a CRS."""
    if not isinstance(geojson, Mapping) or (crs := geojson.get("crs")) is None:
        return _LONGITUDE_LATITUDE
    try:
        return crs["properties"].get("name") or f"EPSG:{crs['properties']['code']}"
    except (AttributeError, KeyError, TypeError):
        return crs


def _checked(title: str, geojson: object, stated_crs: object, locations: tuple[str, ...]) -> Aoi:
    rings, crs = _rings(title, geojson), _crs(title, stated_crs)
    if not (np.abs(rings.points) < _FARTHEST).all():
        raise InputError(f"{title} has coordinates that are not finite, or on no map. Repair it.")
    # The outline of a global grid may reach half a pixel beyond a pole.
    if crs.is_geographic and (beyond := (np.abs(rings.points) > (540, 95)).any(axis=1)).any():
        x, y = rings.points[beyond.argmax()]
        raise InputError(
            f"{title} has the point ({x:.10g}, {y:.10g}), which is no longitude and latitude. "
            "State its CRS, as a GeoPackage or a GeoSeries does, or put longitude first."
        )
    return Aoi(title, rings, crs, locations)


def _crs(title: str, stated: object) -> pyproj.CRS:
    import pyproj

    try:
        crs = None if stated is None else pyproj.CRS.from_user_input(stated).to_2d()
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        raise InputError(
            f"{title} has the CRS {quoted(stated)}, which is unknown. Name one such as EPSG:32633."
        ) from None
    if crs is None or not (crs.is_geographic or crs.is_projected) or "Undefined" in crs.name:
        raise InputError(
            f"{title} has no CRS. Give it one, as with a Shapefile's .prj file, `ogr2ogr -a_srs` "
            "or GeoPandas' set_crs."
        )
    return crs


def _geometries(geojson: Any) -> Iterator[Mapping[str, Any]]:
    if geojson is None:  # a feature without a place
        return
    if (kind := geojson["type"]) == "Feature":
        yield from _geometries(geojson["geometry"])
    elif kind in _MEMBERS:
        for member in geojson[_MEMBERS[kind]]:
            yield from _geometries(member)
    elif kind in ("Polygon", "MultiPolygon", *_WITHOUT_AREA):
        yield geojson
    else:
        raise ValueError(f"there is no type {quoted(kind)}")


def _closed(ring: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        points = np.array([point[:2] for point in ring])
        if points.shape[1:] == (2,) and points.dtype.kind in "iuf" and len(points) >= 3:
            return np.concatenate([points, points[:1]], dtype=float)
    raise ValueError("a ring is not a list of three or more points")


def _rings(title: str, geojson: object) -> Rings:
    polygons, others = list[Any](), 0
    try:
        for geometry in _geometries(geojson):
            if geometry["type"] in _WITHOUT_AREA:
                others += 1
            else:
                parts = geometry["coordinates"]
                polygons += [parts] if geometry["type"] == "Polygon" else parts
        rings = [
            (at, _closed(ring)) for at, each in enumerate(polygons) for ring in each if len(ring)
        ]
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else files.cause_of(error)
        raise InputError(f"{title} is not valid GeoJSON: {cause}. Repair it.") from None
    if not rings:
        fix = "Buffer its points and lines first." if others else "Give at least one."
        raise InputError(f"{title} holds no polygon. {fix}")
    if others:
        warn_of([f"{title} also holds points or lines, which have no area and are left out."])
    numbers, points = zip(*rings, strict=True)
    return Rings(np.concatenate(points), np.array(list(map(len, points))), np.array(numbers))
