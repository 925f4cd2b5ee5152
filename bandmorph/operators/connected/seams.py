"""Seam graphs: all that a tile's interior means to the pixels that it shares with others.

Neighbouring tiles overlap by one pixel, so their graphs join by sharing vertices. Levels are
codes, complemented for the dual operators, so that here values only ever rise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.connected.protocol import Record
from bandmorph.operators.kernels.codes.pointwise import less, single
from bandmorph.operators.kernels.codes.sorting import sort_codes
from bandmorph.operators.kernels.connected.basins import settle
from bandmorph.operators.kernels.connected.flooding import GAIN, LEVEL, replay

SOURCE_ID = -1
_SINGLE_PIXELS = np.empty(0, np.uint8)  # the lengths of records from before runs had any


class Seam(NamedTuple):
    """Events between vertices, which are pixel numbers or `SOURCE_ID`."""

    ends: np.ndarray  # (n, 2)
    levels: np.ndarray  # (plane, n)
    areas: np.ndarray  # (n,)


class Values(NamedTuple):
    """The final codes of some vertices, which are sorted."""

    vertices: np.ndarray
    codes: np.ndarray


class Basins(NamedTuple):
    """The runs of a tile that wait on a vertex: each ends as min(its level, that vertex)."""

    vertices: np.ndarray
    floors: np.ndarray  # what the tile alone gave each vertex; empty if it gave nothing
    pixels: np.ndarray  # the first of each run
    owners: np.ndarray  # for each run, a position in `vertices`
    levels: np.ndarray
    lengths: np.ndarray = _SINGLE_PIXELS


class Patch(NamedTuple):
    """New codes for some runs of a tile."""

    pixels: np.ndarray
    codes: np.ndarray
    lengths: np.ndarray = _SINGLE_PIXELS


def from_source(vertices: np.ndarray, codes: np.ndarray) -> Seam:
    """The events by which each vertex is at least its code."""
    ends = np.stack([vertices, np.full_like(vertices, SOURCE_ID)], axis=1)
    return Seam(ends, codes, np.zeros(len(vertices), np.int64))


def merge(seams: Sequence[Record]) -> Seam:
    ends, levels, areas = zip(*seams, strict=True)
    return Seam(np.concatenate(ends), np.concatenate(levels, axis=1), np.concatenate(areas))


class SeamGraph:
    """Joined seams. `enough` is the area at which a region counts."""

    def __init__(self, seams: Sequence[Record], mixed: bool, enough: int) -> None:
        ends, levels, areas = merge(seams)
        numbers = np.concatenate([[SOURCE_ID], ends.ravel()])
        order, first = sort_codes((numbers + 1).view(np.uint64)[None], False)
        self._vertices = numbers[order[first]]
        numbers[order] = np.cumsum(first) - 1
        order, first = sort_codes(~levels, mixed)
        self._levels = levels.take(order[first], axis=1)
        self._events = np.empty((len(order), 4), np.int64)
        self._events[:, :LEVEL] = numbers[1:].reshape(-1, 2).take(order, axis=0)
        self._events[:, LEVEL], self._events[:, GAIN] = np.cumsum(first) - 1, areas[order]
        self._enough = enough

    def reduce(self, keep: Callable[[np.ndarray], np.ndarray]) -> Seam:
        """A seam that acts as this graph does on the vertices that `keep` picks."""
        _, kept = replay(self._events, keep(self._vertices), self._enough)
        levels = self._levels.take(kept[:, LEVEL], axis=1)
        return Seam(self._vertices[kept[:, :LEVEL]], levels, kept[:, GAIN].copy())

    def solve(self) -> Values:
        settled, _ = replay(self._events, np.zeros(len(self._vertices), bool), self._enough)
        return Values(self._vertices[1:], self._levels.take(settled[1:], axis=1))


def patch(basins: Basins, values: Values, mixed: bool) -> Patch:
    """The runs that change once the vertices have their final values."""
    final = values.codes.take(np.searchsorted(values.vertices, basins.vertices), axis=1)
    rose = less(basins.floors, final, mixed) if basins.floors.size else np.ones(len(final.T), bool)
    runs = np.flatnonzero(rose.take(basins.owners))
    codes = np.empty((len(final), len(runs)), final.dtype)
    levels, limits = single(basins.levels, mixed), single(final, mixed)
    settle(single(codes, mixed), runs, levels, basins.owners, limits)
    lengths = basins.lengths.take(runs) if basins.lengths.size else _SINGLE_PIXELS
    return Patch(basins.pixels.take(runs), codes, lengths)
