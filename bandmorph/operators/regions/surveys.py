"""The global operators that measure regions, and keep those that pass a test."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.expression import Mapped, Node
from bandmorph.operators.needs import needs, per_pixel
from bandmorph.operators.regions import table
from bandmorph.operators.regions.ground import Ground
from bandmorph.operators.regions.painting import positions_in
from bandmorph.operators.regions.tallies import Tally, likeness_of, merged, tally_of

if TYPE_CHECKING:
    from bandmorph.operators.formulas.conditions import Condition

LABEL = "label"  # the name of the table's index
_RUN_BYTES = 112  # for a pixel that is a run by itself, while a tile's runs are listed
_CORNER_BYTES = 64  # and for its four corners


@needs(per_pixel(more=2))
def numbers(block: Block) -> np.ndarray:
    """The labels, with 0 where they are invalid."""
    labels = block.pixels if block.valid is None else block.pixels * block.valid
    if labels.dtype.kind == "i" and (least := labels.min()) < 0:
        raise InputError(
            f"Labels are numbers from 0 up, and these hold {least}. If that stands for no region, "
            "make it their nodata; or number the regions anew with `label`."
        )
    return labels


@needs(lambda node, shape: (_RUN_BYTES + _CORNER_BYTES * node.arguments[0]) * shape[0] * shape[1])
def _likeness(block: Block, outlined: bool) -> np.ndarray:
    """It states the memory of the tally that is made from it, also where no operator makes that."""
    return likeness_of(block.pixels[0], outlined)[None]


def likeness(labels: Node, outlined: bool) -> Node:
    return Mapped(_likeness, (labels,), (outlined,), (1, 1), (1, np.dtype(np.uint8)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Survey(GlobalOperator):
    """Measures regions. It gives no image: the seam of the root is the `Tally` of them all."""

    labels: Node
    likeness: Node
    image: Node | None
    ground: Ground
    bands: tuple[table.MeasuredBand, ...]
    outlined: bool

    @property
    def working_bytes(self) -> int:
        return _RUN_BYTES + _CORNER_BYTES * self.outlined

    def tally(self, blocks: Sequence[Block], place: Place) -> Tally:
        labels, alike = (block.pixels[0] for block in blocks[:2])
        image = None if self.image is None else blocks[2]
        labels = labels.view(np.uint8) if labels.dtype == bool else labels
        return tally_of(labels, alike, image, place, self.ground, self.outlined)

    def columns(self, tally: Tally) -> dict[str, np.ndarray]:
        return table.columns_of(tally, self.ground, self.bands)

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        return Draft(None, self.tally(blocks, place))

    def reduce(self, seams: Sequence[Record], place: Place) -> Tally:
        return merged([Tally(*seam) for seam in seams])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RegionFilter(Survey):
    """The labels, with 0 for the regions that fail. Solutions and patches list those."""

    condition: Condition

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return self.labels.spectrum

    @property
    def record_bytes(self) -> int:
        return self.pixel_bytes

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        tally = self.tally(blocks, place)
        return Draft(Block(blocks[0].pixels), tally, [tally.labels])

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        if outer is not None:
            return self.patch([np.concatenate([Tally(*seam).labels for seam in seams])], outer)
        tally = self.reduce(seams, place)
        return [tally.labels[~self.condition({LABEL: tally.labels, **self.columns(tally)})]]

    def patch(self, notes: Record, solution: Record) -> Record:
        return [np.intersect1d(notes[0], solution[0])]

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        planes *= positions_in(patch[0], planes) == len(patch[0])
