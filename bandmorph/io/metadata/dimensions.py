"""Which dimension of a DataArray is which."""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from bandmorph.errors import InputError

_NAMES = {
    "y": "y lat latitude lats northing row rows line lines rlat yc ny ydim south_north",
    "x": "x lon long longitude lons easting col cols column columns sample samples rlon xc nx "
    "xdim west_east",
    "band": "band bands channel channels c variable wavelength wavelengths spectral rgb",
    "extra": "time t times date datetime valid_time year month day season step z level lev plev "
    "depth altitude member ensemble realization scene",
}
_ROLE_OF_NAME = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLE_OF_AXIS = {"Y": "y", "X": "x", "T": "extra", "Z": "extra"}
_ROLE_OF_STANDARD_NAME = {
    **dict.fromkeys(("latitude", "grid_latitude", "projection_y_coordinate"), "y"),
    **dict.fromkeys(("longitude", "grid_longitude", "projection_x_coordinate"), "x"),
    "time": "extra",
}
_ROLE_OF_UNITS = {"degrees_north": "y", "degrees_east": "x"}


class RasterDims(NamedTuple):
    extra: tuple[Hashable, ...]
    band: Hashable | None
    y: Hashable
    x: Hashable


def role_of(array: xr.DataArray, dim: Hashable) -> str | None:
    """One of "y", "x", "band" and "extra", if the dimension's name or coordinate tells."""
    if role := _ROLE_OF_NAME.get(str(dim).lower()):
        return role
    if dim not in array.coords:
        return None
    coordinate = array.coords[dim].variable
    units = str(coordinate.attrs.get("units"))
    if coordinate.dtype.kind in "mM" or " since " in units or "positive" in coordinate.attrs:
        return "extra"
    return (
        _ROLE_OF_AXIS.get(str(coordinate.attrs.get("axis")).upper())
        or _ROLE_OF_STANDARD_NAME.get(str(coordinate.attrs.get("standard_name")))
        or _ROLE_OF_UNITS.get(units)
    )


def raster_dims(array: xr.DataArray) -> RasterDims:
    """The extra dimensions, the band dimension (or None), and the y and x dimensions.

    Dimensions that nothing identifies are taken in the order band, y, x.
    """
    found: dict[str | None, list[Hashable]] = {role: [] for role in (*_NAMES, None)}
    for dim in array.dims:
        found[role_of(array, dim)].append(dim)
    unknown = found[None]
    for role in ("x", "y"):
        if not found[role] and unknown:
            found[role].append(unknown.pop())
    if not found["band"]:
        found["band"] = [dim for dim in unknown if array.sizes[dim] > 1] or unknown[-1:]
    if len(found["y"]) != 1 or len(found["x"]) != 1 or len(found["band"]) > 1:
        raise InputError(
            f"Cannot tell which of the dimensions {tuple(array.dims)} are the rows, columns and "
            'bands of a raster. Rename them to "y", "x" and "band", as in '
            'array.rename(wavelength="band").'
        )
    band, y, x = next(iter(found["band"]), None), found["y"][0], found["x"][0]
    return RasterDims(tuple(dim for dim in array.dims if dim not in (band, y, x)), band, y, x)
