"""What reconstruction and the area filters share: their seams are graphs that a flood leaves."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from bandmorph.operators.blocks import Block, compact
from bandmorph.operators.codec import Codec
from bandmorph.operators.connected import seams
from bandmorph.operators.connected.propagation import Canvas
from bandmorph.operators.connected.protocol import Draft, GlobalOperator, Place, Record
from bandmorph.operators.expression import Marking, Node, code_bytes
from bandmorph.operators.kernels.codes.pointwise import single
from bandmorph.operators.kernels.connected.basins import POSITION_BITS, scatter
from bandmorph.operators.kernels.connected.flooding import NEVER
from bandmorph.operators.orders import Order

_FLOOD_BYTES = 72  # for each pixel of a flood that covers its whole tile
_BASIN_BYTES = 13  # for the place, the owner and the length of each run that waits

# One image's codes, and what its flood left for other tiles, if there are any.
Flooded = tuple[np.ndarray, tuple[seams.Seam, seams.Basins] | None]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FloodFilter(GlobalOperator):
    """A filter of connected regions. `dual` reverses the order."""

    source: Node
    order: Order
    connectivity: int
    dual: bool

    overlap = 1
    finishes_in_place = True

    @property
    def codec(self) -> Codec:
        return compact(self.order.codec(*self.spectrum))

    @functools.cached_property
    def marking(self) -> Marking | None:
        return self.source.marking

    @property
    def held_bytes(self) -> int:
        return code_bytes(self.order, self.spectrum)

    @property
    def coded_by(self) -> Order | None:
        return self.order

    @property
    def _images(self) -> int:
        return self.spectrum[0] if self.order.is_marginal else 1

    @property
    def working_bytes(self) -> int:
        flood = 6 * self.held_bytes // self._images + _FLOOD_BYTES
        return flood + (self._images > 1) * (2 * self.held_bytes + 3 * self.record_bytes)

    @property
    def record_bytes(self) -> int:
        return self._images * _BASIN_BYTES + self.held_bytes

    def joining_memory(self, border: int, pixels: int) -> int:
        return (128 * self._images + 6 * self.held_bytes) * self._events(border, pixels)

    def _events(self, border: int, pixels: int) -> int:
        """How many events the seams of one image have."""
        return border

    @property
    def enough(self) -> int:
        """The area at which a region counts."""
        return NEVER

    @abstractmethod
    def flood(self, blocks: Sequence[Block], place: Place | None) -> Iterator[Flooded]:
        """Filter each image of a tile: one, or under the marginal order each band."""

    def canvases(self, block: Block) -> Iterator[tuple[Canvas, np.ndarray | None]]:
        """Each image of a block, with its validity."""
        codec = self.codec
        for planes, valid in block.layers(codec):
            yield Canvas(block.codes(codec)[planes], codec.mixed, valid, self.dual), valid

    def _result(self, source: Block, codes: Sequence[np.ndarray]) -> Block:
        return source.with_codes(codes[0] if len(codes) == 1 else np.concatenate(codes), self.codec)

    def whole(self, blocks: Sequence[Block]) -> Block:
        return self._result(blocks[0], [codes for codes, _ in self.flood(blocks, None)])

    def draft(self, blocks: Sequence[Block], place: Place) -> Draft:
        codes, left = zip(*self.flood(blocks, place), strict=True)
        block = self._result(blocks[0], codes).crop(*map(slice, place.shape))
        if len(left) == 1:
            return Draft(block, *left[0])
        band_seams, basins = zip(*left, strict=True)
        return Draft(block, seams.merge(band_seams), _merge_basins(basins))

    def reduce(self, parts: Sequence[Record], place: Place) -> Record:
        graph = seams.SeamGraph(parts, self.codec.mixed, self.enough)
        return graph.reduce(place.shares)

    def solve(self, parts: Sequence[Record], outer: Record | None, place: Place) -> Record:
        if outer is not None:
            vertices, codes = outer
            mine = np.flatnonzero(place.shares(vertices))
            parts = [*parts, seams.from_source(vertices[mine], codes.take(mine, axis=1))]
        return seams.SeamGraph(parts, self.codec.mixed, self.enough).solve()

    def patch(self, notes: Record, solution: Record) -> Record:
        patch = seams.patch(seams.Basins(*notes), seams.Values(*solution), self.codec.mixed)
        return patch._replace(codes=~patch.codes) if self.dual else patch

    def finish(self, planes: np.ndarray, patch: Record, top: int, left: int) -> None:
        pixels, codes, lengths = seams.Patch(*patch)
        scatter(single(planes, False), pixels, lengths, single(codes, False), top, left)


def _merge_basins(layers: Sequence[seams.Basins]) -> seams.Basins:
    starts = np.cumsum([0] + [len(basins.vertices) for basins in layers])
    shifted = [
        basins._replace(
            pixels=basins.pixels | (band << 2 * POSITION_BITS), owners=basins.owners + starts[band]
        )
        for band, basins in enumerate(layers)
    ]
    return seams.Basins(*(np.concatenate(part, axis=-1) for part in zip(*shifted, strict=True)))
