"""Rank filters of small windows: a selection network, run on vectors of pixels."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.compiler import helper, kernel
from bandmorph.operators.kernels.extremum import window_extremum
from bandmorph.operators.kernels.planes import Planes, aligned_planes, mask_planes
from bandmorph.operators.kernels.rows import load_row, pick_run
from bandmorph.operators.kernels.vectors import at, copy_run, exchange, get, lanes, put

_UNUSED = -1
_WIRE_BYTES = 32 << 10


def _comparators(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's (1968) merge-exchange sort."""
    top = step = 1 << (count - 1).bit_length() >> 1
    while step:
        span, side, distance = top, 0, step
        while True:
            yield from ((i, i + distance) for i in range(count - distance) if i & step == side)
            if span == step:
                break
            span, side, distance = span >> 1, step, span - step
        step >>= 1


@functools.lru_cache(maxsize=64)
def _program(count: int, rank: int) -> np.ndarray:
    """Rows of (low, high, a, b) that leave element `rank` in place `count + rank`.

    Places below `count` are the window's pixels, and the rest are wires.
    """
    needed, kept = {rank}, []
    for a, b in reversed(list(_comparators(count))):
        if needed & {a, b}:
            kept.append((a, b, [count + i if i in needed else _UNUSED for i in (a, b)]))
            needed |= {a, b}
    place, program = list(range(count)), []
    for a, b, targets in reversed(kept):
        program.append((*targets, place[a], place[b]))
        place[a], place[b] = targets
    return np.array(program, np.int64)


@helper
def _select(work: Any, places: Any, program: Any, length: int) -> None:
    """Run the network. `places` holds the offset of each pixel and wire in `work`."""
    for step in range(len(program)):
        low, high = program[step, 0], program[step, 1]
        a, b = at(work, 0, places[program[step, 2]]), at(work, 0, places[program[step, 3]])
        if low == _UNUSED or high == _UNUSED:
            pick_run(at(work, 0, places[max(low, high)]), a, b, length, low == _UNUSED)
        else:
            lows, highs = at(work, 0, places[low]), at(work, 0, places[high])
            for x in range(0, length, lanes(work)):
                exchange(at(lows, 0, x), at(highs, 0, x), at(a, 0, x), at(b, 0, x))


@kernel
def _full_windows(
    out: Any,
    image: Any,
    nowhere: Any,
    work: Any,
    box: Any,
    offsets: Any,
    program: Any,
    places: Any,
    rank: int,
    run: int,
) -> None:
    top, left, height, width = box
    count = len(offsets)
    strip = work.width - width
    for x in range(0, image.width, strip):
        length = min(strip, image.width - x)
        for step in range(image.height + height - 1):
            row = at(work, step % height, 0)
            load_row(row, image, nowhere, step + top, x + left, length + width - 1, False)
            y = step - height + 1
            if y < 0:
                continue
            for i in range(count):
                slot = (y + offsets[i, 0] - top) % height
                places[i] = slot * work.row_stride + offsets[i, 1] - left
            for start in range(0, length, run):
                _select(work, places, program, min(run, length - start))
                result = at(work, 0, places[count + rank])
                copy_run(at(out, y, x + start), result, min(run, length - start))
                for i in range(count):
                    places[i] += run


@kernel
def _partial_windows(
    out: Any,
    image: Any,
    valid: Any,
    work: Any,
    pixels: Any,
    offsets: Any,
    program: Any,
    places: Any,
    ranks: Any,
) -> None:
    """Gather each window, padded with enough least and greatest codes to keep the rank right."""
    count = len(offsets)
    for start in range(0, len(pixels), work.width):
        length = min(work.width, len(pixels) - start)
        for lane in range(length):
            y, x = divmod(pixels[start + lane], image.width)
            found = 0
            for i in range(count):
                row, column = y + offsets[i, 0], x + offsets[i, 1]
                inside = 0 <= row < image.height and 0 <= column < image.width
                if inside and (valid.height == 0 or get(at(valid, row, 0), 0, column)):
                    source = at(image, row, column)
                elif found == 0 and i == count - 1:
                    source = at(image, y, x)  # an empty window keeps its pixel
                else:
                    continue
                for plane in range(image.count):
                    put(at(work, found, 0), plane, lane, get(source, plane, 0))
                found += 1
            lows = found + ranks[count] - ranks[found]
            for i in range(found, count):
                for plane in range(image.count):
                    put(at(work, i, 0), plane, lane, -(i >= lows))
        _select(work, places, program, length)
        for lane in range(length):
            y, x = divmod(pixels[start + lane], image.width)
            for plane in range(image.count):
                put(at(out, y, x), plane, 0, get(at(work, count + ranks[count], 0), plane, lane))


def _partial_pixels(shape: Any, valid: np.ndarray | None, footprint: Footprint) -> np.ndarray:
    """The valid pixels whose windows leave the image or meet an invalid pixel."""
    full = np.ones(shape, bool)
    if valid is not None:
        as_codes = full.view(np.uint8)[None], valid.view(np.uint8)[None]
        window_extremum(*as_codes, False, None, footprint, high=False)
    top, bottom, left, right = footprint._box
    full[: max(-top, 0)] = full[max(shape[0] - bottom, 0) :] = False
    full[:, : max(-left, 0)] = full[:, max(shape[1] - right, 0) :] = False
    return np.flatnonzero(np.less(full, True if valid is None else valid, out=full))


def network_rank(
    out: np.ndarray,
    codes: np.ndarray,
    mixed: bool,
    valid: np.ndarray | None,
    footprint: Footprint,
    ranks: np.ndarray,
) -> None:
    """Set `out` to element `ranks[n]` of each window's `n` valid codes."""
    planes, count, rank = len(codes), footprint.size, int(ranks[-1])
    offsets, program = footprint._offsets, _program(count, rank)
    top, bottom, left, right = footprint._box
    box = top, left, bottom - top + 1, right - left + 1
    vector = 64 // codes.itemsize
    run = vector * min(max(_WIRE_BYTES // (64 * planes * count), 2), 16)
    per_row = max(1, min(2048 // run, -(-codes.shape[2] // run)))
    images = Planes(out, mixed), Planes(codes, mixed)

    # A ring of input rows, then the wires, side by side.
    rows = box[2] + -(-count // per_row)
    work = Planes(aligned_planes(planes, rows, per_row * run + box[3], codes.dtype), mixed)
    row, column = np.divmod(np.arange(-count, count), per_row)
    places = (box[2] + row) * work.row_stride + column * run
    _full_windows(*images, mask_planes(None), work, box, offsets, program, places, rank, run)

    work = Planes(aligned_planes(planes, 2 * count, run, codes.dtype), mixed)
    places = np.arange(2 * count) * work.row_stride
    pixels = _partial_pixels(codes.shape[1:], valid, footprint)
    _partial_windows(*images, mask_planes(valid), work, pixels, offsets, program, places, ranks)
