"""Reading the grid of a DataArray, which may have been sliced since it was opened."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import Affine

from bandmorph.errors import InputError
from bandmorph.io.metadata.axis_units import geographic_role, metres_in, radians_in
from bandmorph.io.metadata.crs import CRS_ATTRS, crs_of, mapping_of
from bandmorph.io.metadata.dimensions import axis_of, geolocation_of, raster_dims
from bandmorph.io.metadata.grid import Grid, axis_attrs, is_rotated, parse_gcps, parse_rpcs

_GRID_KEYS = (
    *CRS_ATTRS,
    *("grid_mapping", "transform", "spec", "resolution", "zarr_conventions", "multiscales"),
)
# How far, as a part of a pixel, a coordinate may stray from an even spacing.
_EVENNESS = 1e-2
_WIDEST_SCAN = 0.25  # radians. From a geostationary orbit, the Earth ends at 0.15.


def is_grid_key(name: Hashable) -> bool:
    """Whether an attribute or coordinate describes the grid, and so goes stale with it."""
    return name in _GRID_KEYS or str(name).startswith(("spatial:", "proj:"))


def stored_shape(array: xr.DataArray) -> tuple[int, ...] | None:
    """The rows and columns that the attributes' transform was stated for, if they tell."""
    attrs = array.attrs
    with suppress(TypeError, ValueError):
        shape: Any = attrs.get("spatial:shape", attrs.get("proj:shape"))
        return tuple(map(int, getattr(attrs.get("area"), "shape", shape)))[-2:]
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        (left, bottom, right, top), t = attrs["spatial:bbox"], attrs["spatial:transform"]
        sides = (top - bottom) / t[4], (right - left) / t[0]
        on_nodes = attrs.get("spatial:registration") == "node"
        return None if t[1] or t[3] else tuple(round(abs(side)) + on_nodes for side in sides)
    return None


def _spanning(bounds: Sequence[float], rows: int, cols: int) -> Affine:
    left, bottom, right, top = bounds
    return Affine((right - left) / cols, 0, left, 0, (bottom - top) / rows, top)


def _geozarr_transform(array: xr.DataArray) -> Affine:
    attrs = array.attrs
    on_nodes = attrs.get("spatial:registration") == "node"  # it then places centres, not corners
    if "spatial:transform" in attrs:
        transform = Affine(*map(float, attrs["spatial:transform"][:6]))
    else:
        _, _, y, x = raster_dims(array)
        rows, cols = (n - on_nodes for n in stored_shape(array) or (array.sizes[y], array.sizes[x]))
        transform = _spanning(attrs["spatial:bbox"], rows, cols)
    return transform @ Affine.translation(-0.5, -0.5) if on_nodes else transform


def stored_transform(array: xr.DataArray) -> Affine | None:
    """The transform of the array as it was opened."""
    attrs: dict[Hashable, Any] = array.attrs
    try:
        if (numbers := mapping_of(array).get("GeoTransform")) is not None:
            numbers = numbers.split() if isinstance(numbers, str) else numbers
            transform = Affine.from_gdal(*map(float, numbers))
        elif attrs.keys() & {"spatial:transform", "spatial:bbox"}:
            transform = _geozarr_transform(array)
        elif hasattr(area := attrs.get("area"), "area_extent"):  # satpy's
            transform = _spanning(area.area_extent, *area.shape)  # type: ignore[union-attr]
        else:
            numbers = attrs.get("transform", attrs.get("proj:transform", ()))
            transform = Affine(*map(float, numbers[:6]))
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return None if transform.is_degenerate else transform


def unit_size(units: object, crs: CRS | None) -> float | None:
    """The size of a coordinate's unit in those of the CRS. None if it is no unit for that CRS."""
    if not crs or not units:
        return 1.0
    if not crs.is_projected:
        return (radians_in(units) or math.pi / 180) / (math.pi / 180)
    metres = metres_in(units)
    if metres is None and (radians := radians_in(units)):
        terms = crs.to_dict()  # a geostationary imager's scan angles
        metres = radians * terms["h"] if terms.get("proj") == "geos" else None
    return metres and metres / crs.linear_units_factor[1]


