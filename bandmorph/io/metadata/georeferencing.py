"""Reading the grid of a DataArray, which may have been sliced since it was opened."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.rpc import RPC
from rasterio.transform import Affine

from bandmorph._extras import require
from bandmorph.errors import InputError
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.grid import Grid, is_rotated, parse_gcps, parse_rpcs

CRS_ATTRS = ("crs", "crs_wkt", "_CRS", "proj:wkt2", "proj:code", "proj:epsg", "epsg")
GRID_ATTRS = (*CRS_ATTRS, "grid_mapping", "transform", "proj:transform", "spec", "resolution")
_MAPPING_KEYS = ("crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform", "gcps", "rpcs")
_METRES_PER_UNIT = {"km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0, "kilometers": 1000.0}
# How far, as a part of a pixel, a coordinate may stray from an even spacing.
_EVENNESS = 1e-2


def grid_mapping_name(array: xr.DataArray) -> Hashable | None:
    """The name of the coordinate that holds the CRS, or None."""
    named = array.encoding.get("grid_mapping", array.attrs.get("grid_mapping"))
    for name in (str(named).partition(":")[0], "spatial_ref", *array.coords):
        if name in array.coords and any(key in array.coords[name].attrs for key in _MAPPING_KEYS):
            return name
    return None


def _mapping(array: xr.DataArray) -> dict[str, Any]:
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


def crs_of(array: xr.DataArray) -> CRS | None:
    """The coordinate reference system, or that of the control points."""
    mapping = _mapping(array)
    candidates = [mapping.get(key) for key in ("crs_wkt", "spatial_ref", "epsg_code", "proj4")]
    candidates += [array.attrs.get(key) for key in CRS_ATTRS]
    if "epsg" in array.coords:
        candidates.append(array.coords["epsg"].to_numpy())
    for candidate in candidates:
        if crs := parse_crs(candidate):
            return crs
    if mapping.get("grid_mapping_name", "latitude_longitude") != "latitude_longitude":
        return _crs_from_cf(mapping)
    return CRS.from_epsg(4326) if _is_latitude(array, raster_dims(array).y) else None


def _crs_from_cf(mapping: dict[str, Any]) -> CRS | None:
    pyproj = require("pyproj", "netcdf", "Reading a projection from CF parameters")
    try:
        return CRS.from_wkt(pyproj.CRS.from_cf(mapping).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def _is_latitude(array: xr.DataArray, dim: Hashable) -> bool:
    if dim not in array.coords:
        return False
    units = array.coords[dim].attrs.get("units")
    return str(dim).lower() in ("lat", "latitude") or units == "degrees_north"


def _stored_transform(array: xr.DataArray) -> Affine | None:
    """The transform of the array as it was opened."""
    numbers = _mapping(array).get("GeoTransform")
    try:
        if numbers is not None:
            numbers = numbers.split() if isinstance(numbers, str) else numbers
            transform = Affine.from_gdal(*map(float, numbers))
        else:
            numbers = array.attrs.get("transform", array.attrs.get("proj:transform", ()))
            transform = Affine(*map(float, numbers[:6]))
    except (TypeError, ValueError):
        return None
    return None if transform.is_degenerate else transform


def _axis(array: xr.DataArray, dim: Hashable) -> xr.Variable | None:
    if dim not in array.coords or array.coords[dim].dtype.kind not in "iuf":
        return None
    axis = array.coords[dim].variable.to_base_variable()
    if factor := _METRES_PER_UNIT.get(str(axis.attrs.get("units"))):
        crs = crs_of(array)
        if crs and crs.is_projected and crs.linear_units_factor[1] == 1:
            return xr.Variable(axis.dims, axis.values * factor, axis.attrs | {"units": "metre"})
    return axis if axis.size else None


def _spacing(
    centres: np.ndarray, origin: float, step: float, corners: bool
) -> tuple[float, float] | None:
    """Where an axis starts and how far it steps, in pixels of the axis (origin, step)."""
    rounding = np.spacing(np.abs(centres).max()) if centres.dtype.kind == "f" else 0.0
    rounding = 2 * float(rounding) / abs(step)
    places = (centres.astype(np.float64) - origin) / step
    stride = (places[-1] - places[0]) / (places.size - 1) if places.size > 1 else 1.0
    even = places[0] + stride * np.arange(places.size)
    if not stride or not np.abs(places - even).max() <= _EVENNESS * abs(stride) + rounding:
        return None
    if corners and abs(places[0] - round(places[0])) < _EVENNESS:
        places += 0.5
    # A plain slice gives round numbers. Snapping to them keeps the transform's exact digits.
    first, whole_stride = round(places[0] - 0.5) + 0.5, round(stride)
    snapped = first + whole_stride * np.arange(places.size)
    if whole_stride and np.abs(places - snapped).max() <= 1e-6 + rounding:
        return first - whole_stride / 2, whole_stride
    return float(places[0] - stride / 2), float(stride)


def _rotated_offset(array: xr.DataArray, stored: Affine) -> Affine:
    """The place of a slice of rioxarray's rotated grid, which has 2-D coordinates only."""
    _, _, y, x = raster_dims(array)
    if not all(name in array.coords and array.coords[name].ndim == 2 for name in ("xc", "yc")):
        return Affine.identity()
    xs, ys = (array.coords[name].transpose(y, x)[:2, :2].to_numpy() for name in ("xc", "yc"))
    column, row = ~stored @ (xs[0, 0], ys[0, 0])
    next_column, next_row = ~stored @ (xs[-1, -1], ys[-1, -1])
    across, down = round(next_column - column) or 1, round(next_row - row) or 1
    left, top = round(2 * column - across) / 2, round(2 * row - down) / 2
    return Affine(across, 0, left, 0, down, top)


