"""What is known of each band, and where a DataArray keeps it."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from bandmorph.errors import InputError
from bandmorph.io.metadata import common_names
from bandmorph.io.metadata.dimensions import is_band_name, raster_dims
from bandmorph.io.metadata.labels import band_labels

Nodata = int | float | None

NODATA_ATTRS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
SCALE_ATTRS = ("scale_factor", "add_offset", "scales", "offsets")
SCALE_COORDS = ("band_scale", "band_offset")
BAND_COORDS = (
    *("band_description", "band_nodata", *SCALE_COORDS, "band_color", "band_units"),
    *("band_common_name", "band_wavelength", "band_fwhm"),
)
BAND_ATTRS = (*NODATA_ATTRS, *SCALE_ATTRS, *BAND_COORDS, "band_names", "long_name", "units")
SPECTRAL_FIELDS = ("common_name", "wavelength", "fwhm", "wavelength_units")
RGB = ("red", "green", "blue")

_LISTS_OF_THE_FILE = ("long_name", "scales", "offsets", "units", "nodatavals", "band_nodata")
# As CF files, rioxarray and stackstac name them.
_WAVELENGTH_COORDS = ("wavelength", "wavelengths", "wavelength_3d", "center_wavelength")
_FOREIGN_COORDS = (
    *(*_WAVELENGTH_COORDS, "wavelength_units"),
    *("fwhm", "full_width_half_max", "common_name"),
)


@dataclass(frozen=True)
class Band:
    label: object  # Its value in the band coordinate when the bands have no names.
    name: str = ""
    nodata: Nodata = None
    scale: float = 1.0
    offset: float = 0.0
    color: str = "undefined"
    units: str = ""
    aliases: tuple[str, ...] = ()  # More names to select it by. No array keeps them.
    common_name: str = ""  # Such as "nir", in the words of STAC's electro-optical extension.
    wavelength: float | None = None
    fwhm: float | None = None  # The band's full width at half its greatest response.
    wavelength_units: str = ""

    def spectral_fields(self) -> dict[str, object]:
        """Those that are known."""
        return {key: value for key in SPECTRAL_FIELDS if (value := getattr(self, key))}


def as_nodata(value: object, dtype: DTypeLike) -> Nodata:
    """`value` as a pixel of `dtype` holds it, or None if no pixel can."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.flat[0].item() if value.size else None
    if isinstance(value, str):
        value = _parse_number(value)
    if not isinstance(value, int | float):
        return None
    pixel: np.dtype = np.dtype(dtype)
    if pixel.kind == "f":
        with np.errstate(over="ignore"):
            stored = float(pixel.type(value))
        return None if math.isinf(stored) and not math.isinf(value) else stored
    if isinstance(value, float) and not value.is_integer():
        return None
    if pixel.kind not in "iu":
        return int(value) if value in (0, 1) else None
    return int(value) if np.iinfo(pixel).min <= int(value) <= np.iinfo(pixel).max else None


def _parse_number(text: str) -> Nodata:
    for parse in (int, float):
        with suppress(ValueError):
            return parse(text)
    return None


def replace_nodata(bands: Sequence[Band], value: Any, dtype: DTypeLike) -> tuple[Band, ...]:
    """`bands` with a user's nodata: one value, one for each band, or None."""
    values = list(value) if np.ndim(value) else [value] * len(bands)
    if len(values) != len(bands):
        raise InputError(f"Got {len(values)} nodata values for {len(bands)} bands. Give one each.")
    for each in values:
        if each is not None and as_nodata(each, dtype) is None:
            raise InputError(
                f"A pixel of type {np.dtype(dtype)} cannot hold the nodata value {each!r}. "
                "Give one that it can, or none."
            )
    return tuple(
        replace(band, nodata=as_nodata(each, dtype))
        for band, each in zip(bands, values, strict=True)
    )


def own_labels(array: xr.DataArray) -> list[Any] | None:
    """The labels of the bands. A band that was picked keeps its label as a scalar coordinate."""
    dim, variables = raster_dims(array).band, array.coords.variables
    if dim is None:
        scalars = (k for k in ("band", *variables) if k in variables and not variables[k].ndim)
        dim = next(filter(is_band_name, scalars), None)
    return band_labels(variables[dim]) if dim in variables else None


