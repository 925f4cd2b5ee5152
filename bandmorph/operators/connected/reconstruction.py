"""Reconstruction by dilation, and its dual."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected import propagation
from bandmorph.operators.connected.flooded import Flooded, FloodFilter
from bandmorph.operators.connected.protocol import Iterative, Place, Rounds, State
from bandmorph.operators.expression import Node
from bandmorph.operators.kernels.codes.pointwise import less


@stored_as("bandmorph.operators.expression.Reconstruction")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(FloodFilter, Iterative):
    """`seed` dilated under `source` until nothing changes. Invalid seeds seed nothing."""

    seed: Node
    rounds: Rounds | None = None

    def flood(self, blocks: Sequence[Block], place: Place | None) -> Iterator[Flooded]:
        pairs = zip(*map(self.canvases, blocks), strict=True)
        for band, ((mask, valid), (image, _)) in enumerate(pairs):
            propagation.reconstruct(image, mask, self.connectivity)
            left = place and propagation.reconstruction_seam(
                image, mask, valid, self.connectivity, place, band
            )
            yield image.result(), left

    def start(self, blocks: Sequence[Block]) -> State:
        mask = blocks[0]
        return State(self.whole(blocks).codes(self.codec), mask.codes(self.codec), mask.valid)

    def advance(self, state: State) -> State:
        seed, mask, valid = state
        return self.start([Block(mask, valid, self.codec), Block(seed, None, self.codec)])

    def beats(self, offered: np.ndarray, held: np.ndarray) -> np.ndarray:
        low, high = (offered, held) if self.dual else (held, offered)
        return low < high if self.codec.separate else less(low, high, self.codec.mixed)
