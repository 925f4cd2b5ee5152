"""Bands as the coordinates and attributes of a DataArray."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bandmorph.io.metadata.axis_units import metres_in
from bandmorph.io.metadata.bands import SCALE_COORDS, Band, with_common_names
from bandmorph.io.metadata.history import PIXEL_TYPE, fill_value


def _strings(values: Sequence[str]) -> np.ndarray:
    return np.array(values, dtype=object)  # Zarr format 3 has no fixed-width strings.


def nodata_metadata(
    bands: Sequence[Band], dtype: np.dtype
) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, object]]:
    """The coordinates along the band dimension, and the attributes, that hold nodata."""
    texts = ["" if band.nodata is None else repr(band.nodata) for band in bands]
    if len(set(texts)) > 1:
        return {"band_nodata": _strings(texts)}, {}
    if bands[0].nodata is None:
        return {}, {}
    # Zarr format 2 swallows _FillValue, and its fill value of 0 does not mean nodata.
    return {}, {"_FillValue": fill_value(bands[0].nodata, dtype), "nodata": bands[0].nodata}


def band_metadata(
    bands: Sequence[Band], dim: Hashable, dtype: np.dtype
) -> tuple[dict[Hashable, xr.Variable], dict[Hashable, object]]:
    """The coordinates and attributes from which `bands_of` gives back `bands`."""
    columns, attrs = nodata_metadata(bands, dtype)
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
    if any(band.common_name and band.common_name != _evident(band) for band in bands):
        columns["band_common_name"] = _strings([band.common_name for band in bands])
    units = next((band.wavelength_units for band in bands if band.wavelength), "")
    for name in ("wavelength", "fwhm"):
        if any(getattr(band, name) for band in bands):
            columns[f"band_{name}"] = np.array([_in_units(band, name, units) for band in bands])
    about: dict[Hashable, dict[str, str]] = {
        **{name: {PIXEL_TYPE: dtype.name} for name in SCALE_COORDS},
        **{name: {"units": units} for name in ("band_wavelength", "band_fwhm") if units},
    }
    return {k: xr.Variable((dim,), values, about.get(k)) for k, values in columns.items()}, attrs


def _evident(band: Band) -> str:
    """The common name that needs no stating, since the band by itself gives it."""
    return with_common_names([replace(band, common_name="")])[0].common_name


def _in_units(band: Band, field: str, units: str) -> float:
    own, wanted = metres_in(band.wavelength_units), metres_in(units)
    return (getattr(band, field) or math.nan) * (own / wanted if own and wanted else 1)