def _axis(array: xr.DataArray, dim: Hashable, crs: CRS | None, side: int) -> xr.Variable | None:
    """A dimension's coordinate in the units of the CRS."""
    _, axis = axis_of(array, dim)
    if axis is None or axis.dtype.kind not in "iuf" or not axis.size:
        return None
    size = unit_size(units := axis.attrs.get("units"), crs)
    if size is None or math.isclose(size, 1):
        return axis.to_base_variable()
    radians = radians_in(units) if crs and crs.is_projected else None
    by_gdal = "rasterio_dtype" in array.encoding
    if radians and np.abs(axis.values).max() * (1 if by_gdal else radians) > _WIDEST_SCAN:
        size = 1.0  # GDAL turned the angles into metres, and rioxarray kept the file's unit
    values = axis.values.astype(np.float64)
    if _spacing(axis.values, 0, 1, False) and axis.dtype == np.float32:
        values = evened(axis)
    return xr.Variable(axis.dims, values * size, axis_attrs(crs)[side])


def evened(axis: xr.Variable) -> np.ndarray:
    """Evenly spaced float32 values in float64, without the noise of their rounding."""
    values, encoding = axis.values.astype(np.float64), axis.encoding
    if np.dtype(encoding.get("dtype", float)).kind in "iu" and "scale_factor" in encoding:
        scale, offset = float(encoding["scale_factor"]), float(encoding.get("add_offset", 0))
        return np.rint((values - offset) / scale) * scale + offset
    return np.linspace(values[0], values[-1], values.size)


def stackstac_readings(first: float, step: float) -> list[float]:
    """Where the first pixel's centre may lie, in old pixels, the likeliest place first.

    stackstac labels pixels by their corners unless asked for centres, and does not record which.
    After an even stride, a label fits both ways: as a mean of labels, or as one that was kept.
    """
    stride, is_whole = round(step), abs(first - round(first)) < _EVENNESS
    if not stride or abs(step - stride) > 1e-6:  # resampled
        return [first + 0.5, first] if is_whole else [first, first + 0.5]
    half = abs(stride) / 2
    if stride % 2 or abs(2 * first - round(2 * first)) > _EVENNESS:
        return [first + 0.5 * is_whole]
    coarsened, kept = (first, first + 0.5) if is_whole else (first + 0.5, first)
    if coarsened + _EVENNESS < half:  # its block would start outside the scene
        return [kept]
    from_the_edge = round(coarsened - half) % stride == 0
    return [kept, coarsened] if is_whole and not from_the_edge else [coarsened, kept]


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
    if corners:
        places += stackstac_readings(places[0], stride)[0] - places[0]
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
    mapping, stored = mapping_of(array), stored_transform(array)
    grid = Grid(
        shape,
        None if stored == Affine.identity() else stored,  # GDAL's way of saying "none".
        crs_of(array),
        parse_gcps(mapping["gcps"]) if "gcps" in mapping else None,
        parse_rpcs(mapping["rpcs"]) if "rpcs" in mapping else None,
    )
    rotated = stored is not None and is_rotated(stored)
    y_axis, x_axis = _axis(array, y, grid.crs, 0), _axis(array, x, grid.crs, 1)
    if y_axis is None or x_axis is None:
        if stored_shape(array) not in (None, shape):  # cut, and nothing says where
            return replace(grid, transform=None)
        return grid.moved(_rotated_offset(array, stored), shape) if rotated else grid

    in_pixels = rotated or (grid.transform is None and bool(grid.gcps or grid.rpcs))
    base = Affine.identity() if in_pixels or stored is None else stored
    corners = "spec" in array.attrs  # stackstac labels pixels by their top left corner.
    down = _spacing(y_axis.values, base.f, base.e, corners)
    across = _spacing(x_axis.values, base.c, base.a, corners)
    if down is None or across is None or (stored is None and _only_count(array, grid.crs)):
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


def _only_count(array: xr.DataArray, crs: CRS | None) -> bool:
    """Whether x and y number the pixels of a swath, so that its CRS is not theirs."""
    if not crs or not geolocation_of(array):
        return False
    axes = (axis_of(array, dim) for dim in raster_dims(array)[2:])
    return all(
        axis is not None
        and not (axis.attrs.get("units", "1") != "1" or geographic_role(name, axis.attrs))
        and (axis.values % 1 == 0).all()
        and (np.diff(axis.values) > 0 if crs.is_geographic else np.diff(axis.values) == 1).all()
        for name, axis in axes
    )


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


def pixel_area_metres(array: xr.DataArray) -> float:
    """The square metres of a pixel that has a size in metres. A sheared one is no rectangle."""
    grid = grid_of(array)
    assert grid.transform is not None and grid.crs is not None
    return abs(grid.transform.determinant) * grid.crs.units_factor[1] ** 2


def pixel_size_metres(array: xr.DataArray) -> tuple[float, float]:
    return metres_of(grid_of(array))


def metres_of(grid: Grid) -> tuple[float, float]:
    """The height and width of a pixel on the ground."""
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
