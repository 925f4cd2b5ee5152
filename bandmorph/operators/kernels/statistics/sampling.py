"""Draw pixels by a hash of their position, so that no chunking changes the draw."""

import numpy as np

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel


@helper
def _scramble(position: int) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    z = (np.uint64(position) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def mark_draws(
    first: int,
    shape: tuple[int, ...],
    corner: tuple[int, int],
    limit: np.uint64,
    offsets: Ints,
    marks: Ints,
) -> None:
    """Mark a block's drawn pixels with 2, and other pixels at `offsets` from a drawn one with 1.

    The block lies at `corner` in an image of `shape`, whose first pixel has position `first`.
    """
    height, width = marks.shape
    top, left = corner
    reach = 0
    for i in range(len(offsets)):
        reach = max(reach, abs(offsets[i, 0]), abs(offsets[i, 1]))
    for y in range(max(-reach, -top), min(height + reach, shape[0] - top)):
        row = first + (top + y) * shape[1] + left
        for x in range(max(-reach, -left), min(width + reach, shape[1] - left)):
            if _scramble(row + x) > limit:
                continue
            if 0 <= y < height and 0 <= x < width:
                marks[y, x] = 2
            for i in range(len(offsets)):
                v, u = y + offsets[i, 0], x + offsets[i, 1]
                if 0 <= v < height and 0 <= u < width and marks[v, u] == 0:
                    marks[v, u] = 1


@kernel
def find_neighbours(
    positions: Ints, drawn: Ints, shape: tuple[int, ...], offsets: Ints, neighbours: Ints
) -> None:
    """Set `neighbours` to which of `positions` lie at `offsets` from each drawn one, or to -1.

    All three ascend, so each search goes on from the last one.
    """
    height, width = shape[0], shape[1]
    reached = np.zeros(len(offsets), np.int64)
    for i in range(len(drawn)):
        centre, place = positions[drawn[i]], 0
        y, x = centre // width % height, centre % width
        for k in range(len(offsets)):
            neighbours[i, k] = -1
            if 0 <= y + offsets[k, 0] < height and 0 <= x + offsets[k, 1] < width:
                wanted, place = (
                    centre + offsets[k, 0] * width + offsets[k, 1],
                    max(place, reached[k]),
                )
                while place < len(positions) and positions[place] < wanted:
                    place += 1
                reached[k] = place
                if place < len(positions) and positions[place] == wanted:
                    neighbours[i, k] = place
                    place += 1