def grid_of(array: xr.DataArray) -> Grid:
    _, _, y, x = raster_dims(array)
    shape = (array.sizes[y], array.sizes[x])
    mapping, stored = _mapping(array), _stored_transform(array)
    grid = Grid(
        shape,
        None if stored == Affine.identity() else stored,  # GDAL's way of saying "none".
        crs_of(array),
        parse_gcps(mapping["gcps"]) if "gcps" in mapping else None,
        parse_rpcs(mapping["rpcs"]) if "rpcs" in mapping else None,
    )
    rotated = stored is not None and is_rotated(stored)
    y_axis, x_axis = _axis(array, y), _axis(array, x)
    if y_axis is None or x_axis is None:
        return grid.moved(_rotated_offset(array, stored), shape) if rotated else grid

    in_pixels = rotated or (grid.transform is None and bool(grid.gcps or grid.rpcs))
    base = Affine.identity() if in_pixels or stored is None else stored
    corners = "spec" in array.attrs  # stackstac labels pixels by their top left corner.
    down = _spacing(y_axis.values, base.f, base.e, corners)
    across = _spacing(x_axis.values, base.c, base.a, corners)
    if down is None or across is None:
        return Grid(shape, crs=grid.crs, axes=(y_axis, x_axis))
    if stored is None and not in_pixels and 1 in shape:
        down, across = _square_pixels(down, across, shape)
    to_old = Affine(across[1], 0, across[0], 0, down[1], down[0])
    if in_pixels:
        return grid.moved(to_old, shape)
    grid = replace(grid, transform=base).moved(to_old, shape)
    if grid.transform == Affine.identity() or (stored == Affine.identity() and not grid.crs):
        grid = replace(grid, transform=None)
    return grid if corners else replace(grid, axes=(y_axis, x_axis))


def _square_pixels(
    down: tuple[float, float], across: tuple[float, float], shape: tuple[int, int]
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Both spacings, where a lone row or column, which has none, borrows the other axis's."""
    if shape[0] == 1:
        down = (down[0] + 0.5 + abs(across[1]) / 2, -abs(across[1]))
    if shape[1] == 1:
        across = (across[0] + 0.5 - abs(down[1]) / 2, abs(down[1]))
    return down, across


def transform_of(array: xr.DataArray) -> Affine | None:
    """The transform from (column, row) to the map. None without an evenly spaced grid."""
    return grid_of(array).transform


def gcps_of(array: xr.DataArray) -> list[GroundControlPoint] | None:
    return grid_of(array).gcps


def rpcs_of(array: xr.DataArray) -> RPC | None:
    return grid_of(array).rpcs


def pixel_size_metres(array: xr.DataArray) -> tuple[float, float]:
    """The height and width of a pixel on the ground."""
    grid = grid_of(array)
    if grid.crs and grid.crs.is_geographic:
        problem = "is in degrees"
    elif not grid.crs:
        problem = "has no CRS"
    elif grid.pixel_size is None:
        problem = "has no regular grid"
    else:
        metres = grid.crs.units_factor[1]
        return grid.pixel_size[0] * metres, grid.pixel_size[1] * metres
    raise InputError(
        f"The raster {problem}, so its pixels have no size in metres. Give the size in pixels, "
        "or reproject the raster to a projected CRS."
    )
