"""Labels: the connected sets of equal pixels, numbered in the raster order of their first pixels.

A label is 1 plus the regions that begin in earlier rows, or further left in its own. So a seam
counts the components that begin in each row, and a solution has the sums of those counts.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.borders import Border, Joined
from bandmorph.operators.connected.components import ComponentOperator, Components, as_planes
from bandmorph.operators.connected.protocol import Draft, Place, Record
from bandmorph.operators.kernels.connected.runs import renumber


class Counts(NamedTuple):
    """The rest of a seam, after its `Border`."""

    counts: np.ndarray  # for each row, the components that begin in it
    ranks: np.ndarray  # for each entry, how many of those in its row begin further left

    @classmethod
    def of(cls, seam: Record) -> "Counts":
        return cls(*seam[len(Border._fields) :])


class Numbering(NamedTuple):
    """The solution for the parts of a rectangle."""

    top: np.ndarray
    lefts: np.ndarray  # of each column of parts
    before: np.ndarray  # (row, column of parts): the regions that begin before that point
    firsts: np.ndarray  # of the entries of the parts
    labels: np.ndarray
    is_absorbed: np.ndarray  # where the entry's region begins earlier than the entry

    def for_part(self, top: int, left: int, height: int) -> np.ndarray:
        start = top - self.top.item()
        return self.before[start : start + height, np.searchsorted(self.lefts, left)]


def _earlier_in_group(groups: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """For each item, how many before it in its group are flagged. The groups are sorted."""
    earlier = np.cumsum(flags) - flags
    return earlier - earlier[np.searchsorted(groups, groups)]


class _Census:
    """The components that begin in each cell of a rectangle: one row of one column of parts."""

    def __init__(self, seams: Sequence[Record], place: Place, connectivity: int) -> None:
        self.joined = joined = Joined(seams, place, connectivity)
        counts, ranks = zip(*map(Counts.of, seams), strict=True)
        columns = [np.concatenate(counts[n :: joined.across]) for n in range(joined.across)]
        self._counts, self._ranks = np.stack(columns, axis=1), joined.gather(ranks)
        self.rows, x = place.positions(joined.border.firsts)
        self._cells = self.rows * joined.across + np.searchsorted(joined.lefts, x, "right") - 1
        self.rows[0] = self._cells[0] = 0
        self.is_absorbed = joined.roots != np.arange(len(joined.roots))

    def count(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Without the absorbed: those in each row, those left of each cell, and of each entry."""
        lost = np.bincount(self._cells[self.is_absorbed], minlength=self._counts.size)
        counts = self._counts - lost.reshape(self._counts.shape)
        to_the_left = counts.cumsum(axis=1) - counts
        ranks = self._ranks - _earlier_in_group(self._cells, self.is_absorbed)
        return counts.sum(axis=1), to_the_left, ranks + to_the_left.ravel()[self._cells]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Counting(ComponentOperator):
    """Counts the components. It gives no image: the root's seam has the counts in its `Counts`."""

    def _seam(self, found: Components, place: Place) -> tuple[Record, np.ndarray]:
        """A tile's seam, and the numbers of the components in it."""
        (border, entries), counts = found.border(place), found.counts()
        rows, _ = place.positions(border.firsts)
        rows[0] = 0
        return [*border, *Counts(counts, entries - 1 - (counts.cumsum() - counts)[rows])], entries

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        found = Components(blocks[0], self.connectivity)
        return Draft(None, self._seam(found, place)[0])

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        census = _Census(seams, place, self.connectivity)
        (counts, _, ranks), joined = census.count(), census.joined
        return [*joined.border.keeping(joined.open), *Counts(counts, ranks[joined.open])]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Label(Counting):
    """Invalid pixels get 0, and so do those that are `background` in every band."""

    background: float | None
    dtype: np.dtype

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return 1, self.dtype

    @property
    def record_bytes(self) -> int:
        return self.dtype.itemsize

    def whole(self, blocks: Sequence[Block]) -> Block:
        return Block(Components(blocks[0], self.connectivity, self.background).paint(self.dtype))

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        found = Components(blocks[0], self.connectivity, self.background)
        seam, entries = self._seam(found, place)
        notes = np.array(place[:2]), Counts.of(seam).counts, entries, Border.of(seam).firsts
        return Draft(Block(found.paint(self.dtype)), seam, notes)

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        census = _Census(seams, place, self.connectivity)
        joined, firsts = census.joined, census.joined.border.firsts
        if outer is not None:
            known = Numbering(*outer)
            at = np.searchsorted(known.firsts, firsts[joined.open])
            census.is_absorbed[joined.open] = known.is_absorbed[at]
        counts, to_the_left, ranks = census.count()
        if outer is None:
            before = counts.cumsum() - counts
        else:
            before = known.for_part(place.top, place.left, place.shape[0])
        labels = before[census.rows] + ranks + 1
        labels[joined.open] = 0 if outer is None else known.labels[at]
        corner = np.array([place.top]), place.left + joined.lefts
        return Numbering(
            *corner, before[:, None] + to_the_left, firsts, labels[joined.roots], census.is_absorbed
        )

    def patch(self, notes: Record, solution: Record) -> Record:
        ((top, left), counts, entries, firsts), known = notes, Numbering(*solution)
        at = np.searchsorted(known.firsts, firsts)
        is_kept = np.ones(counts.sum() + 1, bool)
        is_kept[entries], is_kept[0] = ~known.is_absorbed[at], False
        labels = np.cumsum(is_kept, dtype=self.dtype)
        shifts = known.for_part(top, left, len(counts)).astype(self.dtype)
        labels[1:] += (shifts - labels[counts.cumsum() - counts]).repeat(counts)
        labels[entries] = known.labels[at]
        return [labels if len(labels) > 1 else labels[:0]]

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        renumber(as_planes(planes), patch[0])
