"""The global operator that merges regions into segments."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.expression import Node
from bandmorph.operators.needs import Shape
from bandmorph.operators.segments import squares
from bandmorph.operators.segments.rule import Rule, row_bytes
from bandmorph.operators.segments.squares import Graph, Renaming

_NO_NAMES = np.empty(0, np.int64)
_WAITING = (
    6  # regions for each pixel of a border: 2 to 4 on real scenes and noise, 6 on smooth waves
)


def square_memory(spectrum: tuple[int, np.dtype], pixels: int) -> int:
    """The bytes to merge a square."""
    return (2 * row_bytes(*spectrum) + 3 * spectrum[0] + 112) * pixels


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Merging(GlobalOperator):
    """Gives each valid pixel the name of its segment, plus 1.

    It starts from the regions of `earlier`, or else from flat zones. A draft holds each pixel's
    place in a table of names, and its patch is that table as it ends up.
    """

    source: Node
    earlier: Node | None
    rule: Rule
    dtype: np.dtype

    overlap = 1
    square_side = squares.SIDE
    best_side = 1024
    working_bytes = 56  # if each pixel stays a segment
    record_bytes = 8

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return 1, self.dtype

    def working_memory(self, shape: Shape) -> int:
        first = square_memory(self.source.spectrum, math.prod(min(n, squares.SIDE) for n in shape))
        borders = self.joining_memory(4 * math.prod(shape) // squares.SIDE, 0)
        return super().working_memory(shape) + first + borders

    def joining_memory(self, border: int, pixels: int) -> int:
        return _WAITING * (5 * row_bytes(*self.source.spectrum) // 2 + 160) * border

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        pixels, valid = self.rule.counted(blocks[0].pixels), blocks[0].valid_pixels
        zones = pixels if self.earlier is None else blocks[1].pixels
        owners, names, seams = np.empty((1, *place.shape), self.dtype), [np.array([-1])], []
        for square, (rows, columns) in squares.squares_of(place):
            usable = None if valid is None else valid[rows, columns]
            onwards = zones[:, rows.start :, columns.start :]
            rest, parents, _ = squares.merge_pixels(
                pixels[:, rows, columns], usable, onwards, square, self.rule
            )
            is_first = parents == np.arange(len(parents), dtype=parents.dtype)
            firsts = np.flatnonzero(is_first if usable is None else is_first & usable.ravel())
            places = np.zeros(len(parents), self.dtype)
            places[firsts] = np.arange(len(firsts)) + sum(map(len, names))
            owners[0, rows, columns] = places.take(parents).reshape(square.shape)
            names.append(square.numbers(*np.divmod(firsts, square.shape[1])))
            seams.append(rest)
        seam, table = squares.merge_squares(seams, np.concatenate(names), self.rule, place.scene)
        return Draft(Block(owners), seam, [table])

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        return squares.merge_squares(seams, _NO_NAMES, self.rule, place.scene)[0]

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        names = np.sort(np.concatenate([Graph(*seam).names for seam in seams]))
        _, inner = squares.merge_squares(seams, names, self.rule, place.scene)
        return Renaming.between(names, inner if outer is None else Renaming(*outer).of(inner))

    def patch(self, notes: Record, solution: Record) -> Record:
        return [(Renaming(*solution).of(notes[0]) + 1).astype(self.dtype)]

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        planes[...] = patch[0].take(planes.astype(np.intp))
