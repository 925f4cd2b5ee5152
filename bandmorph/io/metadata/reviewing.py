"""The one door for users' xarray objects: their metadata, made true of the values as they are."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bandmorph.io.metadata import history
from bandmorph.io.metadata.arrays import VALUE_ATTRS, without
from bandmorph.io.metadata.bands import (
    NODATA_ATTRS,
    SCALE_ATTRS,
    SCALE_COORDS,
    nodata_of,
    own_labels,
    unplaced_attrs,
)
from bandmorph.io.metadata.crs import crs_in, stated_crs
from bandmorph.io.metadata.datasets import raster_variables, variable_of, with_split_bands
from bandmorph.io.metadata.dimensions import raster_dims
from bandmorph.io.metadata.grid import crs_name
from bandmorph.io.metadata.history import Making, Tracer
from bandmorph.io.metadata.legends import LEGEND_ATTRS, is_labels
from bandmorph.io.metadata.scaling import without_stale_scale
from bandmorph.io.metadata.tags import unescaped
from bandmorph.io.metadata.validity import RANGE_IGNORED, as_unsigned, split_validity

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class Doubts(NamedTuple):
    """Sentences for a warning. Those on nodata are settled by a `nodata` option."""

    general: tuple[str, ...] = ()
    on_nodata: tuple[str, ...] = ()


def _as_flags(array: xr.DataArray) -> xr.DataArray:
    """Booleans, less all that they inherited. A legend that was read is text."""

    def is_inherited(legend: object) -> bool:
        has_more = isinstance(legend, Mapping) and not legend.keys() <= {0, 1, "0", "1", 255}
        return has_more or isinstance(legend, str)

    legends = [key for key in LEGEND_ATTRS if is_inherited(array.attrs.get(key))]
    of_values = (*NODATA_ATTRS, *SCALE_ATTRS, *SCALE_COORDS, *VALUE_ATTRS, *legends)
    return without(array, (*of_values, "band_nodata", "units", "band_units"))


def _with_own_tags(array: xr.DataArray) -> xr.DataArray:
    """rioxarray gives a file's tags as GDAL has them, and adds those of the first band."""
    if "rasterio_dtype" not in array.encoding:
        return array
    foreign = () if own_labels(array) == [1] else ("common_name", "wavelength", "fwhm")
    result = array.copy(deep=False)
    result.attrs = {unescaped(k): value for k, value in array.attrs.items() if k not in foreign}
    return result


def _with_true_encoding(array: xr.DataArray, trace: Tracer) -> xr.DataArray:
    """Arithmetic drops the encoding, but not if it is done in place."""
    if not history.is_as_opened(array) or not (
        trace(array.data) > Making.COPIED if array.chunks else history.were_unpacked(array)
    ):
        return array
    result = array.copy(deep=False)
    result.encoding = {k: v for k, v in array.encoding.items() if k in ("grid_mapping", "source")}
    return result


def _unsigned(array: xr.DataArray) -> xr.DataArray:
    attrs, dtype = as_unsigned(array.attrs, array.dtype)
    if dtype == array.dtype:
        return array
    result = array.copy(deep=False, data=array.data.astype(dtype))
    result.attrs = attrs
    return result


def _nodata_doubt(array: xr.DataArray, trace: Tracer) -> str:
    values = {value for value in nodata_of(array) if value is not None and value == value}
    if not values or history.is_as_opened(array) or (values == {0} and is_labels(array)):
        return ""
    kind = history.type_as_read(array)
    is_retyped = kind is not None and not history.has_type(array, kind)
    making = trace(array.data) if is_retyped or array.chunks or values & {0, 1} else Making.COPIED
    is_retyped |= kind is not None and making == Making.ROUNDED
    least_change = Making.COMPUTED if values == {0} else Making.MULTIPLIED  # 0 outlasts a product
    if making == Making.THRESHOLDED and values & {0, 1}:
        cause = "These values seem to be a threshold, but"
    elif is_retyped and least_change <= making < Making.THRESHOLDED:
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
    array, rule, doubt = split_validity(_unsigned(_with_true_encoding(array, trace)))
    if rule is not None and array.chunks is None:
        values = history.sample_of(array.data)
        if not history.are_few(values) and not rule(values).any():  # so changed in place
            rule, doubt = None, RANGE_IGNORED
    general = [doubt and f"{doubt} To choose the valid pixels yourself, use the option valid."]
    if rule is not None:
        data = array.data
        flags = rule(data) if array.chunks is None else data.map_blocks(rule, dtype=bool)
        valid = xr.Variable(array.dims, flags)
        valid = valid if band is None else valid.all([band])
        array = array.assign_coords(
            valid=valid & (array["valid"].variable != 0) if "valid" in array.coords else valid
        )
    array, doubt = without_stale_scale(array, trace)
    general.append(doubt)
    inherited = [key for key in LEGEND_ATTRS if isinstance(array.attrs.get(key), str)]
    if inherited and array.chunks and trace(array.data) == Making.THRESHOLDED:
        general.append(
            "These values are a threshold, so the colours and class names that were read are "
            "dropped. State new ones as dictionaries, in the attributes colormap and class_names."
        )
        array = without(array, inherited)
    if lost := unplaced_attrs(array):
        general.append(
            f"The attributes {', '.join(lost)} list several bands, and the array no longer says "
            "which it holds, so they are dropped. Select bands without drop=True."
        )
        array = without(array, lost)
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
    image, doubt = with_split_bands(image)
    general = [doubt]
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
