"""Find the spikes of a patch, and the neighbour that replaces each.

A patch is float64 whatever the image is, so each kernel compiles once. Its rows lie end to end,
`pitch` apart, which puts every neighbour at a fixed offset. Distances are kept squared, and times
the square of the band count: on integers of up to 16 bits they are then whole numbers.

A pixel's `bar` is its isolation times the threshold, or infinite if it has none. A distance exceeds
the lower median of some bars if it exceeds half of them, so nothing is sorted.
Indices are unsigned where that spares the test for negative ones, which stops vectorising.
"""

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Floats, Ints, helper, kernel

_SIDE = 7  # of the window whose median isolation a pixel is held against
_SIDE_WEIGHT = 4.0  # of a neighbour that shares a side, against 1 for a corner
_LINE = 5.0  # two neighbours that are so much nearer than the donor make a line or a corner
_FLOAT_STEP = 1 / 256  # of a pixel's largest value
_LARGEST = 1e140  # no sum of squares of such values overflows
_TINIEST = 5e-324  # only a bar of 0 is below it
_RUN = 256  # pixels whose sums stay in the first cache


@helper
def _distance(total: float, squares: float, bands: int) -> float:
    """Of the differences in all bands: their squared mean and four times their variance.

    Real detail differs from its surroundings mostly in brightness, and noise in colour too.
    """
    return 4.0 * bands * squares - 3.0 * (total * total)


