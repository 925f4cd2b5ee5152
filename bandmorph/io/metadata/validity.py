"""The CF conventions on values: unsigned types, and all that is missing besides one nodata.

The rules are those of netCDF4, whether `read` or xarray opened the file.
"""

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bandmorph.io.metadata.bands import as_nodata, nodata_of
from bandmorph.io.metadata.history import is_as_opened, is_decoded, was_opened_elsewhere

RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
FROM_NETCDF = "original_shape"  # a key that only xarray's readers of NetCDF put in the encoding
RANGE_IGNORED = "The values may have changed since they were read, so their valid range is ignored."
_PACKING_KEYS: dict[Hashable, float] = {"scale_factor": 1, "add_offset": 0}
# What the netCDF library leaves where nothing was written. Any byte may be data, so it has none.
_DEFAULT_FILLS = {
    **{"int16": -32767, "uint16": 65535, "int32": -(2**31) + 1, "uint32": 2**32 - 1},
    **{"int64": -(2**63) + 2, "uint64": 2**64 - 2},
    **dict.fromkeys(("float32", "float64"), 9.969209968386869e36),
}


@dataclass(frozen=True)
class ValidValues:
    """Tells valid values from others. With `packing`, it is given values that xarray unpacked."""

    missing: tuple[float, ...]
    low: float | None
    high: float | None
    packing: tuple[float, float, bool] | None = None  # scale, offset, whether whole numbers

    def __call__(self, values: np.ndarray) -> np.ndarray:
        precision = 0.0
        if self.packing:
            scale, offset, is_whole = self.packing
            precision = 2 * float(np.finfo(values.dtype).eps)  # float32 blurs a wide integer
            values = (values.astype(np.float64) - offset) / scale
            values = np.rint(values) if is_whole else values
        invalid = np.zeros(values.shape, bool)
        for value in self.missing:
            blur = precision * abs(value)
            invalid |= np.abs(values - value) <= blur if blur >= 1 else values == value
        if self.low is not None:
            invalid |= values < self.low
        if self.high is not None:
            invalid |= values > self.high
        return ~invalid


