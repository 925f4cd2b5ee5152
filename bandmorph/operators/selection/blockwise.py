"""The d_α filters as a function of a block, for a `Mapped` node. Kernels load when it runs."""

from __future__ import annotations

import math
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
    from bandmorph.operators.selection.window_filters import least_sum_memory

    (footprint, order, _, beta), bands = node.arguments, node.spectrum[0]
    tables = 2 if beta is None else 3
    search = least_sum_memory(footprint.array, 1 if order.is_marginal else bands, shape, tables)
    parts = node.pixel_bytes * math.prod(shape) * order.is_marginal
    return search + parts + coding_memory(order, node.spectrum, shape)


@needs(_need)
@stored_as("bandmorph.operators.selection.blockwise.enhance")
def enhance(
    block: Block, footprint: Footprint, order: Order, alpha: float, beta: float | None
) -> np.ndarray:
    """The d_αβ filter, or d_α if there is no β."""
    from bandmorph.operators.selection.window_filters import d_alpha

    codec = order.codec(block.bands, block.dtype)
    codec = codec if codec.separate else codec.packed()
    codes = block.codes(codec)
    parts = [
        d_alpha(block.pixels[planes], valid, footprint.array, alpha, codes[planes], beta)
        for planes, valid in block.layers(codec)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
