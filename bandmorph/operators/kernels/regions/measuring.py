"""Sums over the regions of a tile, run by run.

A run is a row of `runs`: its first pixel in the tile, its length and its region.
"""

import numpy as np

from bandmorph.operators.kernels.regions.digits import (
    BITS,
    MASK,
    after_digits,
    place_of,
    product,
    with_digits,
)
from bandmorph.operators.kernels.support.compiler import Floats, Ints, helper, kernel

# The bits of a pixel's likeness: which of its neighbours have its label.
NORTH, SOUTH, WEST, EAST, NORTH_WEST, NORTH_EAST, SOUTH_WEST, SOUTH_EAST = (
    1 << n for n in range(8)
)

# The columns of a region's shape. From XX on, each sum has two digits.
PIXELS, X, Y, XX, XY, YY, AREA, ALONG_ROWS, ALONG_COLUMNS, SHAPE_COLUMNS = 0, 1, 2, *range(3, 16, 2)
LONGEST_RUN = 1 << 12  # so that its sums fit in 64 bits, anywhere in a scene of up to 2²⁵ a side

# A band's sums are its count of pixels, the digits of their sum, then those of their squares.
NARROW_DIGITS, WIDE_DIGITS = (1, 2), (4, 8)
_SQUARES = 1 + WIDE_DIGITS[0]


@helper
def _add(sums: Ints, row: int, column: int, value: int) -> None:
    sums[row, column] += value >> BITS
    sums[row, column + 1] += value & MASK