def _is_unsigned(attrs: Mapping[Any, object], dtype: np.dtype) -> bool:
    return str(attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i"


def as_unsigned(attrs: dict[Any, Any], dtype: np.dtype) -> tuple[dict[Any, Any], np.dtype]:
    """The attributes and type of a variable that `_Unsigned` may apply to."""
    if not _is_unsigned(attrs, dtype):
        return attrs, dtype
    attrs, unsigned = dict(attrs), np.dtype(f"u{dtype.itemsize}")
    for key in attrs.keys() & {"_FillValue", "missing_value", *RANGE_ATTRS}:
        numbers = [as_nodata(n, dtype) or as_nodata(n, unsigned) for n in np.ravel(attrs[key])]
        if None not in numbers:
            wrapped = np.array([int(n or 0) % 256**dtype.itemsize for n in numbers], unsigned)
            attrs[key] = wrapped if np.ndim(attrs[key]) else wrapped[0]
    return attrs, unsigned


def _numbers(attribute: Any) -> list[float]:
    with suppress(TypeError, ValueError):
        if (values := np.ravel(attribute)).dtype.kind in "iuf":
            return values.tolist()
    return []


def _limits(attrs: Mapping[Any, Any], dtype: np.dtype) -> tuple[list[float | None], str]:
    """The least and the greatest valid value, each None if there is none; and a doubt."""
    pair = _numbers(attrs.get("valid_range"))
    given = (
        pair
        if len(pair) == 2
        else [next(iter(_numbers(attrs.get(key))), None) for key in RANGE_ATTRS[1:]]
    )
    low, high = limits = [as_nodata(number, dtype) for number in given]
    fits = [
        number is None or limit is not None for number, limit in zip(given, limits, strict=True)
    ]
    if (low is not None and high is not None and low > high) or (given is pair and not all(fits)):
        return [None, None], f"The valid range {given} is none of {dtype} values, and is ignored."
    is_packed = dtype.kind in "iu" and attrs.keys() & {"scale_factor", "add_offset"}
    if is_packed and any(isinstance(number, float) for number in given):
        return limits, (
            f"The valid range {given} is in floats, though the values are packed as {dtype}. As "
            "in netCDF4, a whole number limits the packed values, and any other is ignored."
        )
    if dtype.kind in "iu":  # a limit that excludes nothing needs no mask
        ends = np.iinfo(dtype).min, np.iinfo(dtype).max
        limits = [None if limit == end else limit for limit, end in zip(limits, ends, strict=True)]
    return limits, ""


def _range_holds(array: xr.DataArray) -> bool:
    """Whether the values are still those that the valid range was stated for."""
    if is_as_opened(array):
        if "rasterio_dtype" not in array.encoding:
            return True
        # Of a NetCDF file, GDAL has applied a range that has both ends.
        source = str(array.encoding.get("source")).lower()
        is_netcdf = source.startswith("netcdf:") or source.endswith((".nc", ".nc4"))
        return is_netcdf and array.attrs.keys() & set(RANGE_ATTRS) in ({"valid_min"}, {"valid_max"})
    types = {
        array.attrs[key].dtype for key in RANGE_ATTRS if hasattr(array.attrs.get(key), "dtype")
    }
    # Python's own numbers were stated by hand. Others may be a file's, and floats outlast sums.
    is_typical = not types or (types == {array.dtype} and array.dtype.kind != "f")
    return is_typical and not was_opened_elsewhere(array)


def split_validity(array: xr.DataArray) -> tuple[xr.DataArray, ValidValues | None, str]:
    """The array with one nodata value, the rule for all else that is invalid, and a doubt."""
    is_netcdf = FROM_NETCDF in array.encoding and is_as_opened(array)
    if not (is_netcdf or array.attrs.keys() & {"missing_value", *RANGE_ATTRS}):
        return array, None, ""
    decoded = is_decoded(array)
    stored = {**array.encoding, **array.attrs} if decoded else array.attrs
    dtype = np.dtype(stored.get("dtype", array.dtype)) if decoded else array.dtype
    stored, dtype = as_unsigned(stored, dtype.newbyteorder("="))
    missing = _numbers(stored.get("missing_value"))
    if is_netcdf and stored.get("_FillValue") is None:
        signed = np.dtype(f"i{dtype.itemsize}")
        if _is_unsigned(stored, signed) and dtype.kind == "u":  # the library knew it as signed
            missing += [n % 256**dtype.itemsize for n in _numbers(_DEFAULT_FILLS.get(signed.name))]
        else:
            missing += _numbers(_DEFAULT_FILLS.get(dtype.name))
    values = [n for each in missing if (n := as_nodata(each, dtype)) is not None]
    limits, doubt = _limits(stored, dtype)
    if limits != [None, None] and not _range_holds(array):
        limits, doubt = [None, None], "" if is_as_opened(array) else RANGE_IGNORED

    result = array.copy(deep=False)
    result.attrs = {k: v for k, v in array.attrs.items() if not (k in RANGE_ATTRS and _numbers(v))}
    result.encoding = {key: value for key, value in array.encoding.items() if key != FROM_NETCDF}
    packing, covered = None, list(nodata_of(array))
    if decoded:
        scale, offset = (float(array.encoding.get(k, n)) for k, n in _PACKING_KEYS.items())
        packing = (scale or 1.0, offset, dtype.kind != "f") if (scale, offset) != (1, 0) else None
        covered = [*_numbers(array.encoding.get("missing_value"))]  # xarray made them NaN
    elif values and covered == [None] * len(covered):
        result.attrs["_FillValue"] = array.dtype.type(values[0])
        covered = [values[0]]
    others = tuple(n for n in dict.fromkeys(values) if n not in covered and not math.isnan(n))
    if others and not decoded:
        result.attrs.pop("missing_value", None)
        result.attrs.setdefault("_FillValue", covered[0])
    rule = ValidValues(others, limits[0], limits[1], packing)
    return result, rule if others or limits != [None, None] else None, doubt
