"""What an array tells of how it was opened, and of what was done to it since.

Attributes and coordinates outlast arithmetic, and xarray's encoding does not.
"""

import numpy as np
import xarray as xr

PIXEL_TYPE = "pixel_type"  # on the coordinates of scale and offset: the type that they unpack
_DECODING_KEYS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


class _WholeFill(int):
    pixel_type: np.dtype


class _RealFill(float):
    pixel_type: np.dtype


def fill_value(nodata: float, dtype: np.dtype) -> float:
    """A number that recalls the pixels' type, as other readers' NumPy scalars do. JSON takes it."""
    fill = _WholeFill(nodata) if isinstance(nodata, int) else _RealFill(nodata)
    fill.pixel_type = dtype
    return fill


def is_alike(first: np.dtype, second: np.dtype) -> bool:
    """Whether two types are one, but for byte order or `_Unsigned`."""
    return first.itemsize == second.itemsize and (first.kind == "f") == (second.kind == "f")


def _stored_type(array: xr.DataArray) -> np.dtype | None:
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
    stored = _stored_type(array)
    return stored is not None and (is_decoded(array) or is_alike(stored, array.dtype))


def type_as_read(array: xr.DataArray) -> np.dtype | None:
    """Readers give the fill value the type of the pixels, and it keeps that when they lose it."""
    if is_as_opened(array):
        return array.dtype
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, _WholeFill | _RealFill):
        return fill.pixel_type
    return fill.dtype if isinstance(fill, np.generic) else _stored_type(array)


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
