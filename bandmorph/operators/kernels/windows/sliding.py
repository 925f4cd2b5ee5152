"""Rank filters of large windows: rank a small block, then slide the window over it.

Within a block every pixel has its own rank, so a window is a set of flags, and its k-th
element is found by counting from the previous one (after Weiss 2025).
"""

import numpy as np
from llvmlite import ir
from numba.core import types

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.codes.pointwise import single
from bandmorph.operators.kernels.codes.sorting import ranks as rank_image
from bandmorph.operators.kernels.support.compiler import Ints, Words, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes, mask_planes
from bandmorph.operators.kernels.support.vectors import Cursor, at, emitter, fill_run, get, put

_ABSENT = np.uint64(2**64 - 2**32)
_POSITION = np.uint64(2**31 - 1)


@emitter(types.int64)
def _count_bits(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    return builder.ctpop(word)


@emitter(types.int64)
def _flag_bits(builder: ir.IRBuilder, flags: Cursor, word: ir.Value) -> ir.Value:
    """64 bytes, as a bit for each that is not 0."""
    start = builder.gep(flags.fields.data, [builder.shl(word, word.type(6))])
    vector = builder.load(builder.bitcast(start, flags.vector.as_pointer()), align=1)
    return builder.bitcast(builder.icmp_unsigned("!=", vector, flags.vector(None)), word.type)


@helper
def _nth_bit(word: int, skip: int) -> int:
    """The position of the set bit after `skip` others, found by halving, without a branch."""
    position = 0
    for step in range(6):
        half = 32 >> step
        lower = _count_bits((word >> position) & ((1 << half) - 1))
        beyond = (lower - skip - 1) >> 63
        position += half & beyond
        skip -= lower & beyond
    return position


@kernel
def _fill(blocks: Words, keys: Ints, valid: Planes, top: int, left: int, side: int) -> None:
    """Each block's pixels, as the key above the position within the block."""
    count, height, width = blocks.shape
    for block in range(count):
        for i in range(height):
            y = top + i
            for j in range(width):
                x = left + block * side + j
                entry = _ABSENT
                inside = 0 <= y < keys.shape[0] and 0 <= x < keys.shape[1]
                if inside and (valid.height == 0 or get(at(valid, y, 0), 0, x)):
                    entry = np.uint64(keys[y, x]) << np.uint64(31)
                blocks[block, i, j] = entry | np.uint64(i * width + j)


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
    blocks: Words,
    side: int,
    pitch: int,
    edges: tuple[Ints, ...],
    ranks: Ints,
    rank_at: Ints,
    held: Planes,
) -> None:
    """Set `chosen` to the position in its block of each window's element, or to -1.

    The window snakes through the block, and `held` flags the ranks in it. `edges` lists the
    pixels that enter it and leave it: at the start, on a step to the right, and on a step down.
    """
    window, sideways, downwards = edges
    for block in range(len(blocks)):
        present = 0
        for rank in range(blocks.shape[1]):
            rank_at[blocks[block, rank] & _POSITION] = rank
            present += blocks[block, rank] < _ABSENT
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
                        before -= _count_bits(bits)
                    while before + _count_bits(bits) <= wanted:
                        before += _count_bits(bits)
                        word += 1
                        bits = _flag_bits(held, word)
                    entry = blocks[block, np.uint64(64 * word + _nth_bit(bits, wanted - before))]
                    chosen[y, block * side + x] = entry & _POSITION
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
    out: Planes, image: Planes, chosen: Ints, y: int, corner: tuple[int, int], side: int, pitch: int
) -> None:
    for i in range(len(chosen)):
        for start in range(0, image.width, side):
            block = at(image, y + corner[0], start + corner[1])
            for x in range(start, min(start + side, image.width)):
                source = at(image, y + i, x)
                if chosen[i, x] >= 0:
                    row = np.uint32(chosen[i, x]) // np.uint32(pitch)
                    source = at(block, row, chosen[i, x] - row * pitch)
                for plane in range(image.count):
                    put(at(out, y + i, 0), plane, x, get(source, plane, 0))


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
    side = max(40, bottom - top, right - left)
    pitch = side + right - left
    edges = moving_edges(footprint, pitch)
    blocks = np.empty((-(-width // side), side + bottom - top, pitch), np.uint64)
    entries = blocks.reshape(len(blocks), -1)
    rank_at = np.empty(entries.shape[1], np.int32)
    held = Planes(np.empty((1, 1, entries.shape[1] + 64), np.uint8))
    images = single(out, False), single(codes, False)
    for y in range(0, height, side):
        _fill(blocks, keys, mask_planes(valid), y + top, left, side)
        entries.sort(axis=1)
        chosen = np.empty((min(side, height - y), width), np.int32)
        _slide(chosen, entries, side, pitch, edges, ranks, rank_at, held)
        _fetch(*images, chosen, y, (top, left), side, pitch)
