"""The coordinate reference system of a DataArray, in whichever convention it is stated."""

import math
import re
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.crs import CRS
from rasterio.errors import CRSError

from bandmorph.io.metadata.axis_units import geographic_role, metres_in
from bandmorph.io.metadata.dimensions import axis_of, raster_dims

CRS_ATTRS = (
    *("crs", "crs_wkt", "_CRS", "proj:wkt2", "proj:projjson", "proj:code", "proj:epsg"),
    "epsg",
)
CRS_COORDS = ("epsg", "crs")  # of stackstac and satpy, which hold it as their value
_TEXT_KEYS = (
    *("crs_wkt", "spatial_ref", "epsg_code", "EPSG_code", "epsg", "esri_pe_string"),
    *("proj4", "proj4text", "proj4string", "proj4_params"),
)
_MAPPING_KEYS = (*_TEXT_KEYS, "grid_mapping_name", "GeoTransform", "gcps", "rpcs")
_ELLIPSOID_KEYS = ("earth_radius", "semi_major_axis")
_WGS84_AXIS = 6378137
# pyproj's default, for which it would search its database for a third of a second, every time.
_GREENWICH = {"prime_meridian_name": "Greenwich", "longitude_of_prime_meridian": 0.0}


def named_mappings(array: xr.DataArray) -> list[str]:
    """The variables that `grid_mapping` names, first those that belong to the rows and columns.

    CF's expanded form lists the coordinates of each: "utm: x y wgs84: lat lon".
    """
    text = str(array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping") or "")
    listed = re.findall(r"([^\s:]+)\s*:((?:\s*[^\s:]+(?!\S|\s*:))*)", text)
    _, _, y, x = raster_dims(array)
    own = [name for name, coordinates in listed if {str(y), str(x)} & set(coordinates.split())]
    names = own or [name for name, _ in listed] or text.split()
    return [name.rpartition("/")[2] for name in names]


def mapping_names(array: xr.DataArray) -> list[Hashable]:
    """The coordinates that are grid mappings, the one in force first."""
    variables = array.coords.variables
    return [
        name
        for name in dict.fromkeys((*named_mappings(array), "spatial_ref", *variables))
        if name in variables
        and variables[name].size == 1
        and any(key in variables[name].attrs for key in _MAPPING_KEYS)
    ]


def grid_mapping_name(array: xr.DataArray) -> Hashable | None:
    return next(iter(mapping_names(array)), None)


def mapping_of(array: xr.DataArray) -> dict[str, Any]:
    name = grid_mapping_name(array)
    return {} if name is None else array.coords[name].attrs


def parse_crs(value: object) -> CRS | None:
    if isinstance(value, dict) and value.keys() & {"wkt", "url"}:  # GDAL's Zarr driver.
        value = value.get("wkt") or f"EPSG:{value['url'].rpartition('/')[2]}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else None
    try:
        with rasterio.Env():
            return (CRS.from_user_input(value) or None) if value else None
    except (CRSError, ValueError, TypeError):
        return None


def crs_in(attrs: Mapping[Hashable, object]) -> CRS | None:
    """The CRS that the attributes of an array or a group state."""
    return next(filter(None, (parse_crs(attrs.get(key)) for key in CRS_ATTRS)), None)


def stated_crs(array: xr.DataArray) -> CRS | None:
    """The CRS that the array's metadata gives. A grid mapping comes before all else, since
    reprojecting renews it and leaves the attributes as they were."""
    mapping = mapping_of(array)
    if crs := next(filter(None, (parse_crs(mapping.get(key)) for key in _TEXT_KEYS)), None):
        return crs
    values = [array.coords[name].to_numpy() for name in CRS_COORDS if name in array.coords]
    values.append(getattr(array.attrs.get("area"), "crs", None) if _is_gridded(array) else None)
    return (
        _crs_from_cf(array, mapping)
        or crs_in(array.attrs)
        or next(filter(None, map(parse_crs, values)), None)
    )


def _is_gridded(array: xr.DataArray) -> bool:
    return hasattr(array.attrs.get("area"), "area_extent")  # satpy's, unless it is a swath


def crs_of(array: xr.DataArray) -> CRS | None:
    """The coordinate reference system, or that of the control points."""
    if crs := stated_crs(array):
        return crs
    if mapping_of(array).get("grid_mapping_name", "latitude_longitude") != "latitude_longitude":
        return None
    name, axis = axis_of(array, raster_dims(array).y)
    is_latitude = axis is not None and geographic_role(name, axis.attrs) == "y"
    return CRS.from_epsg(4326) if is_latitude else None


def _crs_from_cf(array: xr.DataArray, mapping: dict[str, Any]) -> CRS | None:
    if (kind := mapping.get("grid_mapping_name")) is None:
        return None
    import pyproj

    with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        axes = [float(mapping[key]) for key in _ELLIPSOID_KEYS if key in mapping]
        if kind == "latitude_longitude" and all(math.isclose(a, _WGS84_AXIS) for a in axes):
            return None
        # CF gives the false origin in the units of the coordinates, and pyproj takes metres.
        _, axis = axis_of(array, raster_dims(array).x)
        metres = 1 if axis is None else metres_in(axis.attrs.get("units")) or 1
        origin = {k: v * metres for k, v in mapping.items() if k.startswith("false_")}
        meridian = _GREENWICH if axes and mapping.keys().isdisjoint(_GREENWICH) else {}
        return CRS.from_wkt(pyproj.CRS.from_cf(mapping | origin | meridian).to_wkt())
    return None


def cf_parameters(crs: CRS) -> dict[str, Any]:
    """The attributes that CF asks of a grid mapping, as far as CF can express this CRS.

    It has no parameters for some, such as EPSG:3857, which get only `crs_wkt`.
    """
    import pyproj

    with suppress(pyproj.exceptions.CRSError, KeyError), warnings.catch_warnings(action="ignore"):
        return pyproj.CRS.from_wkt(crs.to_wkt()).to_cf()
    return {}
