"""Telling NetCDF from plain HDF5 by content, since either goes by many extensions."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from bandmorph._extras import require
from bandmorph.errors import warn_of
from bandmorph.io.formats import netcdf3
from bandmorph.io.formats.gdal import open_gdal
from bandmorph.io.raster import Raster, Selection

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

HEAD_BYTES = 2**20

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (0, *(512 << power for power in range(11)))  # After a user's block, if any.
# HDF5 keeps the names of attributes as plain text, mostly near the start.
_WRITTEN_AS_NETCDF = re.compile(rb"_NCProperties|_Netcdf4Dimid|_nc3_strict")
_CF_ATTRIBUTES = re.compile(rb"grid_mapping|standard_name|degrees_north")


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5, start) for start in _HDF5_STARTS)


def looks_like_netcdf(head: bytes) -> bool:
    """Whether the first bytes of a file show it to be NetCDF. HDF5 may show that only later."""
    if head.startswith(netcdf3.SIGNATURES):
        return True
    return is_hdf5(head) and bool(_WRITTEN_AS_NETCDF.search(head) or _CF_ATTRIBUTES.search(head))


def may_be_netcdf(head: bytes) -> bool:
    return looks_like_netcdf(head) or (is_hdf5(head) and len(head) >= HEAD_BYTES)


def is_netcdf(location: str, head: bytes) -> bool:
    """Whether a file that may be NetCDF is so. Raises MissingExtraError if that cannot be told."""
    netcdf = require("netCDF4", "netcdf", "Reading NetCDF")
    if head.startswith(netcdf3.SIGNATURES):
        return True
    try:
        # Its warnings are of types in plain HDF5 that NetCDF lacks.
        with (
            NETCDF4_PYTHON_LOCK,
            warnings.catch_warnings(action="ignore"),
            netcdf.Dataset(location) as root,
        ):
            rasters = _rasters(root)
            if any("grid_mapping" in raster.ncattrs() for raster in rasters):
                return True
            if "HDFEOS INFORMATION" in root.groups:  # GDAL knows where its grids lie.
                return False
            return bool(_WRITTEN_AS_NETCDF.search(head)) or any(map(_has_cf_axes, rasters))
    except (OSError, RuntimeError, AttributeError):
        return False  # Not all HDF5 opens as NetCDF.


def _rasters(group: Dataset) -> list[Variable]:
    own = [variable for variable in group.variables.values() if variable.ndim >= 2]
    return own + [raster for child in group.groups.values() for raster in _rasters(child)]


def _has_cf_axes(raster: Variable) -> bool:
    axes = [dim.group().variables.get(dim.name) for dim in raster.get_dims()]
    described = [
        axis
        for axis in axes
        if axis is not None and {"units", "standard_name", "axis"} & set(axis.ncattrs())
    ]
    return len(described) >= 2


def open_unexamined(
    location: str, bands: Selection, variables: Sequence[str] | None, remedy: str
) -> Raster:
    """Open through GDAL what may be NetCDF, and say so if that leaves it without a place."""
    raster = open_gdal(location, bands, variables)
    if raster.grid.crs is None:
        warn_of(
            [
                f"GDAL finds no CRS in {raster.title}. If it is NetCDF, its place and other CF "
                f"metadata may be lost. {remedy}"
            ]
        )
    return raster
