"""Hilbert's curve in any number of dimensions (Skilling 2004, "Programming the Hilbert curve").

Both kernels work in place on unsigned (band, n) values. Mixing the bits of the transformed bands
gives the position on the curve.
"""

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.support.compiler import helper, kernel

_RUN = 2048  # Pixels at a time, so that the many passes stay in cache.


@helper
def _turn(first: NDArray, other: NDArray, bit: int, same: bool) -> None:
    """Below `bit`, reflect `first` where `other` has that bit, and swap the two elsewhere."""
    word = first.dtype.type
    flag = word(np.uint64(1) << np.uint64(bit))
    below = word(flag - word(1))
    if same:
        for i in range(len(first)):
            first[i] ^= below if first[i] & flag else word(0)
        return
    for i in range(len(first)):
        swapped = word(0) if other[i] & flag else word((first[i] ^ other[i]) & below)
        first[i] ^= below if other[i] & flag else swapped
        other[i] ^= swapped


@helper
def _xor(target: NDArray, source: NDArray, shift: int) -> None:
    word = target.dtype.type
    for i in range(len(target)):
        target[i] ^= word(source[i] >> word(shift))


@kernel
def onto_curve(values: NDArray, depth: int) -> None:
    for start in range(0, values.shape[1], _RUN):
        run = slice(start, start + _RUN)
        for bit in range(depth - 1, 0, -1):
            for band in range(len(values)):
                _turn(values[0][run], values[band][run], bit, band == 0)
        for band in range(1, len(values)):
            _xor(values[band][run], values[band - 1][run], 0)
        last = values[-1][run].copy()
        for shift in range(1, depth):
            for band in range(len(values)):
                _xor(values[band][run], last, shift)


@kernel
def off_curve(values: NDArray, depth: int) -> None:
    for start in range(0, values.shape[1], _RUN):
        run = slice(start, start + _RUN)
        last = values[-1][run].copy()
        for band in range(len(values) - 1, 0, -1):
            _xor(values[band][run], values[band - 1][run], 0)
        _xor(values[0][run], last, 1)
        for bit in range(1, depth):
            for band in range(len(values) - 1, -1, -1):
                _turn(values[0][run], values[band][run], bit, band == 0)
