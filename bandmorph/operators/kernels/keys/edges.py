"""The weights of edges, from the values at their two ends. `first` may be the longer."""

import numpy as np

from bandmorph.operators.kernels.support.compiler import Floats, Ints, Words, kernel

_HALF = np.uint64(32)
_LOW_HALF = np.uint64(2**32 - 1)


@kernel
def weigh_levels(first: Ints, second: Ints, weights: Words) -> None:
    """Words that sort by the higher of two 32-bit levels, then the lower. None is all ones."""
    for i in range(len(second)):
        higher = np.uint64(max(first[i], second[i]))
        weights[i] = higher * higher + np.uint64(min(first[i], second[i]))


@kernel
def add_squared_gaps(first: Floats, second: Floats, totals: Floats) -> None:
    """NaN and the infinities lie at no distance from themselves, and infinitely far from others."""
    for i in range(len(second)):
        a, b = first[i], second[i]
        square = (a - b) * (a - b)
        is_same = (a == b) | ((a != a) & (b != b))
        totals[i] += 0.0 if is_same else square if square == square else np.inf


@kernel
def add_long_squared_gaps(first: Words, second: Words, totals: Words) -> None:
    """The same for whole numbers of 64 bits. A total is three words, the highest first."""
    for i in range(len(second)):
        gap = max(first[i], second[i]) - min(first[i], second[i])
        upper, lower = gap >> _HALF, gap & _LOW_HALF
        low = gap * gap
        high = upper * upper + ((upper * lower) >> np.uint64(31)) + np.uint64(low < lower * lower)
        totals[2, i] += low
        high += np.uint64(totals[2, i] < low)
        totals[1, i] += high
        totals[0, i] += np.uint64(totals[1, i] < high)
