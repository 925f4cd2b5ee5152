"""What an array tells of how it was opened, and of what was done to it since.

Attributes and coordinates outlast arithmetic, and xarray's encoding does not.
"""

import enum
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

PIXEL_TYPE = "pixel_type"  # on the coordinates of scale and offset: the type that they unpack
_DECODING_KEYS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_SAMPLED_SIDE = 128
_FEW = 16  # values: so many may be flags or classes, and packed numbers reach beyond it


class Making(enum.IntEnum):
    """How values came from those that were read."""

    COPIED = enum.auto()  # or it cannot be told
    MULTIPLIED = enum.auto()  # by a constant, which leaves 0 as it is
    COMPUTED = enum.auto()
    ROUNDED = enum.auto()  # to integers, from computed floats
    THRESHOLDED = enum.auto()


Tracer = Callable[[Any], Making]  # takes NumPy or Dask pixels


class _WholeFill(int):
    pixel_type: np.dtype


class _RealFill(float):
    pixel_type: np.dtype


def fill_value(nodata: float, dtype: np.dtype) -> float:
    """A number that recalls the pixels' type, as other readers' NumPy scalars do. JSON takes it."""
    fill = _WholeFill(nodata) if isinstance(nodata, int) else _RealFill(nodata)
    fill.pixel_type = dtype
    return fill


def has_type(array: xr.DataArray, dtype: np.dtype) -> bool:
    """Whether the array is of this type, but for byte order or `_Unsigned`."""
    kinds = {array.dtype.kind, dtype.kind}
    is_marked = "_Unsigned" in array.attrs or "_Unsigned" in array.encoding
    same_kind = len(kinds) == 1 or (is_marked and kinds == {"i", "u"})
    return same_kind and array.dtype.itemsize == dtype.itemsize


def sample_of(pixels: np.ndarray) -> np.ndarray:
    """The distinct finite values among some pixels, spread evenly."""
    steps = (slice(None, None, -(-size // _SAMPLED_SIDE) or 1) for size in pixels.shape)
    values = np.unique(pixels[tuple(steps)])
    return values[np.isfinite(values)]


def are_few(values: np.ndarray) -> bool:
    return values.size <= _FEW


def were_unpacked(array: xr.DataArray) -> bool:
    """Whether integers that a reader only masked have since become small fractions."""
    stored = stored_type(array)
    is_packed = stored is not None and stored.kind in "iu" and "scale_factor" not in array.encoding
    if not is_packed or array.dtype.kind != "f":
        return False
    values = sample_of(array.data)
    return bool((values % 1).any() and np.abs(values).max() < _FEW)  # interpolated ones are larger


def has_bare_coordinates(array: xr.DataArray) -> bool:
    """Whether the coordinates have lost their attributes, as they do in `xr.where`."""
    return "spatial_ref" in array.coords and not array.coords["spatial_ref"].attrs


def stored_type(array: xr.DataArray) -> np.dtype | None:
    name = array.encoding.get("dtype") or array.encoding.get("rasterio_dtype")
    try:
        return None if name is None else np.dtype(name)
    except TypeError:
        return None


def is_decoded(array: xr.DataArray) -> bool:
    """Whether xarray or rioxarray unpacked the values, or turned missing ones into NaN."""
    encoding = array.encoding
    by_rioxarray = encoding.keys() >= {"dtype", "rasterio_dtype"}
    applied = by_rioxarray or any(encoding.get(key) is not None for key in _DECODING_KEYS)
    return applied and (array.dtype.kind == "f" or "_Unsigned" in encoding)


def is_as_opened(array: xr.DataArray) -> bool:
    """Whether the values are known to be those that xarray or rioxarray gave."""
    stored = stored_type(array)
    return stored is not None and (is_decoded(array) or has_type(array, stored))


def type_as_read(array: xr.DataArray) -> np.dtype | None:
    """Readers give the fill value the type of the pixels, and it keeps that when they lose it."""
    if is_as_opened(array):
        return array.dtype
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, _WholeFill | _RealFill):
        return fill.pixel_type
    return fill.dtype if isinstance(fill, np.generic) else stored_type(array)


def was_opened_elsewhere(array: xr.DataArray) -> bool:
    """Whether the attributes seem to come from xarray's or rioxarray's reading of a file."""
    attrs, coords = array.attrs, array.coords.variables
    by_rioxarray = (
        "grid_mapping" not in attrs
        and not attrs.keys().isdisjoint({"add_offset", "offsets"})
        and "GeoTransform" in getattr(coords.get("spatial_ref"), "attrs", ())
    )
    return (
        by_rioxarray
        or (type_as_read(array) is not None and "nodata" not in attrs)
        or any("dtype" in coordinate.encoding for coordinate in coords.values())
    )