def _count(array: xr.DataArray) -> int:
    dim = raster_dims(array).band
    return 1 if dim is None else array.sizes[dim]


def _labels(array: xr.DataArray) -> list[Any]:
    return own_labels(array) or list(range(1, _count(array) + 1))


def _listed(key: str, value: Any) -> Any:
    """An attribute's value, as a list if it has several. rioxarray leaves some as text."""
    if isinstance(value, str) and key in ("band_names", "band_nodata"):
        with suppress(ValueError):
            return json.loads(value)
        return [name.strip() for name in value.split(",")] if "," in value else value
    return value.tolist() if isinstance(value, np.ndarray) else value


def _for_each_band(array: xr.DataArray, key: str, value: Any) -> list[Any] | None:
    count = _count(array)
    if key == "missing_value" and isinstance(value, list | tuple):
        value = value[0] if value else None
    if not isinstance(value, list | tuple):
        return [value] * count
    # rioxarray lists every band of the file, whichever were selected since.
    labels = own_labels(array)
    numbered = labels and all(isinstance(n, int) and 1 <= n <= len(value) for n in labels)
    if labels and numbered and key in _LISTS_OF_THE_FILE:
        return [value[label - 1] for label in labels]
    if len(value) == count:
        return list(value)
    return [value[0]] * count if len(set(map(repr, value))) == 1 else None


def _per_band(array: xr.DataArray, *keys: str) -> list[Any] | None:
    """One value for each band, from the first of `keys` that is a coordinate or attribute."""
    for key in keys:
        coordinate = array.coords.variables.get(key)
        is_along_bands = coordinate is not None and coordinate.dims in (
            (),
            (raster_dims(array).band,),
        )
        if coordinate is not None and is_along_bands and key in (*BAND_COORDS, *_FOREIGN_COORDS):
            return np.broadcast_to(coordinate.to_numpy(), _count(array)).tolist()
        value = None if key in _FOREIGN_COORDS else _listed(key, array.attrs.get(key))
        if value is not None and (values := _for_each_band(array, key, value)):
            return values
    return None


def unplaced_attrs(array: xr.DataArray) -> list[str]:
    """The attributes whose values differ by band, and cannot be matched to the bands at hand."""
    stated = array.coords.keys() & SCALE_COORDS
    return [
        key
        for key in ("nodatavals", *(() if stated else ("scales", "offsets")))
        if key in array.attrs and not _per_band(array, key)
    ]


def band_names(array: xr.DataArray) -> tuple[str, ...] | None:
    """A name for each band, with "" for a band that has none. None if no band has one."""
    labels = _labels(array)
    if all(isinstance(label, str) for label in labels):
        return tuple(labels)
    names = _per_band(array, "band_description", "band_names")
    if names is None and (len(labels) == 1 or not isinstance(array.attrs.get("long_name"), str)):
        names = _per_band(array, "long_name")
    return tuple(str(name or "") for name in names) if names and any(names) else None


def nodata_of(array: xr.DataArray) -> tuple[Nodata, ...]:
    """The nodata value of each band, or None for a band that has none."""
    values = _per_band(array, "band_nodata", *NODATA_ATTRS)
    # xarray moves the fill value to the encoding when it turns such pixels into NaN.
    decoded = any(array.encoding.get(key) is not None for key in ("_FillValue", "missing_value"))
    if decoded and array.dtype.kind == "f" and "_FillValue" not in array.attrs:
        values = _per_band(array, "band_nodata") or [math.nan] * _count(array)
    return _numbers(values, array.dtype) if values else (None,) * _count(array)


def _numbers(values: Sequence[object], dtype: DTypeLike) -> tuple[Nodata, ...]:
    if all(value is values[0] for value in values):  # as from an attribute
        return (as_nodata(values[0], dtype),) * len(values)
    return tuple(as_nodata(value, dtype) for value in values)


