"""Packs whole values side by side into planes of 64-bit words, and takes them out again.

The planes make one long number, the last plane lowest. Plane k of `values` lies at bit
`positions[k]` of it.
"""

import numpy as np

from bandmorph.operators.kernels.support.compiler import Ints, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import at, get, put

_RUN = 512  # pixels, whose words stay in the nearest cache from one value to the next


@kernel
def pack(words: Planes, values: Planes, positions: Ints) -> None:
    """Set one row of `words` to one row of `values`, and to 0 elsewhere."""
    for start in range(0, words.width, _RUN):
        target, source = at(words, 0, start), at(values, 0, start)
        length = min(_RUN, words.width - start)
        for plane in range(words.count):
            for x in range(length):
                put(target, plane, x, 0)
        for k in range(values.count):
            plane, shift = words.count - 1 - positions[k] // 64, np.uint64(positions[k] % 64)
            for x in range(length):
                put(target, plane, x, get(target, plane, x) | (get(source, k, x) << shift))


@kernel
def unpack(values: Planes, words: Planes, positions: Ints, depth: int) -> None:
    """Set `values`, which have `depth` bits each, from an image of `words`."""
    mask = ~np.uint64(0) >> np.uint64(64 - depth)
    for y in range(words.height):
        target, source = at(values, y, 0), at(words, y, 0)
        for k in range(values.count):
            plane, shift = words.count - 1 - positions[k] // 64, np.uint64(positions[k] % 64)
            for x in range(words.width):
                put(target, k, x, (get(source, plane, x) >> shift) & mask)
