"""Polygons in the CRS of a scene.

As in GDAL, vertices are projected and joined by straight lines. But a projection holds only near
its scene: on the far side of the Earth it fails, or tears a polygon into one that covers the map.
So polygons pass through longitude and latitude, where all that is far is drawn in or dropped.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from bandmorph.errors import InputError
from bandmorph.io.aoi.loading import Aoi
from bandmorph.io.aoi.rings import Rings, joined
from bandmorph.io.metadata.grid import Grid

if TYPE_CHECKING:
    import pyproj

# All in degrees.
_TURN = 360
_POLE = 90 - 1e-7  # Mercator has no place for the pole itself.
_FARTHEST_EAST = 4 * _TURN  # or west. Each turn takes a copy of the polygons.
_LONG_EDGE, _PIECE = 5, 0.05  # A longer edge is cut into pieces, to follow its own CRS.
_MARGIN = _LONG_EDGE + 1  # So no edge that starts beyond the margin reaches the scene.

_METRES_IN_A_DEGREE = 111_320
_MOST_PIECES = 10**6  # Beyond that many, they get longer.
_SAMPLES = 65  # along each side of a scene


def projected(aoi: Aoi, grid: Grid) -> Rings:
    """The polygons near a grid that has a CRS and a transform, in that CRS."""
    import pyproj

    crs = pyproj.CRS.from_user_input(grid.crs).to_2d()
    if not crs.is_geographic and crs.equals(aoi.crs, ignore_axis_order=True):
        return aoi.rings
    try:
        globe = _globe_of(crs)
        rings = _on_the_globe(aoi, globe)
        places = _transformed(_samples(grid), crs, globe)
        places = places[np.isfinite(places).all(axis=1)]
        if not places.size:
            return rings.only(np.zeros(rings.sizes.size, bool))
        near = _drawn_in(rings, *_surroundings(places))
        points = _transformed(near.points, globe, crs)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{aoi.title} cannot be brought from {aoi.crs.name} to the raster's CRS, {crs.name}. "
            "Give it in that CRS."
        ) from None
    is_placed = np.isfinite(points).all(axis=1)
    is_whole, (low, high) = near.by_ring(np.logical_and, is_placed), near.boxes
    is_around = ((low < places[len(places) // 2]) & (high > places[len(places) // 2])).all(axis=1)
    if (~is_whole & (is_around | near.by_ring(np.logical_or, is_placed))).any():
        raise InputError(
            f"{aoi.title} crosses the edge of what the raster's CRS can show. Clip it to the "
            "part that the raster sees."
        )
    return near.at(points).only(is_whole)


def _is_globe(crs: pyproj.CRS) -> bool:
    return crs.is_geographic and not crs.is_derived  # as a rotated pole is


def _globe_of(crs: pyproj.CRS) -> pyproj.CRS:
    """The longitudes and latitudes of a CRS. One that states its way to WGS 84 would lose it."""
    import pyproj

    own = crs if _is_globe(crs) else None if crs.is_bound else crs.geodetic_crs
    return own if own is not None and _is_globe(own) else pyproj.CRS.from_epsg(4326)


def _transformed(points: np.ndarray, old: pyproj.CRS, new: pyproj.CRS) -> np.ndarray:
    """Infinite where there is no such place. A longitude of 181° does not become -179°."""
    import pyproj

    if old.equals(new, ignore_axis_order=True):
        return points
    transformer = pyproj.Transformer.from_crs(old, new, always_xy=True, force_over=True)
    x, y = transformer.transform(*points.T)
    if _is_globe(old) and _is_globe(new):
        x = x + _turns(points[:, 0] - x)
    return np.column_stack([x, y])


def _turns(degrees: np.ndarray) -> np.ndarray:
    """The nearest whole turns, in degrees."""
    return _TURN * np.rint(np.nan_to_num(degrees, posinf=0, neginf=0) / _TURN)


def _on_the_globe(aoi: Aoi, globe: pyproj.CRS) -> Rings:
    """The rings in longitudes that run on across the antimeridian, and latitudes."""
    rings, crs = aoi.rings, aoi.crs
    if _is_globe(crs):
        low, high = rings.boxes
        # An edge from 179° to -179° goes the short way, unless it bounds most of the world.
        span, is_tall = np.abs(rings.steps[:, 0]), rings.by_point((high - low)[:, 1] > 90)
        rings = _unwrapped(aoi, rings, (span > 270) & (span < _TURN) & ~is_tall)
        rings = rings.at(rings.points.clip((-np.inf, -90), (np.inf, 90)))
    unit = crs.axis_info[0].unit_conversion_factor / _METRES_IN_A_DEGREE
    rings = _with_short_edges(rings, 1 if crs.is_geographic else unit)
    rings = rings.at(_transformed(rings.points, crs, globe))
    if not np.isfinite(rings.points).all():
        raise InputError(f"{aoi.title} has points that are not on the Earth. Check its CRS.")
    rings = rings if _is_globe(crs) else _unwrapped(aoi, rings, np.True_)
    if np.abs(rings.points[:, 0]).max() > _FARTHEST_EAST:
        raise InputError(f"{aoi.title} goes round the Earth again and again. Check its CRS.")
    return rings


def _with_short_edges(rings: Rings, degrees_in_a_unit: float) -> Rings:
    lengths = (np.abs(rings.steps).max(axis=1) * degrees_in_a_unit).clip(max=_TURN)
    is_long = lengths > _LONG_EDGE
    piece = np.clip(lengths[is_long].sum() / _MOST_PIECES, _PIECE, _LONG_EDGE)
    return rings.divided(np.where(is_long, np.ceil(lengths / piece), 1).astype(np.intp))


def _unwrapped(aoi: Aoi, rings: Rings, goes_the_short_way: np.ndarray | np.bool_) -> Rings:
    """Without jumps in longitude along these edges, and with each hole beside its shell."""
    jumps = _turns(rings.steps[:, 0]) * goes_the_short_way
    passed = np.cumsum(jumps) - jumps
    rings = _shifted(rings, rings.by_point(passed[rings.starts]) - passed)
    circling = np.flatnonzero(rings.by_ring(np.add, jumps))
    if (np.bincount(rings.polygons)[rings.polygons[circling]] > 1).any():
        raise InputError(
            f"{aoi.title} has a polygon with holes around a pole. Give it in the raster's CRS."
        )
    rings = _closed_at_the_poles(rings, circling)
    middles = np.add(*rings.boxes)[:, 0] / 2
    shells = np.searchsorted(rings.polygons, rings.polygons)
    return _shifted(rings, rings.by_point(_turns(middles[shells] - middles)))


def _shifted(rings: Rings, east: np.ndarray | float) -> Rings:
    return rings.at(np.column_stack([rings.points[:, 0] + east, rings.points[:, 1]]))


def _closed_at_the_poles(rings: Rings, circling: np.ndarray) -> Rings:
    """A ring around a pole ends a turn away from its start. It returns by way of that pole."""
    starts, ends = rings.starts, rings.ends
    points, sizes = rings.points, rings.sizes.copy()
    for ring in circling[::-1]:
        first, last = points[starts[ring]], points[ends[ring]]
        pole = math.copysign(90, points[starts[ring] : ends[ring], 1].mean())
        corners = np.array([last, (last[0], pole), (first[0], pole), first])
        way = np.linspace(corners[:-1], corners[1:], _TURN, axis=1).reshape(-1, 2)
        points = np.insert(points, ends[ring] + 1, way, axis=0)
        sizes[ring] += len(way)
    return Rings(points, sizes, rings.polygons)


def _samples(grid: Grid) -> np.ndarray:
    assert grid.transform is not None
    rows, cols = np.meshgrid(*(np.linspace(0, size, _SAMPLES) for size in grid.shape))
    return np.column_stack(grid.transform @ (cols.ravel(), rows.ravel()))


def _surroundings(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box of longitudes and latitudes, with a margin around these places."""
    middle = places[len(places) // 2, 0]
    east = places[:, 0] - middle - _turns(places[:, 0] - middle)
    south, north = (
        max(places[:, 1].min() - _MARGIN, -_POLE),
        min(places[:, 1].max() + _MARGIN, _POLE),
    )
    margin, most = _MARGIN / math.cos(math.radians(max(-south, north))), _TURN / 2 + _MARGIN
    left, right = max(east.min() - margin, -most), min(east.max() + margin, most)
    return np.array([middle + left, south]), np.array([middle + right, north])


def _drawn_in(rings: Rings, low: np.ndarray, high: np.ndarray) -> Rings:
    """The rings at every turn that meets a box, with their points beyond it moved to its edge."""
    longitudes = rings.points[:, 0]
    first = math.floor((low[0] - longitudes.max()) / _TURN)
    last = math.ceil((high[0] - longitudes.min()) / _TURN)
    near = joined([_shifted(rings, n * _TURN).meeting(low, high) for n in range(first, last + 1)])
    return near.at(near.points.clip(low, high))
