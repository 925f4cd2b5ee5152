"""Seam graphs: all that a tile's interior means to the pixels that it shares with others.

Neighbouring tiles overlap by one pixel, so their graphs join by sharing vertices. Levels are
codes, complemented for the dual operators, so that here values only ever rise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.connected.protocol import Record
from bandmorph.operators.kernels.codes.pointwise import less
from bandmorph.operators.kernels.codes.sorting import sort_codes
from bandmorph.operators.kernels.connected.flooding import GAIN, LEVEL, replay

SOURCE_ID = -1
_AT_ONCE = 1 << 16
NEVER = 2**62  # an area that no set reaches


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
    """The pixels of a tile that wait on a vertex: each ends as min(its level, that vertex)."""

    vertices: np.ndarray
    floors: np.ndarray  # what the tile alone gave each vertex; empty if it gave nothing
    pixels: np.ndarray
    owners: np.ndarray  # for each pixel, a position in `vertices`
    levels: np.ndarray


class Patch(NamedTuple):
    """New codes for some pixels of a tile."""

    pixels: np.ndarray
    codes: np.ndarray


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


def slices(count: int) -> list[slice]:
    """Parts of a long list of pixels, for work whose temporary arrays should stay in cache."""
    return [slice(at, min(at + _AT_ONCE, count)) for at in range(0, count, _AT_ONCE)]


def patch(basins: Basins, values: Values, mixed: bool) -> Patch:
    """The pixels that change once the vertices have their final values."""
    final = values.codes.take(np.searchsorted(values.vertices, basins.vertices), axis=1)
    rose = less(basins.floors, final, mixed) if basins.floors.size else np.ones(len(final.T), bool)
    changes = rose[basins.owners]
    pixels, count = basins.pixels[changes], 0
    codes = np.empty((len(final), len(pixels)), final.dtype)
    for part in slices(len(changes)):
        chosen = np.flatnonzero(changes[part])
        level = basins.levels[:, part].take(chosen, axis=1)
        limit = final.take(basins.owners[part][chosen], axis=1)
        kept = slice(count, count := count + len(chosen))
        codes[:, kept] = np.where(less(limit, level, mixed), limit, level)
    return Patch(pixels, codes)
