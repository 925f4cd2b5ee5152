"""The record that travels with a scene's codes: all that restores the scene.

It is one JSON attribute, so it survives in Zarr, GeoTIFF and NetCDF alike. Georeferencing and
masks need no record, since the codes keep them.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bandmorph.errors import InputError
from bandmorph.io.metadata.arrays import STORAGE_ATTRS, VALUE_ATTRS
from bandmorph.io.metadata.bands import SPECTRAL_FIELDS, Band, as_nodata, bands_of, replace_nodata
from bandmorph.io.metadata.legends import legend_attrs

ATTRIBUTE = "bandmorph_codes"
FORMAT_VERSION = 1
_ATTRS = (*STORAGE_ATTRS, *VALUE_ATTRS)


class Record(NamedTuple):
    order: Mapping[str, Any]
    dtype: np.dtype
    bands: tuple[Band, ...]
    attrs: dict[str, Any]  # those that are true of the pixels, and not of their codes


def _band_record(band: Band) -> dict[str, object]:
    # Nodata is text because JSON has no NaN, and many of its readers no 64-bit integers.
    nodata = None if band.nodata is None else repr(band.nodata)
    plain = {key: getattr(band, key) for key in ("label", "name", "scale", "offset")}
    spectral = band.spectral_fields()
    return {**plain, "nodata": nodata, "color": band.color, "units": band.units, **spectral}


def describe(array: xr.DataArray, nodata: Sequence[object], order: Mapping[str, Any]) -> str:
    """The record of `array`, about to be encoded under `order`."""
    bands = replace_nodata(bands_of(array), list(nodata), array.dtype)
    attrs = array.attrs | legend_attrs(array)
    record = {
        "version": FORMAT_VERSION,
        "order": order,
        "dtype": array.dtype.name,
        "bands": [_band_record(band) for band in bands],
        "attrs": {key: np.asarray(attrs[key]).tolist() for key in _ATTRS if key in attrs},
    }
    return json.dumps(record, default=str)


def _band(record: Mapping[str, Any], dtype: np.dtype) -> Band:
    name, color, units = (str(record[key]) for key in ("name", "color", "units"))
    nodata, scale, offset = as_nodata(record["nodata"], dtype), record["scale"], record["offset"]
    spectral = {key: record[key] for key in SPECTRAL_FIELDS if key in record}
    label = record["label"]
    return Band(label, name, nodata, float(scale), float(offset), color, units, **spectral)


def recorded(array: xr.DataArray) -> Record | None:
    if ATTRIBUTE not in array.attrs:
        return None
    try:
        record = json.loads(array.attrs[ATTRIBUTE])
        if (version := record["version"]) <= FORMAT_VERSION:
            dtype = np.dtype(record["dtype"])
            bands = tuple(_band(band, dtype) for band in record["bands"])
            attrs = {key: value for key, value in record["attrs"].items() if key in _ATTRS}
            return Record(dict(record["order"]), dtype, bands, attrs)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"The record of these codes, the attribute {ATTRIBUTE}, is damaged. Encode them again."
        ) from None
    raise InputError(
        f"These codes have format version {version}, and this bandmorph reads up to "
        f"{FORMAT_VERSION}. Upgrade bandmorph."
    )