@kernel
def measure_shapes(
    runs: Ints,
    likeness: Ints,
    place: tuple[int, int, int],
    weights: Ints,
    transform: Floats,
    shapes: Ints,
    bounds: Floats,
) -> None:
    """`place` is the tile's top, left and width. For each row, `weights` has the area of a pixel,
    the length of its top and that of its side."""
    top, left, width = place
    for run in range(len(runs)):
        first, length, region = runs[run, 0], runs[run, 1], runs[run, 2]
        row = first // width
        y, x = top + row, left + first - row * width
        pixels, above, below = likeness[first : first + length], length, length
        for at in range(len(pixels)):
            above -= (pixels[at] & NORTH) != 0
            below -= (pixels[at] & SOUTH) != 0
        ends = int(pixels[0] & WEST == 0) + int(pixels[length - 1] & EAST == 0)
        steps = length * (length - 1) // 2
        columns = length * x + steps
        shapes[region, PIXELS] += length
        shapes[region, X] += columns
        shapes[region, Y] += length * y
        _add(shapes, region, XX, x * (columns + steps) + steps * (2 * length - 1) // 3)
        _add(shapes, region, XY, columns * y)
        _add(shapes, region, YY, length * y * y)
        _add(shapes, region, AREA, length * weights[row, 0])
        _add(shapes, region, ALONG_ROWS, above * weights[row, 1] + below * weights[row + 1, 1])
        _add(shapes, region, ALONG_COLUMNS, ends * weights[row, 2])
        for axis in range(2):
            a, b, c = transform[axis, 0], transform[axis, 1], transform[axis, 2]
            across, down = (a * x, a * (x + length)), (b * y, b * (y + 1))
            bounds[region, axis, 0] = min(bounds[region, axis, 0], min(across) + min(down) + c)
            bounds[region, axis, 1] = max(bounds[region, axis, 1], max(across) + max(down) + c)


@kernel
def measure_narrow(runs: Ints, band: Ints, sums: Ints, ranges: Floats) -> None:
    """For integers of up to 16 bits, and runs of valid pixels."""
    for run in range(len(runs)):
        first, length, region = runs[run, 0], runs[run, 1], runs[run, 2]
        values = band[first : first + length]
        total, squares, least, greatest = 0, 0, values[0], values[0]
        for at in range(len(values)):
            value = int(np.int64(values[at]))
            total += value
            squares += value * value
            least, greatest = min(least, values[at]), max(greatest, values[at])
        sums[region, 0] += length
        sums[region, 1] += total
        _add(sums, region, 2, squares)
        ranges[region, 0] = min(ranges[region, 0], least)
        ranges[region, 1] = max(ranges[region, 1], greatest)


@kernel
def measure_wide(runs: Ints, band: Floats, sums: Ints, ranges: Floats) -> None:
    """For any numbers, and runs of valid pixels. The range alone tells a sum with infinities."""
    for run in range(len(runs)):
        first, length, region = runs[run, 0], runs[run, 1], runs[run, 2]
        least, greatest = ranges[region, 0], ranges[region, 1]
        for at in range(first, first + length):
            least, greatest = min(least, band[at]), max(greatest, band[at])
        ranges[region, 0], ranges[region, 1] = least, greatest
        sums[region, 0] += length
    factors = np.empty(len(sums))
    for region in range(len(sums)):
        factors[region] = 2.0 ** float(-BITS * place_of(ranges[region, 0], ranges[region, 1]))
    for run in range(len(runs)):
        first, length, region = runs[run, 0], runs[run, 1], runs[run, 2]
        if max(-ranges[region, 0], ranges[region, 1]) == np.inf:
            continue
        total = upper = lower = (0.0, 0.0, 0.0, 0.0)
        for stored in band[first : first + length]:
            value = stored * factors[region]
            square = value * (value * 2.0**-BITS)
            total, upper = with_digits(total, value), with_digits(upper, square)
            if square < 2.0**-BITS or stored != np.float32(stored):  # else it has no more digits
                _, rest = product(value, value * 2.0**-BITS)
                lower = with_digits(with_digits(lower, after_digits(square)), after_digits(rest))
                upper = with_digits(upper, rest)
        for column, digit in enumerate(total + upper + lower):
            sums[region, 1 + column] += np.int64(digit)


@kernel
def add_shapes(
    rows: Ints, shapes: Ints, bounds: Floats, all_shapes: Ints, all_bounds: Floats
) -> None:
    """Add the regions of a part to these rows of the whole."""
    for own in range(len(rows)):
        row = rows[own]
        for column in range(SHAPE_COLUMNS):
            all_shapes[row, column] += shapes[own, column]
        for axis in range(2):
            all_bounds[row, axis, 0] = min(all_bounds[row, axis, 0], bounds[own, axis, 0])
            all_bounds[row, axis, 1] = max(all_bounds[row, axis, 1], bounds[own, axis, 1])


@kernel
def add_bands(rows: Ints, sums: Ints, ranges: Floats, all_sums: Ints, all_ranges: Floats) -> None:
    """The same for every band. Digits move down where the whole has larger values than they."""
    columns = sums.shape[2]
    is_wide = columns > 1 + sum(NARROW_DIGITS)
    for band in range(len(sums)):
        for own in range(len(rows)):
            row, theirs, ours = rows[own], 0, 0
            least = min(all_ranges[band, row, 0], ranges[band, own, 0])
            greatest = max(all_ranges[band, row, 1], ranges[band, own, 1])
            if is_wide:
                place = place_of(least, greatest)
                theirs = max(
                    place - place_of(all_ranges[band, row, 0], all_ranges[band, row, 1]), 0
                )
                ours = max(place - place_of(ranges[band, own, 0], ranges[band, own, 1]), 0)
            all_ranges[band, row, 0], all_ranges[band, row, 1] = least, greatest
            all_sums[band, row, 0] += sums[band, own, 0]
            for column in range(columns - 1, 0, -1):
                first, power = (_SQUARES, 2) if column >= _SQUARES else (1, 1)
                old, new = column - power * theirs, column - power * ours
                digit = all_sums[band, row, old] if old >= first else 0
                all_sums[band, row, column] = digit + (sums[band, own, new] if new >= first else 0)


@kernel
def places_of(ranges: Floats) -> Ints:
    places = np.empty(len(ranges), np.int64)
    for row in range(len(ranges)):
        places[row] = place_of(ranges[row, 0], ranges[row, 1])
    return places
