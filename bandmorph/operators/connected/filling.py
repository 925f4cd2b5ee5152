"""Fills gaps with the nearest valid pixels, across tiles.

A first pass finds, for each tile, the valid pixels around it that may be the nearest to one of its
own. With those known, the second fills each tile for good.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.components import Components, Runs, as_planes
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.connected.targets import BYTES_TO_SIFT, crossing, row_ends
from bandmorph.operators.expression import Marking, Node
from bandmorph.operators.kernels.connected.nearest import (
    FEWEST_ROWS,
    STRIP_PIXELS,
    copy_sources,
    sources_in_strips,
)
from bandmorph.operators.needs import Shape
from bandmorph.operators.reach import Reach

_BEST_SIDE = 1 << 14  # in memory, tiles would cost two more copies of the image
_NOTHING = (np.empty(0, np.int64),)  # a record needs an array


class Targets(NamedTuple):
    """Valid pixels. Each array has a column for each."""

    places: np.ndarray  # the row and the column
    spectra: np.ndarray

    @classmethod
    def joined(cls, records: Sequence[Record]) -> "Targets":
        return cls(*map(np.hstack, zip(*records, strict=True)))

    def take(self, chosen: np.ndarray) -> "Targets":
        return Targets(self.places[:, chosen], self.spectra[:, chosen])

    def crossing(self, place: Place, inwards: bool) -> "Targets":
        return self.take(crossing(self.places, place, (1, 1), inwards))


def _target_bytes(node: Node) -> int:
    return BYTES_TO_SIFT + 4 * node.pixel_bytes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Surrounded(GlobalOperator):
    """The image as it is. Each tile hands on the `Targets` that reach into it, from its corner."""

    source: Node
    scene: Shape

    best_side = _BEST_SIDE
    hands_on_patches = True
    working_bytes = 3

    def working_memory(self, shape: Shape) -> int:
        return super().working_memory(shape) + _target_bytes(self) * 2 * sum(shape)

    def joining_memory(self, border: int, pixels: int) -> int:
        return _target_bytes(self) * (border + 2 * sum(self.scene))

    def whole(self, blocks: Sequence[Block]) -> Block:
        return blocks[0]

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        (block,) = blocks
        valid = np.ones(block.shape, bool) if block.valid is None else block.valid[0]
        ends = np.hstack([row_ends(valid), row_ends(valid.T)[::-1]])
        outermost = Targets(ends + np.array([[place.top], [place.left]]), block.pixels[:, *ends])
        notes = [np.array([place.top, place.left, *place.shape])]
        return Draft(Block(block.pixels, block.valid), outermost.crossing(place, False), notes)

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        return Targets.joined(seams).crossing(place, inwards=False)

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        """Every target that matters to a part from outside it."""
        beyond = [] if outer is None else [Targets(*outer).crossing(place, inwards=True)]
        return Targets.joined([*beyond, *seams])

    def patch(self, notes: Record, solution: Record) -> Record:
        top, left, height, width = notes[0].tolist()
        near = Targets(*solution).crossing(Place(top, left, (height, width), self.scene), True)
        places, spectra = near.take(np.lexsort(near.places))
        return Targets(places - [[top], [left]], spectra)


def _small_runs(gaps: Block, place: Place, area: int) -> Runs:
    """The runs of those `Measured` gaps that have at most `area` pixels."""
    found = Components(gaps, 8)
    border, _ = found.border(place, only_open=False)
    if place.shape != place.scene:
        _, border.areas[border.open()] = gaps.patches[place.top, place.left]
    return found.runs.where(border.areas <= area)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Filled(GlobalOperator):
    """Fills a `Surrounded` source. With `Measured` gaps, only those of at most `area` pixels."""

    source: Surrounded
    within: Reach
    gaps: Node | None
    area: int

    best_side = _BEST_SIDE

    @functools.cached_property
    def marking(self) -> Marking | None:
        """Nodata goes as a pixel is filled, but a mask would still hide it."""
        marking = self.source.source.marking
        return None if marking is None or marking.masks else marking

    @property
    def working_bytes(self) -> int:
        """Every other pixel may be a run, and every fourth a gap."""
        return self.pixel_bytes + (20 if self.gaps is None else 40)

    def working_memory(self, shape: Shape) -> int:
        around = 2 * sum(self.source.scene)  # the most targets that reach into a tile
        strip = max(STRIP_PIXELS, FEWEST_ROWS * (shape[1] + around))
        return super().working_memory(shape) + _target_bytes(self) * around + 20 * strip

    def whole(self, blocks: Sequence[Block]) -> Block:
        none = Targets(np.empty((2, 0), np.int64), blocks[0].pixels[:, 0, :0])
        return self._filled(blocks, Place.alone(blocks[0].shape), none)

    def _filled(self, blocks: Sequence[Block], place: Place, outside: Targets) -> Block:
        pixels, valid = blocks[0].pixels, blocks[0].valid_pixels
        if valid is None or not (outside.places.size or valid.any()):
            return Block(pixels, blocks[0].valid)
        if self.gaps is None:
            starts, lengths, _ = Components(Block(valid[None]), 4, background=True).runs
        else:
            starts, lengths, _ = _small_runs(blocks[1], place, self.area)
        # Validity is copied as the bands are, and so comes with each filled pixel.
        before = [pixels.reshape(1, len(pixels), -1), valid.reshape(1, 1, -1)]
        if count := outside.places.shape[1]:
            beyond = outside.spectra[None], np.ones((1, 1, count), bool)
            before = [np.concatenate(parts, axis=2) for parts in zip(before, beyond, strict=True)]
        after = [np.empty((*each.shape[:2], valid.size), each.dtype) for each in before]
        copies = [(as_planes(new), as_planes(old)) for new, old in zip(after, before, strict=True)]
        for strip in sources_in_strips(valid, starts, lengths, outside.places, (*self.within,)):
            for new, old in copies:
                copy_sources(new, old, *strip)
        pixels, valid = (each.reshape(-1, *place.shape) for each in after)
        return Block(pixels, None if valid.all() else valid)

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        outside = Targets(*blocks[0].patches[place.top, place.left])
        return Draft(self._filled(blocks, place, outside), _NOTHING)

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        return _NOTHING

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        return _NOTHING

    def patch(self, notes: Record, solution: Record) -> Record:
        return _NOTHING
