"""Fills each segment with its own pixel that is nearest to its mean.

A first pass sums the segments that cross tiles, and a second finds their nearest pixels. Sums are
made square by square, and added in the squares' raster order, so that no tiling rounds otherwise.
"""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.components import Runs, paint_runs
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.expression import Marking, Node
from bandmorph.operators.kernels.segments import nearest
from bandmorph.operators.local.pixelwise import keep_invalid
from bandmorph.operators.needs import Shape
from bandmorph.operators.segments import squares
from bandmorph.operators.segments.rule import Rule, as_rows, row_bytes

_NO_PIXEL = np.iinfo(np.int64).max


class _Segments:
    """Those in a tile. `owners` has each pixel's place among their sorted `names`."""

    def __init__(self, image: Block, named: Block, place: Place, rule: Rule) -> None:
        (height, width), self._place = place.shape, place
        self._pixels, plane = rule.counted(image.pixels), named.pixels[0, :height, :width]
        begins = np.ones(place.shape, bool)
        np.not_equal(plane[:, 1:], plane[:, :-1], out=begins[:, 1:])
        starts = np.flatnonzero(begins)
        self.names, owners = np.unique(plane[begins], return_inverse=True)
        lengths = np.diff(starts, append=begins.size)
        self.runs = Runs(*(each.astype(np.int32) for each in (starts, lengths, owners)))
        self.owners = self.runs.owners.repeat(lengths).reshape(place.shape)
        ring, spots = place.shared_pixels(named.shape)
        self.border = spots, named.pixels[0][np.divmod(ring, named.shape[1])]
        self.is_open = np.isin(self.names, self.border[1]) & (self.names != 0)

    def squares(self) -> Iterator[tuple[Place, np.ndarray, np.ndarray]]:
        """Each square, its pixels as rows, and their owners."""
        for square, at in squares.squares_of(self._place):
            rows = as_rows(self._pixels[:, *at], [1] * len(self._pixels))
            yield square, rows, self.owners[at].ravel()

    def totals(self) -> Iterator[tuple[Place, np.ndarray, np.ndarray]]:
        """Each square, the segments in it, and their sums and counts there."""
        for square, rows, owners in self.squares():
            is_here = np.zeros(len(self.names), bool)
            is_here[owners] = True
            totals = np.zeros((np.count_nonzero(is_here), len(self._pixels) + 1))
            nearest.add_pixels(rows, (is_here.cumsum() - 1).take(owners), totals)
            yield square, np.flatnonzero(is_here), totals


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _BySegment(GlobalOperator):
    """Gathers what tiles know of each segment that crosses them, and settles it once it is whole.

    A seam is the shared pixels and the names there, then a table whose first column is names. A
    solution is sorted names, and a value for each.
    """

    source: Node
    named: Node
    rule: Rule

    overlap = 1
    square_side = squares.SIDE

    @property
    def _total_bytes(self) -> int:
        return 8 * (len(self.rule.bands) + 1)

    def working_memory(self, shape: Shape) -> int:
        square = math.prod(min(side, squares.SIDE) for side in shape)
        each = 2 * row_bytes(*self.source.spectrum) + 3 * self._total_bytes + 32
        return super().working_memory(shape) + each * square

    def joining_memory(self, border: int, pixels: int) -> int:
        rows = border + pixels // squares.SIDE**2
        return (128 + 4 * self._total_bytes) * rows

    @abstractmethod
    def _settled(self, table: Sequence[np.ndarray]) -> Record:
        """The solution for the segments of a table."""

    def _joined(self, seams: Sequence[Record], place: Place) -> tuple[Record, Record, np.ndarray]:
        """A rectangle's border, all its parts' rows, and which of these are of open segments."""
        spots, names, *table = map(np.concatenate, zip(*seams, strict=True))
        is_shared = place.shares(spots)
        return (spots[is_shared], names[is_shared]), table, np.isin(table[0], names[is_shared])

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        border, table, is_open = self._joined(seams, place)
        return [*border, *(column[is_open] for column in table)]

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        _, table, is_open = self._joined(seams, place)
        names, values = self._settled(table)
        if outer is not None:
            waiting = np.unique(table[0][is_open])
            values[names.searchsorted(waiting)] = outer[1][outer[0].searchsorted(waiting)]
        return names, values

    def patch(self, notes: Record, solution: Record) -> Record:
        (*others, wanted), (names, values) = notes, solution
        return [*others, values[names.searchsorted(wanted)]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summed(_BySegment):
    """The names as they are. Each tile hands on the totals of its open segments."""

    hands_on_patches = True
    working_bytes = 72

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return self.named.spectrum

    def whole(self, blocks: Sequence[Block]) -> Block:
        return blocks[1]

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        found, rows = _Segments(blocks[0], blocks[1], place, self.rule), []
        for square, segments, totals in found.totals():
            is_open = found.is_open[segments]
            names = found.names[segments[is_open]]
            corner = square.top * place.scene[1] + square.left
            rows.append((names, np.full(len(names), corner), totals[is_open]))
        seam = [*found.border, *map(np.concatenate, zip(*rows, strict=True))]
        height, width = place.shape
        return Draft(
            Block(blocks[1].pixels[:, :height, :width]), seam, [found.names[found.is_open]]
        )

    def _settled(self, table: Sequence[np.ndarray]) -> Record:
        names, corners, parts = table
        names, owners = np.unique(names, return_inverse=True)
        sequence, totals = np.argsort(corners), np.zeros((len(names), parts.shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            np.add.at(totals, owners[sequence], parts[sequence])
        return names, totals


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Represented(_BySegment):
    """The image with its segments filled. `named` is `Summed`."""

    record_bytes = 12

    @property
    def working_bytes(self) -> int:
        """If each pixel is a segment."""
        return 104 + self._total_bytes + 2 * self.pixel_bytes

    @functools.cached_property
    def marking(self) -> Marking | None:
        return self.source.marking

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        (height, width), found = place.shape, _Segments(blocks[0], blocks[1], place, self.rule)
        count, image = len(found.names), blocks[0].crop(slice(height), slice(width))
        totals = np.zeros((count, len(self.rule.bands) + 1))
        for _, segments, parts in found.totals():
            with np.errstate(over="ignore", invalid="ignore"):
                totals[segments] += parts
        if place.shape != place.scene:
            (totals[found.is_open],) = blocks[1].patches[place.top, place.left]
        factors = np.array(self.rule.factors)
        gaps, winners = np.full(count, np.inf), np.full(count, _NO_PIXEL)
        for square, rows, owners in found.squares():
            numbers = squares.names_in(square)
            nearest.offer_pixels(rows, owners, numbers, totals, factors, gaps, winners)
        spectra = image.pixels[:, *place.positions(winners)]
        result = keep_invalid(image, spectra.take(found.owners, axis=1))
        table = [each[found.is_open] for each in (found.names, gaps, winners, spectra.T)]
        starts, lengths, owners = found.runs.where(found.is_open)
        runs = Runs(starts, lengths, found.is_open.cumsum(dtype=np.int32)[owners] - 1)
        notes = np.array([width]), *runs, table[0]
        return Draft(Block(result, image.valid), [*found.border, *table], notes)

    def _settled(self, table: Sequence[np.ndarray]) -> Record:
        names, gaps, winners, spectra = table
        sequence = np.lexsort((winners, gaps))
        names, best = np.unique(names[sequence], return_index=True)
        return names, np.ascontiguousarray(spectra[sequence[best]])

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        paint_runs(planes, patch, top, left)
