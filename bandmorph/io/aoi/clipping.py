"""A raster, cut down to an area of interest."""

from dataclasses import replace

import numpy as np
from rasterio.transform import Affine

from bandmorph.errors import InputError, OutsideAoiError
from bandmorph.io.aoi.inside import Inside
from bandmorph.io.aoi.loading import Aoi
from bandmorph.io.aoi.projection import projected
from bandmorph.io.aoi.rings import Rings
from bandmorph.io.metadata.grid import is_rotated
from bandmorph.io.raster import Raster, Window, crop, require_transform, window_around
from bandmorph.io.sources import derived
from bandmorph.io.sources.base import length, overlap


def clip(raster: Raster, aoi: Aoi, within: Window | None = None) -> Raster:
    """Crop to the polygons that reach the raster, and mark the pixels outside them invalid."""
    grid, transform = raster.grid, require_transform(raster, "--aoi")
    if not grid.crs:
        raise InputError(
            f"{raster.title} has no CRS, so an area of interest has no place on it. Give it one, "
            "or crop it with --bounds."
        )
    rings = projected(aoi, grid)
    rings = rings.at(_in_pixels(rings.points, transform))
    rings = rings.meeting(np.zeros(2), np.array(grid.shape[::-1]))
    if not rings.sizes.size:
        raise _miss(raster, aoi, None)
    rows, cols = window_around(rings.points, grid.shape)
    if within is not None:
        rows, cols = overlap(rows, within[0]), overlap(cols, within[1])
    inside = Inside(rings, _signed_areas(rings) * transform.determinant < 0, grid.shape)
    if length(cols) <= 0 or not inside.holds_any(rows, cols):
        raise _miss(raster, aoi, within)
    valid = derived.all_valid(raster.planes.get("valid"), inside)
    marked = replace(
        raster,
        planes=raster.planes | {"valid": valid},
        documents=raster.documents + aoi.locations,
    )
    return crop(marked, (rows, cols))


def _in_pixels(points: np.ndarray, t: Affine) -> np.ndarray:
    """Rounded as in GDAL, so that a centre on an edge falls on the same side."""
    if is_rotated(t):
        return np.column_stack(~t @ tuple(points.T))
    return points * (1 / t.a, 1 / t.e) - (t.c / t.a, t.f / t.e)


def _signed_areas(rings: Rings) -> np.ndarray:
    return rings.by_ring(np.add, (rings.points[:, 0] + rings.steps[:, 0] / 2) * rings.steps[:, 1])


def _miss(raster: Raster, aoi: Aoi, within: Window | None) -> OutsideAoiError:
    return OutsideAoiError(
        f"{aoi.title} misses {raster.title} ({raster.grid}): it holds the centre of no pixel"
        f"{' within the bounds' if within else ''}. Check its place and its CRS."
    )
