"""The one door for users' xarray objects: their metadata, made true of the values as they are."""

import enum
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bandmorph.io.metadata import history
from bandmorph.io.metadata.arrays import VALUE_ATTRS
from bandmorph.io.metadata.bands import (
    NODATA_ATTRS,
    SCALE_ATTRS,
    SCALE_COORDS,
    nodata_of,
    offsets_of,
    own_labels,
    scales_of,
    unplaced_attrs,
)
from bandmorph.io.metadata.crs import crs_in, stated_crs
from bandmorph.io.metadata.datasets import raster_variables, variable_of
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.grid import crs_name
from bandmorph.io.metadata.legends import LEGEND_ATTRS
from bandmorph.io.metadata.tags import unescaped
from bandmorph.io.metadata.validity import as_unsigned, split_validity

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class Making(enum.IntEnum):
    """How values came from those that were read."""

    COPIED = enum.auto()  # or it cannot be told
    MULTIPLIED = enum.auto()  # by a constant, which leaves 0 as it is
    COMPUTED = enum.auto()
    THRESHOLDED = enum.auto()


Tracer = Callable[[Any], Making]  # takes NumPy or Dask pixels


class Doubts(NamedTuple):
    """Sentences for a warning. Those on nodata are settled by a `nodata` option."""

    general: tuple[str, ...] = ()
    on_nodata: tuple[str, ...] = ()


def _without(array: xr.DataArray, names: Iterable[Hashable]) -> xr.DataArray:
    """The array without the attributes and coordinates of these names."""
    names = set(names)
    result = array.drop_vars(names & array.coords.keys()).copy(deep=False)
    result.attrs = {key: value for key, value in array.attrs.items() if key not in names}
    return result


def _as_flags(array: xr.DataArray) -> xr.DataArray:
    """Booleans, less all that they inherited. A legend that was read is text."""
    legends = [key for key in LEGEND_ATTRS if isinstance(array.attrs.get(key), str)]
    of_values = (*NODATA_ATTRS, *SCALE_ATTRS, *SCALE_COORDS, *VALUE_ATTRS, *legends)
    return _without(array, (*of_values, "band_nodata", "units", "band_units"))


def _with_own_tags(array: xr.DataArray) -> xr.DataArray:
    """rioxarray gives a file's tags as GDAL has them, and adds those of the first band."""
    if "rasterio_dtype" not in array.encoding:
        return array
    foreign = () if own_labels(array) == [1] else ("common_name", "wavelength", "fwhm")
    result = array.copy(deep=False)
    result.attrs = {unescaped(k): value for k, value in array.attrs.items() if k not in foreign}
    return result


def _unsigned(array: xr.DataArray) -> xr.DataArray:
    attrs, dtype = as_unsigned(array.attrs, array.dtype)
    if dtype == array.dtype:
        return array
    result = array.copy(deep=False, data=array.data.astype(dtype))
    result.attrs = attrs
    return result


def _stale_scaling(array: xr.DataArray, trace: Tracer) -> list[Hashable]:
    """The attributes and coordinates whose scale and offset were read with other values."""
    if history.is_as_opened(array):
        return []
    read_with: dict[Hashable, np.dtype] = {
        name: np.dtype(array.coords[name].attrs[history.PIXEL_TYPE])
        for name in SCALE_COORDS
        if name in array.coords and history.PIXEL_TYPE in array.coords[name].attrs
    }
    if (keys := array.attrs.keys() & SCALE_ATTRS) and history.was_opened_elsewhere(array):
        known = history.type_as_read(array)
        # It is integers that files pack, so floats of unknown past have most likely been unpacked.
        guess = np.dtype(int) if array.dtype.kind == "f" else array.dtype
        read_with |= dict.fromkeys(keys, guess if known is None else known)
    stale = [name for name, kind in read_with.items() if not history.is_alike(kind, array.dtype)]
    is_scaled = set(scales_of(array)) != {1} or any(offsets_of(array))
    if read_with and not stale and is_scaled and trace(array.data) == Making.THRESHOLDED:
        return list(read_with)
    return stale


