"""The d_α filters as a function of a block, for a `Mapped` node. Kernels load when it runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.orders import Order

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block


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
