"""Polygons, lines and points of any CRS, traced over a view."""

import contextlib
import functools
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from bandmorph.errors import InputError
from bandmorph.plot import vector_files
from bandmorph.plot.tracing import Outlines, Tracing
from bandmorph.plot.views import View

_MARGIN = 0.05  # of the view, so that no cut shows as an outline
_PIECES = 64  # of a line across the view, which another projection bends


class _Projection:
    """From the coordinates of some geometries to the dots of a tracing."""

    def __init__(self, view: View, tracing: Tracing, crs: Any) -> None:
        self._from_map, self._transformer = tracing.from_map, None
        left, bottom, right, top = view.bounds
        margin = _MARGIN * max(right - left, top - bottom)
        box = left - margin, bottom - margin, right + margin, top + margin
        if crs is not None and view.crs and view.transform is not None:
            try:
                self._transformer = pyproj.Transformer.from_crs(crs, view.crs, always_xy=True)
            except pyproj.exceptions.ProjError as error:
                raise InputError(
                    f"The outlines cannot be brought to the image's CRS: {error}. Set theirs right."
                ) from None
            box = self._transformer.transform_bounds(*box, direction="INVERSE")
        left, bottom, right, top = box
        self.piece = (top - bottom) / _PIECES
        if left > right:  # across the antimeridian
            left, right = -181, 181
        # A view of the whole Earth's disk has corners that are nowhere.
        self.box = (left, bottom, right, top) if np.isfinite(box).all() else None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(n, 2) coordinates as (2, n) columns and rows."""
        xs, ys = self._transformer.transform(*points.T) if self._transformer else points.T
        with np.errstate(invalid="ignore"):
            return np.array(self._from_map @ (np.asarray(xs), np.asarray(ys)))


def _meet(boxes: np.ndarray, box: tuple[float, ...]) -> np.ndarray:
    return np.asarray(((boxes[:, :2] <= box[2:]) & (boxes[:, 2:] >= box[:2])).all(axis=1))


def _single(shapes: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Geometries of one part each, in a new array, and the owner of each."""
    import shapely

    several = shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT
    if not several.any():
        return shapes.copy(), owners
    parts, whole = shapely.get_parts(shapes[several], return_index=True)
    return _single(
        np.append(shapes[~several], parts), np.append(owners[~several], owners[several][whole])
    )


def _trace_shapes(shapes: np.ndarray, project: _Projection, tracing: Tracing) -> np.ndarray:
    """Trace shapely's geometries, and give the positions of those in view."""
    import shapely

    owners = np.arange(len(shapes))
    if project.box:
        near = _meet(shapely.bounds(shapes), project.box)
        shapes, owners = shapes[near], owners[near]
    shapes, owners = _single(shapes, owners)
    dimensions = shapely.get_dimensions(shapes)
    points, point = shapely.get_coordinates(shapes[dimensions == 0], return_index=True)
    seen = owners[dimensions == 0][point[tracing.add_points(project(points))]]
    shapes[dimensions == 2] = shapely.boundary(shapes[dimensions == 2])
    lines, owners = shapes[dimensions > 0], owners[dimensions > 0]
    if project.box:
        long = shapely.length(lines) > project.piece
        cut = shapely.clip_by_rect(lines[long], *project.box)
        lines[long] = shapely.segmentize(cut, project.piece)
    lines, owners = _single(lines, owners)
    points, line = shapely.get_coordinates(lines, return_index=True)
    places, joined = project(points), np.flatnonzero(line[1:] == line[:-1])
    in_view = tracing.add_segments(places[:, joined], places[:, joined + 1])
    return np.union1d(seen, owners[line[joined[in_view]]])


def _in_first_slice(columns: pd.DataFrame, view: View) -> np.ndarray:
    """Which rows belong to the slice that is shown, such as the first date."""
    shown = np.ones(len(columns), bool)
    for dim in columns.columns.intersection(view.array.dims[:-3]):
        first, values = view.array[dim].values[0], columns[dim]
        if isinstance(first, np.datetime64):  # which a file may hold as text, or in milliseconds
            dates = pd.to_datetime(values, utc=True, format="ISO8601").dt.tz_localize(None)
            shown &= (abs(dates - first) < pd.Timedelta(1, "ms")).to_numpy()
        else:
            shown &= ((values == first) | (values.astype(str) == str(first))).to_numpy()
    return shown


def trace(source: object, view: View) -> Outlines:
    tracing, count, noun = Tracing(view), 0, "outline"
    projection = functools.cache(functools.partial(_Projection, view, tracing))
    batches = vector_files.batches(source, list(map(str, view.array.dims[:-3])))
    with contextlib.closing(batches):
        for shapes, columns, crs in batches:
            shown = shapes[_in_first_slice(columns, view)]
            if shapes.dtype == object:
                count += _trace_shapes(shown, projection(crs), tracing).size
            else:
                count += tracing.add_points(projection(crs)(shown)).sum()
                noun = "centroid"
    return tracing.outlines(f"{count:,} {noun}{'s' * int(count > 1)}" if count else "")
