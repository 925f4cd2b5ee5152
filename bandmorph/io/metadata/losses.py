"""Sentences for a warning, where a raster's place on Earth cannot be kept or is not certain."""

from collections.abc import Iterator

import xarray as xr

from bandmorph.io.metadata.crs import CRS_ATTRS, mapping_names, mapping_of, named_mappings
from bandmorph.io.metadata.dimensions import axis_of, geolocation_of, raster_dims
from bandmorph.io.metadata.georeferencing import (
    grid_of,
    stackstac_readings,
    stored_shape,
    stored_transform,
    unit_size,
)
from bandmorph.io.metadata.grid import Grid
from bandmorph.io.metadata.history import has_bare_coordinates

_STATE_CRS = "State the CRS with rioxarray's .rio.write_crs()."


def _crs_doubts(array: xr.DataArray) -> Iterator[str]:
    mapping = mapping_of(array)
    stated = [mapping.get(key) for key in ("grid_mapping_name", "crs_wkt", "spatial_ref")]
    stated += [array.attrs.get(key) for key in CRS_ATTRS]
    if (named := named_mappings(array)) and named[0] not in (*mapping_names(array), *array.coords):
        yield (
            f"The raster names the grid mapping {named[0]!r} and does not carry it, so it has no "
            f'CRS. In xarray, open it with decode_coords="all". Or else: {_STATE_CRS}'
        )
    elif text := next(filter(None, (str(each) for each in stated if each is not None)), ""):
        yield f"The raster's CRS, {text[:80]!r}, is not understood, so it has none. {_STATE_CRS}"
    elif has_bare_coordinates(array):
        yield (
            "The raster's coordinate spatial_ref has lost its attributes, as after xr.where, so it "
            f"has no CRS. Use the method .where instead. Or else: {_STATE_CRS}"
        )


def _axis_doubts(array: xr.DataArray, grid: Grid) -> Iterator[str]:
    _, _, y, x = raster_dims(array)
    stored = stored_transform(array)
    for dim, origin, step in ((y, "f", "e"), (x, "c", "a")):
        _, axis = axis_of(array, dim)
        if axis is None or axis.dtype.kind not in "iuf":
            continue
        if unit_size(units := axis.attrs.get("units"), grid.crs) is None:
            yield (
                f"The coordinates are in {units!r}, which is no unit of their CRS, and are taken "
                "as they are. Correct the attribute units, or the CRS."
            )
        if "spec" in array.attrs and stored and axis.size > 1:
            first, second = (axis.values[:2] - getattr(stored, origin)) / getattr(stored, step)
            if len(stackstac_readings(first, second - first)) > 1:
                yield (
                    "This stackstac array has other pixels than it was loaded with, and its "
                    "labels leave its place open by half an old pixel; the likelier is taken. To "
                    'settle it, load it with xy_coords="center" and delete the attribute spec.'
                )


def _may_have_moved(array: xr.DataArray, grid: Grid) -> bool:
    """Whether a crop is possible, or likely, that nothing in the array would tell of."""
    if all(axis_of(array, dim)[1] is not None for dim in raster_dims(array)[2:]):
        return False
    if grid.gcps and not grid.transform:
        return any(gcp.row > grid.shape[0] or gcp.col > grid.shape[1] for gcp in grid.gcps)
    stated = array.attrs.keys() & {"spatial:transform", "spatial:bbox", "proj:transform"}
    return bool(stated and grid.transform) and stored_shape(array) is None


def place_doubts(array: xr.DataArray, is_whole: bool = False) -> list[str]:
    """All that the array states of its place and `grid_of` cannot make sure of."""
    grid = grid_of(array)
    doubts = [*(() if grid.crs else _crs_doubts(array)), *_axis_doubts(array, grid)]
    is_placed = grid.transform or grid.gcps or grid.rpcs or grid.axes or geolocation_of(array)
    stored = stored_transform(array)
    if not is_placed and stored and not stored.is_identity:
        doubts.append(
            "The raster was cut since its transform was stated, and has no coordinates that tell "
            "where, so it has no place. Open it with bandmorph.read, and cut that."
        )
    if not is_whole and _may_have_moved(array, grid):
        doubts.append(
            "The raster has no coordinates, so if it was cut since it was opened, its place is "
            "still that of the whole. Open it with bandmorph.read, and cut that."
        )
    if not is_placed and hasattr(array.attrs.get("area"), "get_lonlats") and not stored:
        doubts.append("The raster is a swath with no coordinates. Resample it to a grid first.")
    return list(dict.fromkeys(doubts))


def is_placed_by_arrays(array: xr.DataArray) -> bool:
    """Whether only a latitude and longitude for each pixel tell where the raster is."""
    grid = grid_of(array)
    return bool(geolocation_of(array)) and not ((grid.crs and grid.transform) or grid.gcps)
