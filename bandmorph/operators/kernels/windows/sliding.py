"""Rank filters of large windows: rank a small block, then slide the window over it.

Within a block every pixel has its own rank, so a window is a set of flags, and its k-th
element is found by counting from the previous one (after Weiss 2025). Rectangles need no
flags, and take a faster way.
"""

import numpy as np
from llvmlite import ir
from numba.core import types

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.codes.pointwise import single
from bandmorph.operators.kernels.codes.sorting import ranks as rank_image
from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes, mask_planes
from bandmorph.operators.kernels.support.vectors import Cursor, at, emitter, fill_run, get, put
from bandmorph.operators.kernels.windows.block_sorting import Pair, note_ranks, row_of, sort_blocks
from bandmorph.operators.kernels.windows.rectangle_ranks import (
    LONGEST_BLOCK,
    choose_in_rectangles,
    count_bits,
    nth_bit,
)

# The windows on a side of a block. Rectangles spend more of their time on sorting its margin.
_LEAST_SIDE, _RECTANGLE_SIDE = 40, 80


@emitter(types.int64)
def _flag_bits(builder: ir.IRBuilder, flags: Cursor, word: ir.Value) -> ir.Value:
    """64 bytes, as a bit for each that is not 0."""
    start = builder.gep(flags.fields.data, [builder.shl(word, word.type(6))])
    vector = builder.load(builder.bitcast(start, flags.vector.as_pointer()), align=1)
    return builder.bitcast(builder.icmp_unsigned("!=", vector, flags.vector(None)), word.type)


@helper
def _shift(
    held: Planes, rank_at: Ints, edge: Ints, back: int, origin: int, pivot: int, present: int
) -> tuple[int, int]:
    """Move the window. Returns how many more of its ranks lie below `pivot`, and `present`."""
    gain = more = 0
    for i in range(edge.shape[1]):
        new = rank_at[np.uint64(origin + edge[back, i])]
        old = rank_at[np.uint64(origin + edge[1 - back, i])]
        put(held, 0, new, 1)
        put(held, 0, old, 0)
        gain += (new < pivot) - (old < pivot)
        if present < len(rank_at):
            more += (new < present) - (old < present)
    return gain, more


@kernel
def _slide(
    chosen: Ints,
    places: Ints,
    counts: Ints,
    side: int,
    pitch: int,
    edges: tuple[Ints, ...],
    ranks: Ints,
    rank_at: Ints,
    held: Planes,
) -> None:
    """Set `chosen` to the place in its block of each window's element, or to -1.

    The window snakes through the block, and `held` flags the ranks in it. `edges` lists the
    pixels that enter it and leave it: at the start, on a step to the right, and on a step down.
    """
    window, sideways, downwards = edges
    for block in range(len(places)):
        present, sequence = counts[block], places[block]
        note_ranks(rank_at, sequence[:present])
        fill_run(held, held.width, False)
        # `count` of the window's pixels are present, and `before` have ranks below 64 × `word`.
        count = before = word = gain = more = 0
        for offset in window:
            put(held, 0, rank_at[offset], 1)
            count += rank_at[offset] < present
        width = min(side, chosen.shape[1] - block * side)
        for y in range(len(chosen)):
            for step in range(width):
                x = width - 1 - step if y & 1 else step
                chosen[y, block * side + x] = -1
                if count:
                    wanted, bits = ranks[count], _flag_bits(held, word)
                    while before > wanted:
                        word -= 1
                        bits = _flag_bits(held, word)
                        before -= count_bits(bits)
                    while before + count_bits(bits) <= wanted:
                        before += count_bits(bits)
                        word += 1
                        bits = _flag_bits(held, word)
                    found = np.uint64(64 * word + nth_bit(bits, wanted - before))
                    chosen[y, block * side + x] = sequence[found]
                if step < width - 1:
                    back, origin = y & 1, y * pitch + x - (y & 1)
                    gain, more = _shift(held, rank_at, sideways, back, origin, 64 * word, present)
                elif y < len(chosen) - 1:
                    origin = y * pitch + x
                    gain, more = _shift(held, rank_at, downwards, 0, origin, 64 * word, present)
                before += gain
                count += more


@kernel
def _fetch(
    out: Planes, image: Planes, chosen: Ints, y: int, corner: Pair, side: int, pitch: int
) -> None:
    """Copy the chosen pixels to the rows from `y`. A window with none keeps its own pixel."""
    sources = np.empty(side, np.int64)
    for i in range(len(chosen)):
        for start in range(0, image.width, side):
            places = chosen[i][start : start + side]
            for x in range(len(places)):
                row = row_of(places[x], pitch)
                offset = (corner[0] + row) * image.row_stride + corner[1] + places[x] - row * pitch
                sources[x] = offset if places[x] >= 0 else i * image.row_stride + x
            target, origin = at(out, y + i, start), at(image, y, start)
            for plane in range(image.count):
                for x in range(len(places)):
                    put(target, plane, x, get(origin, plane, sources[x]))


def moving_edges(footprint: Footprint, pitch: int) -> tuple[Ints, ...]:
    """A window in rows of `pitch` pixels, and what enters and leaves it on a step right or down."""
    window = footprint._from_corner @ (pitch, 1)
    sideways, downwards = (
        np.stack([np.setdiff1d(window + step, window), np.setdiff1d(window, window + step)])
        for step in (1, pitch)
    )
    return window, sideways, downwards


def sliding_rank(
    out: np.ndarray,
    codes: np.ndarray,
    mixed: bool,
    valid: np.ndarray | None,
    footprint: Footprint,
    ranks: Ints,
) -> None:
    """Set `out` to element `ranks[n]` of each window's `n` valid codes."""
    keys = rank_image(codes, mixed)
    height, width = keys.shape
    top, bottom, left, right = footprint._box
    window = bottom - top + 1, right - left + 1
    side = max(_LEAST_SIDE, bottom - top, right - left)
    fitting = LONGEST_BLOCK + 1 - max(window)
    is_rectangle = footprint.size == window[0] * window[1] and fitting >= _LEAST_SIDE
    if is_rectangle:
        side = min(max(side, _RECTANGLE_SIDE), fitting)
    else:
        edges = moving_edges(footprint, side + right - left)
    pitch, blocks = side + right - left, -(-width // side)
    places = np.empty((blocks, (side + bottom - top) * pitch), np.int32)
    counts = np.empty(blocks, np.int64)
    images = single(out, False), single(codes, False)
    for y in range(0, height, side):
        chosen = np.empty((min(side, height - y), width), np.int32)
        shape = len(chosen) + bottom - top, pitch
        sort_blocks(places, counts, keys, mask_planes(valid), (y + top, left), shape, side)
        if is_rectangle:
            choose_in_rectangles(chosen, places, counts, side, window, ranks)
        else:
            rank_at = np.empty(shape[0] * pitch, np.int32)
            held = Planes(np.empty((1, 1, len(rank_at) + 64), np.uint8))
            _slide(chosen, places, counts, side, pitch, edges, ranks, rank_at, held)
        _fetch(*images, chosen, y, (top, left), side, pitch)