def _nodata_doubt(array: xr.DataArray, trace: Tracer) -> str:
    values = {value for value in nodata_of(array) if value is not None and value == value}
    if not values or history.is_as_opened(array):
        return ""
    kind = history.type_as_read(array)
    is_retyped = kind is not None and not history.is_alike(kind, array.dtype)
    making = trace(array.data) if is_retyped or values & {0, 1} else Making.COPIED
    if making == Making.THRESHOLDED and values & {0, 1}:
        cause = "These values seem to be a threshold, but"
    elif is_retyped and Making.COMPUTED - (values != {0}) <= making < Making.THRESHOLDED:
        cause = f"These values were computed from {kind} pixels, but"
    else:
        return ""
    return (
        f"{cause} they still have the nodata value {min(values):g}, so pixels of that value count "
        "as missing. If they are not, pass nodata=None to the operator, or remove the attributes "
        "with .drop_attrs(deep=False)."
    )


def _reviewed_array(array: xr.DataArray, trace: Tracer) -> tuple[xr.DataArray, Doubts]:
    array, band = _with_own_tags(array), raster_dims(array).band
    if "valid" in array.coords and band in array["valid"].dims and array["valid"].ndim > 2:
        array = array.assign_coords(valid=array["valid"].variable.all([band]))
    if array.dtype.kind not in "iuf":
        return _as_flags(array) if array.dtype == bool else array, Doubts()
    array, rule, doubt = split_validity(_unsigned(array))
    general = [doubt and f"{doubt} To choose the valid pixels yourself, use the option valid."]
    if rule is not None:
        data = array.data
        flags = rule(data) if array.chunks is None else data.map_blocks(rule, dtype=bool)
        valid = xr.Variable(array.dims, flags)
        valid = valid if band is None else valid.all([band])
        array = array.assign_coords(
            valid=valid & (array["valid"].variable != 0) if "valid" in array.coords else valid
        )
    if stale := _stale_scaling(array, trace):
        before, array = (scales_of(array), offsets_of(array)), _without(array, stale)
        is_restated = array.coords.keys() & SCALE_COORDS or array.attrs.keys() & SCALE_ATTRS
        if before != (scales_of(array), offsets_of(array)) and not is_restated:
            general.append(
                "The values or their type have changed since they were read, so their scale and "
                "offset are dropped. If those still hold, state them, as in "
                f".assign_coords(band_scale={before[0][0]:g}, band_offset={before[1][0]:g})."
            )
    if lost := unplaced_attrs(array):
        general.append(
            f"The attributes {', '.join(lost)} list several bands, and the array no longer says "
            "which it holds, so they are dropped. Select bands without drop=True."
        )
        array = _without(array, lost)
    if on_nodata := _nodata_doubt(array, trace):
        array = array.copy(deep=False)
        if "_FillValue" in array.attrs:  # as if it were stated, so that it is doubted once
            array.attrs["_FillValue"] = np.asarray(array.attrs["_FillValue"]).tolist()
    return array, Doubts(tuple(filter(None, general)), (on_nodata,) if on_nodata else ())


def crs_doubt(attrs: dict[Hashable, Any], array: xr.DataArray) -> str:
    """A sentence, if the attributes of a dataset state another CRS than its variable has."""
    shared, own = crs_in(attrs), stated_crs(array)
    if not shared or not own or shared == own or crs_name(shared) == crs_name(own):
        return ""
    return (
        f"The dataset's attributes state the CRS {crs_name(shared)}, and its variables "
        f"{crs_name(own)}, which is the one used. Remove the wrong one."
    )


def reviewed(image: Labelled, trace: Tracer) -> tuple[Labelled, Doubts]:
    """The image as `read` would give it, less the metadata that its values have outgrown."""
    if isinstance(image, xr.DataArray):
        return _reviewed_array(image, trace)
    return _reviewed_dataset(image, trace)


def _reviewed_dataset(image: xr.Dataset, trace: Tracer) -> tuple[xr.Dataset, Doubts]:
    general: list[str] = []
    on_nodata: list[str] = []
    stale: set[Hashable] = set()
    for name in raster_variables(image):
        given = variable_of(image, name)
        array, doubts = _reviewed_array(given, trace)
        general += [*doubts.general, crs_doubt(image.attrs, given)]
        on_nodata += doubts.on_nodata
        stale |= given.coords.keys() - array.coords.keys()
        variable = array.variable.copy(deep=False)
        inherited = given.attrs.keys() - image[name].attrs.keys()
        variable.attrs = {key: kept for key, kept in array.attrs.items() if key not in inherited}
        image = image.assign({name: variable})
        if "valid" in array.coords:
            image = image.assign({"valid": array["valid"].variable})
            image = image if "valid" in given.coords else image.set_coords("valid")
    once = (tuple(dict.fromkeys(filter(None, each))) for each in (general, on_nodata))
    return image.drop_vars(stale), Doubts(*once)
