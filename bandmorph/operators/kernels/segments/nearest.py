"""The sums of segments, and the pixel of each that is nearest to its mean.

Pixels are rows of floats, and `owners` has the segment of each.
"""

import numpy as np

from bandmorph.operators.kernels.connected.runs import index
from bandmorph.operators.kernels.support.compiler import Floats, Ints, kernel


@kernel
def add_pixels(rows: Floats, owners: Ints, totals: Floats) -> None:
    """A row of `totals` is the sum of each band, then the count."""
    bands = totals.shape[1] - 1
    for pixel in range(len(rows)):
        total = totals[index(owners[pixel])]
        for band in range(bands):
            total[band] += rows[pixel, band]
        total[bands] += 1


@kernel
def offer_pixels(
    rows: Floats,
    owners: Ints,
    numbers: Ints,
    totals: Floats,
    factors: Floats,
    gaps: Floats,
    winners: Ints,
) -> None:
    """Keep for each segment its least gap, and the least of the `numbers` that have it.

    A gap is the squared distance to the mean, times the count squared. For integers that takes no
    rounding, so a tie is a tie.
    """
    bands = len(factors)
    for pixel in range(len(rows)):
        owner, gap = index(owners[pixel]), 0.0
        for band in range(bands):
            away = (rows[pixel, band] * totals[owner, bands] - totals[owner, band]) * factors[band]
            gap += away * away
        gap = gap if gap < np.inf else np.inf
        if (gap, numbers[pixel]) < (gaps[owner], winners[owner]):
            gaps[owner], winners[owner] = gap, numbers[pixel]
