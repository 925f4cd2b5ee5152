"""Which dimension of a DataArray is which."""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from bandmorph.errors import InputError
from bandmorph.io.metadata.axis_units import geographic_role

_NAMES = {
    "y": "y lat latitude lats northing row rows line lines rlat yc ny ydim south_north "
    "number_of_lines scanline",
    "x": "x lon long longitude lons easting col cols column columns sample samples rlon xc nx "
    "xdim west_east pixels_per_line ground_pixel",
    "band": "band bands channel channels c variable wavelength wavelengths spectral rgb",
    "extra": "time t times date datetime valid_time year month day season step z level lev plev "
    "depth altitude member ensemble realization scene",
}
_ROLE_OF_NAME = {name: role for role, names in _NAMES.items() for name in names.split()}
_ROLE_OF_AXIS = {"Y": "y", "X": "x", "T": "extra", "Z": "extra"}
_ROLE_OF_STANDARD_NAME = {
    **dict.fromkeys(("latitude", "grid_latitude", "projection_y_coordinate"), "y"),
    **dict.fromkeys(("longitude", "grid_longitude", "projection_x_coordinate"), "x"),
    "projection_y_angular_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "time": "extra",
}


class RasterDims(NamedTuple):
    extra: tuple[Hashable, ...]
    band: Hashable | None
    y: Hashable
    x: Hashable


def axis_of(array: xr.DataArray, dim: Hashable) -> tuple[Hashable, xr.Variable | None]:
    """A dimension's own coordinate or else a latitude or longitude along it, with its name."""
    variables = array.coords.variables
    along = (k for k, v in variables.items() if v.dims == (dim,) and geographic_role(k, v.attrs))
    name = dim if dim in variables else next(along, dim)
    return name, variables.get(name)


def geolocation_of(array: xr.DataArray) -> dict[str, Hashable]:
    """The names of the coordinates that give each pixel a latitude ("y") and longitude ("x")."""
    variables = array.coords.variables.items()
    return {role: k for k, v in variables if v.ndim >= 2 and (role := geographic_role(k, v.attrs))}


def is_band_name(name: Hashable) -> bool:
    word = str(name).lower()
    return _ROLE_OF_NAME.get(word) == "band" or word.startswith("wavelength_")


def _own_role(array: xr.DataArray, dim: Hashable) -> str | None:
    if role := "band" if is_band_name(dim) else _ROLE_OF_NAME.get(str(dim).lower()):
        return role
    name, coordinate = axis_of(array, dim)
    if coordinate is None:
        return None
    is_time = coordinate.dtype.kind in "mM" or str(coordinate.dtype).startswith("period")
    if is_time or " since " in str(coordinate.attrs.get("units")) or "positive" in coordinate.attrs:
        return "extra"
    return (
        _ROLE_OF_AXIS.get(str(coordinate.attrs.get("axis")).upper())
        or _ROLE_OF_STANDARD_NAME.get(str(coordinate.attrs.get("standard_name")))
        or geographic_role(name, coordinate.attrs)
    )


def roles_of(array: xr.DataArray) -> dict[Hashable, str | None]:
    """For each dimension "y", "x", "band" or "extra", if its name or a coordinate tells."""
    roles = {dim: _own_role(array, dim) for dim in array.dims}
    if {"y", "x"} <= set(roles.values()):
        return roles
    spatial = array.attrs.get("spatial:dimensions")
    if not isinstance(spatial, list | tuple) or not set(spatial[-2:]) <= roles.keys():
        name = next(iter(geolocation_of(array).values()), None)
        spatial = () if name is None else array.coords[name].dims
        spatial = [dim for dim in spatial if len(spatial) == 2 or roles[dim] != "extra"]
    if len(spatial) < 2:
        return roles
    y, x = spatial[-2:]
    if roles[y] == "x" or roles[x] == "y":
        y, x = x, y
    return roles | {y: "y", x: "x"}


def raster_dims(array: xr.DataArray) -> RasterDims:
    """The extra dimensions, the band dimension (or None), and the y and x dimensions.

    Dimensions that nothing identifies are taken in the order band, y, x.
    """
    found: dict[str | None, list[Hashable]] = {role: [] for role in (*_NAMES, None)}
    for dim, known in roles_of(array).items():
        found[known].append(dim)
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
    if band is not None and not array.sizes[band]:
        raise InputError(
            "The image has no bands. xarray pairs bands by their labels, so scene.where(mask) has "
            "none left if the mask is a band with another label. Take that label off first, as "
            'in scene.where(mask.squeeze("band", drop=True)).'
        )
    return RasterDims(tuple(dim for dim in array.dims if dim not in (band, y, x)), band, y, x)
