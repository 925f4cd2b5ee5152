"""The Euclidean distance to the nearest target, across tiles.

Tiles exchange targets, as (2, n) rows and columns of the scene. The straight line from a pixel to
its nearest target has that nearest target all along. So only those targets matter across an edge
that are the nearest at some point of it, which may lie between two of its pixels. There is at
most one for each row or column that meets the edge's line.
"""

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
from bandmorph.operators.expression import Node
from bandmorph.operators.kernels.connected.distances import (
    Metric,
    distances,
    lower_distances,
    nearest_to_edge,
)
from bandmorph.operators.needs import Shape

_BYTES_TO_SIFT = 128  # for each target, while those that matter are picked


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
        return super().working_memory(shape) + _BYTES_TO_SIFT * 2 * sum(shape)

    def joining_memory(self, border: int, pixels: int) -> int:
        return _BYTES_TO_SIFT * (border + 2 * sum(self.scene))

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
        """The targets outside a rectangle that matter inside it, or else the other way round."""
        weights = self._metric[:2]
        relative = targets - [[place.top], [place.left]]
        matters = np.zeros(targets.shape[1], bool)
        for axis, corner in enumerate((place.top, place.left)):
            along, length, size = relative[1 - axis], place.shape[1 - axis], place.shape[axis]
            for depth, is_shared in (
                (relative[axis], corner > 0),
                (size - 1 - relative[axis], corner + size < place.scene[axis]),
            ):
                if is_shared:
                    away = np.where(depth < 0, -depth, -1) if inwards else depth
                    pair = weights[1 - axis], weights[axis]
                    matters[nearest_to_edge(along, away, length, pair)] = True
        return targets[:, matters]

    def whole(self, blocks: Sequence[Block]) -> Block:
        return self._within(blocks[0])[0]

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        block, targets, column_ends = self._within(blocks[0])
        rows = np.flatnonzero(targets.any(axis=1))
        first, last = targets.argmax(axis=1), place.shape[1] - 1 - targets[:, ::-1].argmax(axis=1)
        ends = np.hstack([column_ends, [rows, first[rows]], [rows, last[rows]]])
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
