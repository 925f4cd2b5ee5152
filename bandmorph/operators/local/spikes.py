"""The repair of spikes, for a `Mapped` node. It imports its kernels only when it runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.operators.expression import Mapped
from bandmorph.operators.needs import Shape, needs

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block

# Whether a neighbour is a suspect rests on the isolation, and so the neighbours, of its 7 × 7.
REACH = 1 + 3 + 1


def _need(node: Mapped, shape: Shape) -> int:
    from bandmorph.operators.kernels.windows.despiking import repairing_memory

    _, by_band = node.arguments
    return repairing_memory(1 if by_band else node.spectrum[0], shape, REACH)


@needs(_need)
@stored_as("bandmorph.operators.local.spikes.despike")
def despike(block: Block, threshold: float, by_band: bool) -> np.ndarray:
    from bandmorph.operators.kernels.windows.despiking import repair

    pixels, out = block.pixels, block.pixels.copy()
    if not by_band:
        repair(out, pixels, block.valid_pixels, threshold, REACH)
        return out
    for band in range(block.bands):
        valid = None if block.valid is None else block.valid[band % len(block.valid)]
        repair(out[band : band + 1], pixels[band : band + 1], valid, threshold, REACH)
    return out
