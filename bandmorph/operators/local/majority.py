"""The majority filter, for a `Mapped` node. It imports its kernels only when it runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.operators.expression import Mapped, coding_memory
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.needs import Shape, needs
from bandmorph.operators.orders import Order

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block


def _need(node: Mapped, shape: Shape) -> int:
    from bandmorph.operators.kernels.windows.commonest import voting_memory

    order, footprint = node.arguments
    codec = order.codec(*node.spectrum)
    voting = voting_memory(1 if codec.separate else codec.planes, codec.word, footprint, shape)
    return 2 * coding_memory(order, node.spectrum, shape) + voting


@needs(_need)
@stored_as("bandmorph.operators.local.majority.majority")
def majority(block: Block, order: Order, footprint: Footprint) -> np.ndarray:
    from bandmorph.operators.kernels.windows.commonest import commonest

    codec = block.codec(order)
    codes = block.codes(codec)
    out = np.empty(codes.shape, codes.dtype)
    for planes, valid in block.layers(codec):
        commonest(out[planes], codes[planes], codec.mixed, valid, footprint)
    return block.with_codes(out, codec).pixels
