"""Which pixel centres lie in polygons.

The rule is GDAL's, also for a centre on an edge. GDAL itself would round differently in each
window, and go through every vertex for every row.
"""

from collections.abc import Iterator

import numpy as np
import xxhash

from bandmorph._stored_names import stored_as
from bandmorph.io.aoi.rings import Rings, enumerated
from bandmorph.io.sources.base import Index, Shape, Source, length

_CROSSINGS_AT_ONCE, _CROSSING_BYTES = 2**16, 160
_ROWS_AT_ONCE = 256

Runs = tuple[np.ndarray, np.ndarray, np.ndarray]  # the row, first column and end of each


@stored_as("Inside")
class Inside(Source):
    """One boolean band, True where a centre lies in any of the polygons, given in pixels."""

    def __init__(self, rings: Rings, is_clockwise: np.ndarray, shape: Shape) -> None:
        self.shape, self.dtype, self.block_shape = (1, *shape), np.dtype(bool), (1, 1)
        at = np.delete(np.arange(len(rings.points)), rings.ends)
        edges = np.stack([rings.points[at], rings.points[at + 1]], axis=1)  # (edge, end, xy)
        self._level_runs = _level_runs(edges, rings.by_point(is_clockwise)[at])
        edges = np.where(edges[:, :1, 1:] > edges[:, 1:, 1:], edges[:, ::-1], edges)  # downwards
        rows = np.ceil(edges[:, :, 1] - 0.5).clip(0, shape[0]).astype(np.intp)
        crosses = rows[:, 0] < rows[:, 1]
        self._edges, self._rows = edges[crosses], rows[crosses]
        self._polygons = rings.by_point(rings.polygons)[at[crosses]]
        spans = _first_column_after(np.stack(rings.boxes, axis=1)[:, :, 0])
        self._ring_cols = rings.by_point(spans)[at[crosses]]
        changes = np.tile([1, -1], len(self._rows))[self._rows.argsort(axis=None, kind="stable")]
        self._most_in_a_row = int(np.cumsum(changes).max(initial=1))
        held = (self._edges, self._polygons, *self._level_runs)
        self._digest = xxhash.xxh3_128_hexdigest(b"".join(each.tobytes() for each in held))

    def settings(self) -> tuple[object, ...]:
        return (self._digest,)

    def reading_bytes(self, window: Shape) -> int:
        crossings = min(window[0], self._strip_height) * self._most_in_a_row
        return crossings * _CROSSING_BYTES + _ROWS_AT_ONCE * window[1] + self._rows.nbytes

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        for strip in self._strips(rows):
            row, start, stop = self._runs(strip, cols)
            offsets = (row - strip.start) * length(cols) - cols.start
            part = out[0, strip.start - rows.start : strip.stop - rows.start]
            part[...] = _painted(offsets + start, offsets + stop, part.size).reshape(part.shape)

    def holds_any(self, rows: slice, cols: slice) -> bool:
        return any(self._runs(strip, cols)[0].size for strip in self._strips(rows))

    @property
    def _strip_height(self) -> int:
        return max(1, min(_ROWS_AT_ONCE, _CROSSINGS_AT_ONCE // self._most_in_a_row))

    def _strips(self, rows: slice) -> Iterator[slice]:
        for top in range(rows.start, rows.stop, self._strip_height):
            yield slice(top, min(top + self._strip_height, rows.stop))

    def _runs(self, rows: slice, cols: slice) -> Runs:
        """Along a row, each polygon starts at one crossing of its edges and stops at the next."""
        near = np.flatnonzero(_meets(self._rows, rows))
        near = near[_meets(self._ring_cols[near], cols)]
        first, end = self._rows[near].clip(rows.start, rows.stop).T
        edge, step = enumerated(end - first)
        row, ((x0, y0), (x1, y1)) = first[edge] + step, self._edges[near[edge]].transpose(1, 2, 0)
        column = _first_column_after((row + 0.5 - y0) * (x1 - x0) / (y1 - y0) + x0)
        sequence = np.lexsort((column, row, self._polygons[near[edge]]))
        runs = row[sequence[::2]], column[sequence[::2]], column[sequence[1::2]]
        row, start, stop = map(np.concatenate, zip(runs, self._level_runs, strict=True))
        start, stop = np.maximum(start, cols.start), np.minimum(stop, cols.stop)
        kept = (start < stop) & (row >= rows.start) & (row < rows.stop)
        return row[kept], start[kept], stop[kept]


def _meets(spans: np.ndarray, other: slice) -> np.ndarray:
    return (spans[:, 0] < other.stop) & (spans[:, 1] > other.start)


def _first_column_after(x: np.ndarray) -> np.ndarray:
    return np.floor(x + 0.5).clip(-1, 2**31).astype(np.intp)


def _level_runs(edges: np.ndarray, is_clockwise: np.ndarray) -> Runs:
    """The lower edges that run through a row of centres. They cross no row, but count."""
    (x0, y0), (x1, y1) = edges.transpose(1, 2, 0)
    chosen = (y0 == y1) & (y0 % 1 == 0.5) & (x0 != x1) & ((x0 > x1) == is_clockwise)
    start, stop = _first_column_after(np.sort(edges[chosen, :, 0])).T
    return np.floor(y0[chosen]).astype(np.intp), start, stop


def _painted(starts: np.ndarray, stops: np.ndarray, size: int) -> np.ndarray:
    """A line of booleans, True in these runs, which may overlap."""
    places = np.concatenate([starts, stops])
    sequence = places.argsort()
    depths = np.cumsum(np.where(sequence < starts.size, 1, -1))
    return np.repeat(
        np.append(False, depths > 0), np.diff(places[sequence], prepend=0, append=size)
    )
