"""A scale and an offset hold only for the values that they were read with."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from bandmorph.io.metadata import history
from bandmorph.io.metadata.arrays import without
from bandmorph.io.metadata.bands import SCALE_ATTRS, SCALE_COORDS, offsets_of, scales_of
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.history import Making, Tracer


def _types_read_with(array: xr.DataArray) -> dict[Hashable, np.dtype]:
    """The type that each attribute or coordinate of the scale unpacks, if a reader gave it."""
    # It is integers that files pack, so floats of unknown past have most likely been unpacked.
    guess = np.dtype(int) if array.dtype.kind == "f" else array.dtype
    types: dict[Hashable, np.dtype] = {}
    for name in array.coords.keys() & SCALE_COORDS:
        if history.PIXEL_TYPE in array.coords[name].attrs:
            types[name] = np.dtype(array.coords[name].attrs[history.PIXEL_TYPE])
        elif history.has_bare_coordinates(array):
            types[name] = guess
    if history.was_opened_elsewhere(array):
        known = history.type_as_read(array)
        types |= dict.fromkeys(array.attrs.keys() & SCALE_ATTRS, guess if known is None else known)
    return types


def _stale(array: xr.DataArray, trace: Tracer) -> list[Hashable]:
    types = _types_read_with(array)
    stale = [name for name, dtype in types.items() if not history.has_type(array, dtype)]
    if history.is_as_opened(array):  # but other values may have been saved under the scale
        return [name for name in stale if types[name] != history.stored_type(array)]
    is_scaled = set(scales_of(array)) != {1} or any(offsets_of(array))
    if types and not stale and is_scaled and trace(array.data) >= Making.ROUNDED:
        return list(types)
    return stale


def _as_code(values: Sequence[float], dim: Hashable) -> str:
    return repr(values[0] if len(set(values)) == 1 else (dim, list(values)))


def without_stale_scale(
    array: xr.DataArray, trace: Tracer = lambda _: Making.COPIED
) -> tuple[xr.DataArray, str]:
    """The array less any scale and offset that were read with other values, and a doubt."""
    if not (stale := _stale(array, trace)):
        return array, ""
    before, array = (scales_of(array), offsets_of(array)), without(array, stale)
    is_restated = array.coords.keys() & SCALE_COORDS or array.attrs.keys() & SCALE_ATTRS
    if is_restated or before == (scales_of(array), offsets_of(array)):
        return array, ""
    scale, offset = (_as_code(values, raster_dims(array).band) for values in before)
    return array, (
        "The values or their type have changed since they were read, so their scale and offset "
        "are dropped. If those still hold, state them, as in "
        f".assign_coords(band_scale={scale}, band_offset={offset})."
    )
