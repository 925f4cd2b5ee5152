"""The Euclidean distance to the nearest target, across tiles."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.errors import InputError
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.connected.targets import BYTES_TO_SIFT, crossing, row_ends
from bandmorph.operators.expression import Node
from bandmorph.operators.kernels.connected.distances import Metric, distances, lower_distances
from bandmorph.operators.needs import Shape


@stored_as("bandmorph.operators.connected.distance.Distance")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Distance(GlobalOperator):
    """The distance to the nearest valid pixel that is not 0; NaN at invalid pixels."""

    source: Node
    scene: Shape
    pixel_size: tuple[float, float]  # height and width

    best_side = 1 << 14  # finishing a tile takes as long as drafting it
    working_bytes = 3
    record_bytes = 8  # a patch follows the tile's sides, but finishing works on strips of pixels

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return 1, np.dtype(np.float32)

    def __post_init__(self) -> None:
        super().__post_init__()
        down, across, unit = self._metric
        used = unit * np.sqrt([down, across])
        if not np.allclose(used, self.pixel_size, rtol=1e-6, atol=0):
            raise InputError(
                "The raster's pixels are too far from square for exact distances in metres over "
                "a scene of this size. Resample it, or work on a part of it."
            )

    def working_memory(self, shape: Shape) -> int:
        return super().working_memory(shape) + BYTES_TO_SIFT * 2 * sum(shape)

    def joining_memory(self, border: int, pixels: int) -> int:
        return BYTES_TO_SIFT * (border + 2 * sum(self.scene))

    @functools.cached_property
    def _metric(self) -> Metric:
        """Whole weights, so that no rounding decides which target is the nearest.

        They are as fine as 64 bits allow: up to a side of 250,000, finer than float32 shows.
        """
        short, long = sorted(self.pixel_size)
        largest = 2**61 // sum(side**2 for side in self.scene)
        ratio = (Fraction(short) / Fraction(long)) ** 2
        light, heavy = ratio.limit_denominator(largest).as_integer_ratio()
        weights = (heavy, light) if self.pixel_size[0] == long else (light, heavy)
        return Metric(*weights, long / math.sqrt(heavy))

    def _within(self, block: Block) -> tuple[Block, np.ndarray, np.ndarray]:
        """The distances within a block, its targets, and the outermost ones of its columns."""
        targets, valid = block.pixels[0].astype(bool, copy=False), block.valid_pixels
        targets = targets if valid is None else targets & valid
        found, ends = distances(targets, self._metric)
        if valid is not None:
            np.copyto(found, np.nan, where=~valid)
        return Block(found[None]), targets, ends

    def _crossing(self, targets: np.ndarray, place: Place, inwards: bool) -> np.ndarray:
        return targets[:, crossing(targets, place, self._metric[:2], inwards)]

    def whole(self, blocks: Sequence[Block]) -> Block:
        return self._within(blocks[0])[0]

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        block, targets, column_ends = self._within(blocks[0])
        ends = np.hstack([column_ends, row_ends(targets)])
        seam = self._crossing(ends + np.array([[place.top], [place.left]]), place, inwards=False)
        return Draft(block, [seam], [np.array([place.top, place.left, *place.shape])])

    def reduce(self, seams: Sequence[Record], place: Place) -> Record:
        return [self._crossing(np.hstack([seam[0] for seam in seams]), place, inwards=False)]

    def solve(self, seams: Sequence[Record], outer: Record | None, place: Place) -> Record:
        """Every target that matters to a part from outside it."""
        beyond = [] if outer is None else [self._crossing(outer[0], place, inwards=True)]
        return [np.hstack([*beyond, *(seam[0] for seam in seams)])]

    def patch(self, notes: Record, solution: Record) -> Record:
        """The rows and the columns, from the tile's corner, of the targets that reach into it."""
        top, left, height, width = notes[0].tolist()
        place = Place(top, left, (height, width), self.scene)
        rows, columns = self._crossing(solution[0], place, inwards=True)
        by_column = np.lexsort((rows, columns))
        return [rows[by_column] - top, columns[by_column] - left]

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        rows, columns = patch
        lower_distances(planes[0], rows - top, columns - left, self._metric)
