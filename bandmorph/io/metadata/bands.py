"""What is known of each band, and where a DataArray keeps it."""

import json
import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from bandmorph.errors import InputError
from bandmorph.io.metadata.dimensions import raster_dims

Nodata = int | float | None

NODATA_ATTRS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
BAND_COORDS = (
    *("band_description", "band_nodata", "band_scale", "band_offset"),
    *("band_color", "band_units"),
)
BAND_ATTRS = (
    *NODATA_ATTRS,
    *BAND_COORDS,
    *("scale_factor", "add_offset", "scales", "offsets", "band_names", "long_name", "units"),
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


def _labels(array: xr.DataArray) -> list[Any]:
    dim = raster_dims(array).band
    coordinate = array.coords.get("band" if dim is None else dim)
    count = 1 if dim is None else array.sizes[dim]
    if coordinate is None or coordinate.size != count or (dim and dim not in array.coords):
        return list(range(1, count + 1))
    labels = coordinate.to_numpy().ravel().tolist()
    return [label.decode() if isinstance(label, bytes) else label for label in labels]


def _per_band(array: xr.DataArray, *keys: str) -> list[object] | None:
    """One value for each band, from the first of `keys` that is a coordinate or attribute."""
    labels = _labels(array)
    for key in keys:
        if key in BAND_COORDS and key in array.coords:
            value = array.coords[key].to_numpy()
        elif (value := array.attrs.get(key)) is None:
            continue
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return [value] * len(labels)
        # rioxarray lists every band of the file, whichever were selected since.
        numbered = all(isinstance(label, int) and 1 <= label <= len(value) for label in labels)
        if numbered and key in ("long_name", "scales", "offsets", "units", "nodatavals"):
            return [value[label - 1] for label in labels]
        if len(value) == len(labels):
            return list(value)
        if key == "missing_value" and value:
            return [value[0]] * len(labels)
    return None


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
        values = _per_band(array, "band_nodata") or [math.nan] * len(_labels(array))
    return tuple(as_nodata(value, array.dtype) for value in values or [None] * len(_labels(array)))


def _floats(array: xr.DataArray, default: float, *keys: str) -> tuple[float, ...]:
    values = _per_band(array, *keys) or [default] * len(_labels(array))
    numbers = (as_nodata(value, np.float64) for value in values)
    return tuple(default if number is None else number for number in numbers)


def scales_of(array: xr.DataArray) -> tuple[float, ...]:
    """The scale of each band: a physical value is raw * scale + offset."""
    return _floats(array, 1.0, "band_scale", "scales", "scale_factor")


def offsets_of(array: xr.DataArray) -> tuple[float, ...]:
    return _floats(array, 0.0, "band_offset", "offsets", "add_offset")


def units_of(array: xr.DataArray) -> tuple[str, ...]:
    units = _per_band(array, "band_units", "units") or [""] * len(_labels(array))
    return tuple(str(unit or "") for unit in units)


def color_interpretation_of(array: xr.DataArray) -> tuple[str, ...] | None:
    """The names of rasterio's `ColorInterp` for the bands, if any is more than grey."""
    colors = _per_band(array, "band_color")
    return None if colors is None else tuple(map(str, colors))


def colormap_of(array: xr.DataArray) -> dict[int, tuple[int, ...]] | None:
    """The colour table, from pixel value to (red, green, blue, alpha)."""
    try:
        return {int(key): tuple(rgba) for key, rgba in json.loads(array.attrs["colormap"]).items()}
    except (KeyError, TypeError, ValueError, AttributeError):
        return None  # Other programs use this attribute for the name of a colour ramp.


def nbits_of(array: xr.DataArray) -> int | None:
    """The bits stored for each sample, if fewer than the type holds."""
    nbits = as_nodata(array.attrs.get("nbits"), np.uint8)
    return int(nbits) if nbits and nbits < 8 * array.dtype.itemsize else None


def bands_of(array: xr.DataArray) -> tuple[Band, ...]:
    labels = _labels(array)
    columns = (
        [number if isinstance(label, str) else label for number, label in enumerate(labels, 1)],
        band_names(array) or [""] * len(labels),
        nodata_of(array),
        scales_of(array),
        offsets_of(array),
        color_interpretation_of(array) or ["undefined"] * len(labels),
        units_of(array),
    )
    return tuple(Band(*fields) for fields in zip(*columns, strict=True))


def _strings(values: Sequence[str]) -> np.ndarray:
    return np.array(values, dtype=object)  # Zarr format 3 has no fixed-width strings.


def nodata_metadata(
    bands: Sequence[Band],
) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, object]]:
    """The coordinates along the band dimension, and the attributes, that hold nodata."""
    texts = ["" if band.nodata is None else repr(band.nodata) for band in bands]
    if len(set(texts)) > 1:
        return {"band_nodata": _strings(texts)}, {}
    if bands[0].nodata is None:
        return {}, {}
    # Zarr format 2 swallows _FillValue, and its fill value of 0 does not mean nodata.
    return {}, {"_FillValue": bands[0].nodata, "nodata": bands[0].nodata}


def band_metadata(
    bands: Sequence[Band], dim: Hashable
) -> tuple[dict[Hashable, xr.Variable], dict[Hashable, object]]:
    """The coordinates and attributes from which `bands_of` gives back `bands`."""
    columns, attrs = nodata_metadata(bands)
    names = [band.name for band in bands]
    if all(names) and len(set(names)) == len(names):
        columns[dim] = _strings(names)
    else:
        columns[dim] = np.array([band.label for band in bands])
        if any(names):
            columns["band_description"] = _strings(names)
    if any(band.scale != 1 or band.offset != 0 for band in bands):
        columns["band_scale"] = np.array([band.scale for band in bands], dtype=np.float64)
        columns["band_offset"] = np.array([band.offset for band in bands], dtype=np.float64)
    if any(band.color not in ("gray", "grey", "undefined") for band in bands):
        columns["band_color"] = _strings([band.color for band in bands])
    if any(band.units for band in bands):
        columns["band_units"] = _strings([band.units for band in bands])
    return {name: xr.Variable((dim,), values) for name, values in columns.items()}, attrs
