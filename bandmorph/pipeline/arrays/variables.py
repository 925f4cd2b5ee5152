"""The bands of a result, as the variables of the Dataset that it was made from."""

from collections.abc import Hashable, Iterator

import xarray as xr

from bandmorph.io import metadata
from bandmorph.io.metadata.arrays import STORAGE_ATTRS, VALUE_ATTRS
from bandmorph.io.metadata.bands import BAND_ATTRS, BAND_COORDS, SCALE_ATTRS, SCALE_COORDS
from bandmorph.io.metadata.history import fill_value


def _band_dim(dataset: xr.Dataset, name: Hashable) -> Hashable | None:
    return metadata.raster_dims(metadata.variable_of(dataset, name)).band


def _shares(dataset: xr.Dataset, bands: xr.DataArray) -> Iterator[tuple[Hashable, xr.DataArray]]:
    """Each raster variable, and the bands that stand for it."""
    first = 0
    for name in metadata.raster_variables(dataset):
        count = dataset[name].sizes.get(_band_dim(dataset, name), 1)
        yield name, bands.isel(band=slice(first, first + count))
        first += count


def _undescribed(dataset: xr.Dataset) -> xr.Dataset:
    """Less what it says of its values beside its variables, such as their scales or a legend."""
    result = dataset.drop_vars(BAND_COORDS, errors="ignore")
    stale = {*BAND_ATTRS, *STORAGE_ATTRS, *VALUE_ATTRS}
    result.attrs = {key: value for key, value in dataset.attrs.items() if key not in stale}
    return result


def _variable(bands: xr.DataArray, position: int) -> xr.Variable:
    """One band, with its nodata, scale, offset and units as CF attributes."""
    variable = bands.variable.isel(band=position).copy(deep=False)
    scale, offset = metadata.scales_of(bands)[position], metadata.offsets_of(bands)[position]
    if (scale, offset) != (1, 0):
        variable.attrs |= {"scale_factor": scale, "add_offset": offset}
    if (nodata := metadata.nodata_of(bands)[position]) is not None:
        variable.attrs |= {"_FillValue": fill_value(nodata, bands.dtype), "nodata": nodata}
    if units := metadata.units_of(bands)[position]:
        variable.attrs["units"] = units
    return variable


def refilled(dataset: xr.Dataset, bands: xr.DataArray) -> xr.Dataset:
    """The same variables, with new pixels."""
    result = dataset.copy(deep=False)
    for name, own in _shares(dataset, bands):
        old, band = dataset[name].variable, _band_dim(dataset, name)
        part = own.variable.isel(band=0) if band is None else own.variable
        dims = ["band" if dim == band else dim for dim in old.dims]
        result[name] = old.copy(deep=False, data=part.transpose(*dims).data)
    return result


def redescribed(dataset: xr.Dataset, bands: xr.DataArray) -> xr.Dataset:
    """The same variables, with the pixels and the metadata of the bands."""
    result = _undescribed(refilled(dataset, bands))
    for name, own in _shares(dataset, bands):
        attrs = _variable(own, 0).attrs
        if len({*zip(metadata.scales_of(own), metadata.offsets_of(own), strict=True)}) > 1:
            attrs = {key: value for key, value in attrs.items() if key not in SCALE_ATTRS}
            for key in SCALE_COORDS:
                result.coords[key] = _band_dim(dataset, name), own[key].data, own[key].attrs
        result[name].attrs, result[name].encoding = attrs, {}
    return result


def replaced(dataset: xr.Dataset, bands: xr.DataArray) -> xr.Dataset:
    """A new variable for each band, in place of the rasters."""
    rasters = metadata.raster_variables(dataset)
    result = _undescribed(dataset.drop_vars(rasters))
    old_labels = {_band_dim(dataset, name) or "band" for name in rasters}
    in_use = {dim for variable in result.data_vars.values() for dim in variable.dims}
    result = result.drop_vars(old_labels - in_use, errors="ignore")
    names = metadata.band_names(bands) or [f"band_{n + 1}" for n in range(bands.sizes["band"])]
    for position, name in enumerate(names):
        result[name] = _variable(bands, position)
        result[name].attrs["long_name"] = name  # so that it keeps the name as a DataArray
    return result
