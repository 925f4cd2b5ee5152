"""Tile geometry, without pixels."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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

    def window(self, tile: Tile, halo: tuple[int, int] = (0, 0), shared: int = 0) -> Window:
        """A tile with `shared` more rows below and columns to the right, and a halo round it."""
        row, column = tile[-2:]
        return Window(
            max(self.rows[row] - halo[0], 0),
            min(self.rows[row + 1] + shared + halo[0], self.rows[-1]),
            max(self.columns[column] - halo[1], 0),
            min(self.columns[column + 1] + shared + halo[1], self.columns[-1]),
        )

    def covering(self, index: Sequence[int], window: Window) -> list[Tile]:
        """The tiles that a window touches, at one index of the extra dimensions."""
        rows, columns = (
            range(bisect.bisect_right(edges, first) - 1, bisect.bisect_left(edges, stop))
            for edges, first, stop in ((self.rows, *window[:2]), (self.columns, *window[2:]))
        )
        return [(*index, row, column) for row in rows for column in columns]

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

    def is_shared(self, tile: Tile, pixels: np.ndarray) -> np.ndarray:
        """Which pixel numbers this tile, with its extra row and column, shares with another."""
        top, bottom, left, right = self.window(tile)
        rows = pixels // self.columns[-1]
        columns = pixels - rows * self.columns[-1]
        rows -= rows // self.rows[-1] * self.rows[-1]  # each band has its own numbers
        inside = (rows >= top) & (rows <= bottom) & (columns >= left) & (columns <= right)
        on_edge = (rows == (top or -1)) | (rows == bottom)
        on_edge |= (columns == (left or -1)) | (columns == right)
        return inside & on_edge & (pixels >= 0)


def parent(tile: Tile) -> Tile:
    """The tile of the next coarser grid of the tree that holds this one."""
    return (*tile[:-2], tile[-2] // _FAN, tile[-1] // _FAN)
