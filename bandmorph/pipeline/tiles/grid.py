"""Tile geometry, without pixels."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bandmorph.operators.connected.protocol import Place

# The index along each extra dimension, such as time, then the row and column of the tile.
Tile = tuple[int, ...]
_FAN = 4  # a node of the seam tree joins this many children a side


class Window(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def overlap(self, other: "Window") -> "Window":
        return Window(
            max(self.top, other.top),
            min(self.bottom, other.bottom),
            max(self.left, other.left),
            min(self.right, other.right),
        )

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """This window's place in an array that holds `outer`."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )


Area = tuple[tuple[int, ...], Window]  # a window of one slice


@dataclass(frozen=True)
class TileGrid:
    """Tiles between these row and column edges, repeated over the `extra` dimensions."""

    extra: tuple[int, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    @classmethod
    def regular(cls, extra: Sequence[int], shape: Sequence[int], tile: Sequence[int]) -> "TileGrid":
        rows, columns = ((*range(0, n, step), n) for n, step in zip(shape, tile, strict=True))
        return cls(tuple(extra), rows, columns)

    @classmethod
    def of_chunks(cls, extra: Sequence[int], chunks: Sequence[Sequence[int]]) -> "TileGrid":
        rows, columns = ((0, *itertools.accumulate(sizes)) for sizes in chunks[-2:])
        return cls(tuple(extra), rows, columns)

    @property
    def whole(self) -> Window:
        return Window(0, self.rows[-1], 0, self.columns[-1])

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.rows) - 1, len(self.columns) - 1

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(np.diff(edges).tolist()) for edges in (self.rows, self.columns))

    def __len__(self) -> int:
        return math.prod((*self.extra, *self.counts))

    def __iter__(self) -> Iterator[Tile]:
        return itertools.product(*map(range, (*self.extra, *self.counts)))

    def of_slices(self, indices: Iterable[Sequence[int]]) -> list[Tile]:
        """All the tiles at these indices of the extra dimensions."""
        return [tile for index in indices for tile in self.covering(index, self.whole)]

    def window(self, tile: Tile, halo: tuple[int, int] = (0, 0), overlap: int = 0) -> Window:
        """A tile with `overlap` more rows below and columns to the right, and a halo round it."""
        row, column = tile[-2:]
        return Window(
            max(self.rows[row] - halo[0], 0),
            min(self.rows[row + 1] + overlap + halo[0], self.rows[-1]),
            max(self.columns[column] - halo[1], 0),
            min(self.columns[column + 1] + overlap + halo[1], self.columns[-1]),
        )

    def covering(self, index: Sequence[int], window: Window) -> list[Tile]:
        """The tiles that a window touches, at one index of the extra dimensions."""
        top, bottom, left, right = window
        rows, columns = (
            range(bisect.bisect_right(edges, first) - 1, bisect.bisect_left(edges, stop))
            for edges, first, stop in ((self.rows, top, bottom), (self.columns, left, right))
        )
        return [(*index, row, column) for row in rows for column in columns]

    def area(self, tile: Tile) -> Area:
        return tile[:-2], self.window(tile)

    def touching(self, areas: Iterable[Area] | None) -> "Tiles":
        """The tiles that some areas touch; for None, all."""
        if areas is None:
            return self
        depth = len(self.extra)  # a mask may serve all slices
        return sorted({tile for at, window in areas for tile in self.covering(at[:depth], window)})

    def with_extra(self, extra: Sequence[int]) -> "TileGrid":
        return TileGrid(tuple(extra), self.rows, self.columns)

    def cut_by(self, other: "TileGrid") -> "TileGrid":
        """The grid with the edges of both."""
        rows, columns = sorted({*self.rows, *other.rows}), sorted({*self.columns, *other.columns})
        return TileGrid(self.extra, tuple(rows), tuple(columns))

    def neighbours(self, tile: Tile) -> list[Tile]:
        return [
            other for other in self.covering(tile[:-2], self.window(tile, (1, 1))) if other != tile
        ]

    @functools.cached_property
    def tree(self) -> list["TileGrid"]:
        """This grid, then ever coarser ones, up to a single tile."""
        levels = [self]
        while levels[-1].counts != (1, 1):
            edges = (
                (*edges[:-1:_FAN], edges[-1]) for edges in (levels[-1].rows, levels[-1].columns)
            )
            levels.append(TileGrid(self.extra, *edges))
        return levels

    def place(self, tile: Tile) -> Place:
        window = self.window(tile)
        return Place(window.top, window.left, window.shape, self.whole.shape)


Tiles = TileGrid | list[Tile]  # all of a grid's, or some


def parent(tile: Tile) -> Tile:
    """The tile of the next coarser grid of the tree that holds this one."""
    return (*tile[:-2], tile[-2] // _FAN, tile[-1] // _FAN)