@helper
def _offset(neighbour: int, pitch: int) -> int:
    """Of each of the 8 neighbours, in raster order."""
    cell = neighbour + (neighbour >= 4)
    return (cell // 3 - 1) * pitch + cell % 3 - 1


@kernel
def bound(values: Floats) -> None:
    """Make every value finite. NaN, which a valid pixel may have in some bands, counts as huge."""
    for n in range(np.uint64(len(values))):
        values[n] = max(values[n], -_LARGEST) if values[n] < _LARGEST else _LARGEST


@kernel
def fill_distances(
    distances: Floats, values: Floats, bands: int, present: Flags, pitch: int
) -> None:
    """From each pixel to its last 4 neighbours, which gives every pair. Infinite if one is absent.

    Planes of zeros fill `values` up to 3k: three a pass save memory traffic.
    """
    size = len(present) - pitch - 1
    totals, squares = np.empty((4, _RUN)), np.empty((4, _RUN))
    for start in range(0, size, _RUN):
        here, length = np.uint64(start), np.uint64(min(_RUN, size - start))
        for band in range(0, bands, 3):
            for direction in range(4):
                there = np.uint64(start + _offset(4 + direction, pitch))
                for x in range(length):
                    u = values[band, here + x] - values[band, there + x]
                    v = values[band + 1, here + x] - values[band + 1, there + x]
                    w = values[band + 2, here + x] - values[band + 2, there + x]
                    total, square = u + v + w, u * u + v * v + w * w
                    if band:
                        total, square = total + totals[direction, x], square + squares[direction, x]
                    totals[direction, x], squares[direction, x] = total, square
        for direction in range(4):
            there = np.uint64(start + _offset(4 + direction, pitch))
            for x in range(length):
                distance = _distance(totals[direction, x], squares[direction, x], bands)
                both = present[here + x] & present[there + x]
                distances[direction, here + x] = distance if both else np.inf


@kernel
def fill_isolation(isolation: Floats, distances: Floats, pitch: int) -> None:
    """The distance to the second nearest neighbour; to the nearest, if there are under three."""
    first = np.uint64(pitch + 1)
    for x in range(np.uint64(len(isolation) - 2 * pitch - 2)):
        nearest = second = np.inf
        count = 0
        for direction in range(4):
            behind = np.uint64(pitch + 1 - _offset(4 + direction, pitch))
            a, b = distances[direction, first + x], distances[direction, behind + x]
            second = min(min(second, max(a, b)), max(nearest, min(a, b)))
            nearest = min(nearest, min(a, b))
            count += (a < np.inf) + (b < np.inf)
        isolation[first + x] = second if count > 2 else nearest


@helper
def _bars_below(distance: float, bars: Floats, corner: int | np.uint64, pitch: int) -> int:
    """How many bars `distance` exceeds, in the window that starts at `corner`."""
    count = 0
    for row in range(_SIDE):
        for column in range(_SIDE):
            count += bars[corner + np.uint64(row * pitch + column)] < distance
    return count


@helper
def _add_up(totals: Ints, terms: Ints, stride: int, length: int) -> None:
    for x in range(np.uint64(length)):
        total = np.uint8(0)
        for n in range(_SIDE):
            total = np.uint8(total + terms[x + np.uint64(n * stride)])
        totals[x] = total


@kernel
def count_bars(counts: Ints, bars: Floats, pitch: int) -> None:
    """How many finite bars the window that starts at each place has."""
    rows = np.empty(len(bars), np.uint8)
    for x in range(np.uint64(len(bars))):
        counts[x] = bars[x] < np.inf
    _add_up(rows, counts, 1, len(bars) - (_SIDE - 1))
    _add_up(counts, rows, pitch, len(bars) - (_SIDE - 1) * (pitch + 1))


@kernel
def fill_suspects(
    suspects: Flags, isolation: Floats, bars: Floats, counts: Ints, pitch: int
) -> None:
    """Whether a pixel's isolation exceeds the median bar of its window."""
    centre = _SIDE // 2 * (pitch + 1)
    for corner in range(np.uint64(len(bars) - 2 * centre)):
        own = isolation[corner + np.uint64(centre)]
        is_above = 2 * _bars_below(own, bars, corner, pitch) >= counts[corner]
        suspects[corner + np.uint64(centre)] = is_above & (own < np.inf)


@helper
def _between(distances: Floats, place: int, neighbour: int, pitch: int) -> float:
    """The distance to one of the 8 neighbours."""
    if neighbour < 4:
        return distances[3 - neighbour, np.uint64(place + _offset(neighbour, pitch))]
    return distances[neighbour - 4, np.uint64(place)]


@helper
def _most_central(values: Floats, bands: int, donors: Ints, weights: Floats, sums: Floats) -> int:
    """Which of 8 donors is the first that is nearest to their weighted mean."""
    weight = 0.0
    for n in range(8):
        weight += weights[n]
        sums[0, n] = sums[1, n] = 0.0
    for band in range(bands):
        # Measured from one of them, a huge value that they all share cancels exactly.
        origin, centre = values[band, donors[0]], 0.0
        for n in range(8):
            sums[2, n] = difference = values[band, donors[n]] - origin
            centre += weights[n] * difference
        for n in range(8):
            difference = weight * sums[2, n] - centre
            sums[0, n] += difference
            sums[1, n] += difference * difference
    best, least = 0, np.inf
    for n in range(8):
        distance = _distance(sums[0, n], sums[1, n], bands)
        best, least = n if distance < least else best, min(distance, least)
    return best


@helper
def _float_step(values: Floats, place: int) -> float:
    largest = 0.0
    for band in range(len(values)):
        if abs(values[band, place]) < _LARGEST:
            largest = max(largest, abs(values[band, place]))
    return largest * _FLOAT_STEP


@kernel
def choose_donors(
    places: Ints,
    values: Floats,
    bands: int,
    distances: Floats,
    isolation: Floats,
    bars: Floats,
    counts: Ints,
    suspects: Flags,
    pitch: int,
    threshold: float,
    step: float,
) -> Ints:
    """The place of the pixel that each suspect becomes, which is its own unless it is a spike.

    `step` stands in for a median isolation of 0. If it is NaN, it follows the size of the values.
    """
    chosen = np.empty(len(places), np.int64)
    donors, weights, away = np.empty(8, np.uint64), np.empty(8), np.empty(8)
    sums = np.empty((3, 8))
    for n in range(len(places)):
        chosen[n] = place = places[n]
        count, gap = 0, np.inf  # the unsuspected neighbours, and the distance to the nearest
        for neighbour in range(8):
            other = np.uint64(place + _offset(neighbour, pitch))
            distance = away[count] = _between(distances, place, neighbour, pitch)
            is_donor = (distance < np.inf) & (not suspects[other])
            donors[count] = other
            weights[count] = 1.0 if neighbour in (0, 2, 5, 7) else _SIDE_WEIGHT
            count, gap = count + is_donor, min(gap, distance if is_donor else np.inf)
        below, corner = 0, np.uint64(place - _SIDE // 2 * (pitch + 1))
        for k in range(count):
            below += bars[donors[k]] < gap
        if not count or 2 * below < count:
            continue
        if 2 * _bars_below(gap, bars, corner, pitch) < counts[corner]:
            continue
        for k in range(count, 8):  # a fixed number lets the loops unroll
            donors[k], weights[k] = donors[0], 0.0
        best = _most_central(values, bands, donors, weights, sums)
        if away[best] > _LINE * _LINE * isolation[place]:
            continue
        donor = donors[best]
        floor = threshold * bands * (step if step == step else _float_step(values, donor))
        if gap > floor * floor or 2 * _bars_below(_TINIEST, bars, corner, pitch) < counts[corner]:
            chosen[n] = donor
    return chosen
