"""Rank filters of small windows: a selection network, run on vectors of pixels.

Missing pixels are given the greatest code, so they sort last. Where a window has any, its
element has a lower rank, and a second, larger network supplies all of those. Beside the image a
rectangle needs none: just so many missing pixels get the least code that the rank stays put.
"""

import numpy as np

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.support import tuning
from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import (
    VECTOR_BYTES,
    Planes,
    aligned_planes,
    mask_planes,
)
from bandmorph.operators.kernels.support.rows import Box, blank_run, load_row, pick_run
from bandmorph.operators.kernels.support.vectors import (
    REGISTER_BYTES,
    add,
    at,
    copy_run,
    exchange,
    fill_run,
    get,
    lanes,
    lanes_less,
    lowest_bit,
    prefetch,
    put,
    temporary,
)
from bandmorph.operators.kernels.windows.network_design import UNUSED, Value, design
from bandmorph.operators.kernels.windows.square_medians import MOST_PLANES, median_run

_WIRE_BYTES = 256 << 10
_STRIP = 4096
# The columns of a network's steps: where the lesser and greater go, and the two that are compared.
_LOW, _HIGH, _A, _A_SHIFT, _B, _B_SHIFT = range(6)
_PLACE, _SHIFT = range(2)  # the columns of its results
_Full = tuple[Ints, Ints, bool]  # steps, the one result, whether it is unrolled
_Partial = tuple[Ints, Ints]  # steps, results


@kernel
def _select(work: Planes, places: Ints, steps: Ints, ring: int, start: int, length: int) -> None:
    """Run a network from column `start` of the input rows, which are the first `ring` places."""
    for step in range(len(steps)):
        low, high = steps[step, _LOW], steps[step, _HIGH]
        first, second = np.uint64(steps[step, _A]), np.uint64(steps[step, _B])
        a = at(work, 0, places[first] + steps[step, _A_SHIFT] + start * (steps[step, _A] < ring))
        b = at(work, 0, places[second] + steps[step, _B_SHIFT] + start * (steps[step, _B] < ring))
        if low == UNUSED or high == UNUSED:
            pick_run(at(work, 0, places[max(low, high)]), a, b, length, low == UNUSED)
        else:
            lows, highs = at(work, 0, places[np.uint64(low)]), at(work, 0, places[np.uint64(high)])
            exchange(lows, highs, a, b)
            for x in range(lanes(work), length, lanes(work)):
                exchange(at(lows, 0, x), at(highs, 0, x), at(a, 0, x), at(b, 0, x))


@helper
def count_missing(missing: Planes, flags: Planes, pixels: Ints, y: int, length: int) -> None:
    """For each window of row `y`, the pixels that the ring `flags` marks as missing."""
    fill_run(missing, length + lanes(missing), False)
    for i in range(len(pixels)):
        row = at(flags, (y + pixels[i, 0]) % flags.height, pixels[i, 1])
        for x in range(0, length, lanes(missing)):
            add(at(missing, 0, x), at(row, 0, x))


@helper
def flag_row(row: Planes, image: Planes, valid: Planes, y: int, x: int, length: int) -> None:
    """1 where a pixel is invalid or outside the image, else 0."""
    for i in range(length):
        put(row, 0, i, (y < 0) | (y >= image.height) | (x + i < 0) | (x + i >= image.width))
    if 0 <= y < valid.height:
        for i in range(max(-x, 0), min(image.width - x, length)):
            put(row, 0, i, get(at(valid, y, x), 0, i) == 0)


@helper
def _pad(
    work: Planes, slot: int, lows: Ints, first: int, stop: int, span: int, balanced: bool
) -> None:
    """Set a ring row's columns outside `first:stop`. Past d of them, `lows[d]` rows are least."""
    for column in range(first + span - stop):
        x = column if column < first else stop + column - first
        distance = max(first - 1 - x, x - stop)
        for plane in range(work.count):
            put(at(work, slot, 0), plane, x, (balanced and slot < lows[distance]) - 1)