def _floats(array: xr.DataArray, default: float, *keys: str) -> tuple[float, ...]:
    if not (values := _per_band(array, *keys)):
        return (default,) * _count(array)
    if all(type(value) is float for value in values):
        return tuple(values)
    return tuple(default if number is None else number for number in _numbers(values, np.float64))


def scales_of(array: xr.DataArray) -> tuple[float, ...]:
    """The scale of each band: a physical value is raw * scale + offset."""
    return _floats(array, 1.0, "band_scale", "scales", "scale_factor")


def offsets_of(array: xr.DataArray) -> tuple[float, ...]:
    return _floats(array, 0.0, "band_offset", "offsets", "add_offset")


def units_of(array: xr.DataArray) -> tuple[str, ...]:
    units = _per_band(array, "band_units", "units") or [""] * _count(array)
    return tuple(str(unit or "") for unit in units)


def color_interpretation_of(array: xr.DataArray) -> tuple[str, ...] | None:
    """The names of rasterio's `ColorInterp` for the bands, if any is more than grey."""
    colors = _per_band(array, "band_color")
    return None if colors is None else tuple(map(str, colors))


def common_names_of(array: xr.DataArray) -> tuple[str, ...]:
    """A name such as "nir" for each band, or "" if it has none."""
    names = band_names(array) or [""] * _count(array)
    stated = _per_band(array, "band_common_name", "common_name") or [""] * len(names)
    colors = color_interpretation_of(array) or [""] * len(names)
    return _common_names(names, colors, stated)


def _common_names(
    names: Sequence[str], colors: Iterable[str], stated: Iterable[object]
) -> tuple[str, ...]:
    """As stated, else by the name, else by the colour of a band that has no name."""
    implied = common_names.implied_by(names)
    return tuple(
        (isinstance(own, str) and own) or by_name or (color if color in RGB and not name else "")
        for name, color, own, by_name in zip(names, colors, stated, implied, strict=True)
    )


def with_common_names(bands: Sequence[Band]) -> list[Band]:
    """The bands of a scene, each with the common name that it has or that can be told."""
    columns = ([getattr(band, key) for band in bands] for key in ("name", "color", "common_name"))
    return [
        band if band.common_name == name else replace(band, common_name=name)
        for band, name in zip(bands, _common_names(*columns), strict=True)
    ]


def _spectral(array: xr.DataArray, *keys: str) -> list[float | None]:
    numbers = (as_nodata(value, np.float64) for value in _per_band(array, *keys) or ())
    return [n if n == n else None for n in numbers] or [None] * _count(array)


def _wavelengths(array: xr.DataArray) -> tuple[list[float | None], list[str]]:
    """The centre of each band, and its unit."""
    for key in ("band_wavelength", *_WAVELENGTH_COORDS):
        if key in array.coords and any(values := _spectral(array, key)):
            usual = array.attrs.get("wavelength_units", "um" if "center" in key else "")
            units = array.coords[key].attrs.get("units", usual)
            each = _per_band(array, "wavelength_units") or [units] * len(values)
            return values, [str(units or unit) for unit in each]
    return _spectral(array), [""] * _count(array)


def nbits_of(array: xr.DataArray) -> int | None:
    """The bits stored for each sample, if fewer than the type holds."""
    nbits = as_nodata(array.attrs.get("nbits"), np.uint8)
    return int(nbits) if nbits and nbits < 8 * array.dtype.itemsize else None


def bands_of(array: xr.DataArray) -> tuple[Band, ...]:
    labels, (wavelengths, wavelength_units) = _labels(array), _wavelengths(array)
    columns = (
        [number if isinstance(label, str) else label for number, label in enumerate(labels, 1)],
        band_names(array) or [""] * len(labels),
        nodata_of(array),
        scales_of(array),
        offsets_of(array),
        color_interpretation_of(array) or ["undefined"] * len(labels),
        units_of(array),
        [()] * len(labels),
        common_names_of(array),
        wavelengths,
        _spectral(array, "band_fwhm", "fwhm", "full_width_half_max"),
        wavelength_units,
    )
    return tuple(Band(*fields) for fields in zip(*columns, strict=True))
