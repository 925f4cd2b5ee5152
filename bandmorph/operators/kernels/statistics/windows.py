"""What the fit of the `auto` order measures in its 3×3 windows.

Each window is nine values in a row: its centre, then its eight neighbours.
"""

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.support.compiler import Floats, Ints, Words, helper, kernel


@helper
def _sorted(a: float, b: float, c: float) -> tuple[float, float, float]:
    low, high = min(a, b), max(a, b)
    return min(low, c), max(low, min(high, c)), max(high, c)


@kernel
def outline(values: NDArray, centres: Floats, medians: Floats, steps: Floats) -> None:
    """From (band, 9n) values: (n, band) centres and medians, and (n, 8, band) steps outward."""
    nine = np.empty(9)
    for i in range(len(steps)):
        for band in range(len(values)):
            for k in range(9):
                nine[k] = values[band, 9 * i + k]
            centres[i, band] = nine[0]
            for k in range(8):
                steps[i, k, band] = nine[k + 1] - nine[0]
            a = _sorted(nine[0], nine[1], nine[2])
            b = _sorted(nine[3], nine[4], nine[5])
            c = _sorted(nine[6], nine[7], nine[8])
            middle = _sorted(a[1], b[1], c[1])[1]
            medians[i, band] = _sorted(max(a[0], b[0], c[0]), middle, min(a[2], b[2], c[2]))[1]


@kernel
def sort_neighbours(
    keys: Words, place: Floats, oddness: Floats, errors: Floats, out: Floats
) -> None:
    """Set (3, 8, n) `out` to the neighbours' place, oddness and error, in a stable sort by key."""
    for i in range(len(keys)):
        for k in range(1, 9):
            rank = 0
            for other in range(1, 9):
                is_first = (keys[i, other] == keys[i, k]) & (other < k)
                rank += (keys[i, other] < keys[i, k]) | is_first
            out[0, rank, i], out[1, rank, i] = place[i, k], oddness[i, k]
            out[2, rank, i] = errors[i, k - 1]


@kernel
def middle_errors(
    neighbours: Floats, fence: float, divide: float, middles: Ints, out: Floats
) -> None:
    """Set (n, 2) `out` to the errors of the middle two of the sorted neighbours, given a fence.

    `middles` names those two for each pattern of zones, read as a number in base 3.
    """
    patterns = np.zeros(len(out), np.uint64)
    for k in range(8):
        place, oddness = neighbours[0, k], neighbours[1, k]
        for i in range(len(out)):
            zone = 1 if oddness[i] <= fence else 2 * (not place[i] < divide)
            patterns[i] = np.uint64(3) * patterns[i] + np.uint64(zone)
    for i in range(len(out)):
        for k in range(2):
            out[i, k] = neighbours[2, middles[patterns[i], k], i]