@kernel
def _partial_windows(
    out: Planes,
    row: Planes,
    work: Planes,
    missing: Planes,
    network: _Partial,
    places: Ints,
    ranks: Ints,
    box: Box,
    length: int,
    run: int,
) -> None:
    """Correct the pixels of one row whose windows miss some."""
    steps, results = network
    _, _, height, width = box
    none = temporary(missing)
    fill_run(none, lanes(none), False)
    start = stop = 0
    for column in range(0, length, lanes(missing)):
        waiting = lanes_less(none, at(missing, 0, column))
        while waiting and column + lowest_bit(waiting) < length:
            x = column + lowest_bit(waiting)
            waiting &= waiting - 1
            if x >= stop:
                # A lone edge takes one vector; with more to come, a whole run pays.
                far = x + lanes(missing)
                more = far < length and lanes_less(none, at(missing, 0, far))
                start, stop = x, min(x + (run if more else lanes(work) // 2), length)
                _select(work, places, steps, height, start, stop - start + width - 1)
            found, source = len(ranks) - 1 - get(missing, 0, x), at(row, 0, x)
            if found:
                place, shift = results[ranks[found], _PLACE], results[ranks[found], _SHIFT]
                source = at(work, 0, places[place] + shift + x - start)
            for plane in range(row.count):
                put(out, plane, x, get(source, plane, 0))


@kernel
def _rank_rows(
    out: Planes,
    image: Planes,
    valid: Planes,
    work: Planes,
    flags: Planes,
    missing: Planes,
    box: Box,
    pixels: Ints,
    networks: tuple[_Full, _Partial],
    places: Ints,
    ranks: Ints,
    lows: Ints,
    run: int,
) -> None:
    top, left, height, width = box
    (full, result, unrolled), partial = networks
    for x in range(0, image.width, _STRIP):
        length = min(_STRIP, image.width - x)
        span, balanced = length + width - 1, False
        first, stop = max(-x - left, 0), min(image.width - x - left, span)
        for step in range(image.height + height - 1):
            y, newest = step - height + 1, step % height
            load_row(at(work, newest, 0), image, valid, step + top, x + left, span, True)
            # Without a mask, the counts change only near the top and the bottom.
            if valid.height or y <= max(-top, 0) or step + top >= image.height:
                flag_row(at(flags, newest, 0), image, valid, step + top, x + left, span)
                if y >= 0:
                    count_missing(missing, flags, pixels, y, length)
            if y < 0:
                continue
            if balanced != (len(lows) > 0 and y + top >= 0 and step + top < image.height):
                balanced = not balanced
                for slot in range(height):
                    _pad(work, slot, lows, first, stop, span, balanced)
            elif balanced:
                _pad(work, newest, lows, first, stop, span, True)
            if valid.height:
                blank_run(missing, at(valid, y, x), length, False)
            for i in range(height):
                newest = newest + 1 if newest + 1 < height else 0
                places[i] = newest * work.row_stride
            for start in range(0, length, run):
                count = min(run, length - start)
                for ahead in range(x + start, x + start + count, lanes(image)):
                    prefetch(at(image, step + top + 1, ahead))
                chosen = at(work, 0, places[result[_PLACE]] + result[_SHIFT])
                if unrolled and count % lanes(work) == 0:
                    median_run(at(out, y, x + start), work, places, height, start, count)
                    continue
                if unrolled:
                    chosen = at(work, 0, places[2 * height])
                    median_run(chosen, work, places, height, start, count)
                else:
                    _select(work, places, full, height, start, count + width - 1)
                copy_run(at(out, y, x + start), chosen, count)
            if balanced:
                continue
            _partial_windows(
                at(out, y, x),
                at(image, y, x),
                work,
                missing,
                partial,
                places,
                ranks,
                box,
                length,
                run,
            )


def _window(footprint: Footprint) -> tuple[Value, ...]:
    return tuple(map(tuple, footprint._from_corner.tolist()))


def comparisons(footprint: Footprint, rank: int) -> int:
    """What the network for this rank costs each pixel."""
    return len(design(_window(footprint), range(rank, rank + 1)).steps)


def network_rank(
    out: np.ndarray,
    codes: np.ndarray,
    mixed: bool,
    valid: np.ndarray | None,
    footprint: Footprint,
    ranks: Ints,
) -> None:
    """Set `out` to element `ranks[n]` of each window's `n` valid codes."""
    planes, rank = len(codes), int(ranks[-1])
    top, bottom, left, right = footprint._box
    height, width = bottom - top + 1, right - left + 1
    window = _window(footprint)
    full, partial = design(window, range(rank, rank + 1)), design(window, range(rank + 1))

    is_median = len(window) == height * width == 2 * rank + 1
    unrolled = is_median and (height, width) in ((3, 3), (5, 5)) and planes <= MOST_PLANES
    unrolled &= not tuning.small_work()  # a general kernel unrolls nothing

    lows = ranks[:0]
    is_rectangle = len(window) == height * width and top <= 0 <= bottom and left <= 0 <= right
    if is_rectangle and valid is None and width <= codes.shape[2]:
        lows = -np.diff(ranks[:0:-height])

    # `work` holds a ring of input rows, then the wires, side by side.
    vector = VECTOR_BYTES // codes.itemsize
    overhang = -(-width // vector)
    vectors = min(max(_WIRE_BYTES // (VECTOR_BYTES * planes * full.wires), 8), 32) + overhang
    wire, wires = (vectors + overhang) * vector, max(full.wires, partial.wires, height + 1)
    pitch = max(min(codes.shape[2], _STRIP) + 2 * width + vector, wire)
    row, column = np.divmod(np.arange(-height, wires), pitch // wire)
    held = REGISTER_BYTES // codes.itemsize if unrolled and planes > 1 else vector
    work = Planes(
        aligned_planes(planes, height + row[-1] + 1, pitch, codes.dtype), mixed, lanes=held
    )
    flags, missing = (
        Planes(aligned_planes(1, rows, pitch + VECTOR_BYTES, np.dtype(np.uint8)))
        for rows in (height, 1)
    )
    _rank_rows(
        Planes(out, mixed, lanes=held),
        Planes(codes, mixed, lanes=held),
        mask_planes(valid),
        work,
        flags,
        missing,
        (top, left, height, width),
        np.array(window),
        ((full.steps, full.results[0], unrolled), (partial.steps, partial.results)),
        (height + row) * work.row_stride + column * wire,
        ranks,
        lows,
        8 * vector if unrolled else vectors * vector - width + 1,
    )
