"""Rank filters of large windows: rank a small block, then slide the window over it.

Within a block every pixel has its own rank, so a window is a set of bits, and its k-th
element is found by counting from the previous one (after Weiss 2025).
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.compiler import helper, kernel
from bandmorph.operators.kernels.planes import mask_planes
from bandmorph.operators.kernels.pointwise import single
from bandmorph.operators.kernels.sorting import ranks as rank_image
from bandmorph.operators.kernels.vectors import at, emitter, get, put

_ABSENT = np.uint64(2**64 - 2**32)


@emitter(types.int64)
def _count_bits(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


@emitter(types.int64)
def _lowest_bit(builder: Any, word: Any) -> Any:
    return builder.cttz(word, ir.IntType(1)(0))


@helper
def _nth_bit(word: int, skip: int) -> int:
    for _ in range(skip):
        word &= word - 1
    return _lowest_bit(word)


@kernel
def _fill(blocks: Any, keys: Any, valid: Any, top: int, left: int, side: int) -> None:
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


@kernel
def _slide(
    chosen: Any, blocks: Any, side: int, pitch: int, edges: Any, ranks: Any, rank_at: Any, bits: Any
) -> None:
    """Set `chosen` to the position in its block of each window's element, or to -1.

    The window snakes through the block. `edges` lists the pixels that enter it and leave it:
    at the start, on a step to the right, and on a step down.
    """
    window, ahead, behind, below, above = edges
    for block in range(len(blocks)):
        entries = blocks[block]
        present = 0
        for rank in range(len(entries)):
            rank_at[entries[rank] & np.uint64(0x7FFFFFFF)] = rank
            present += entries[rank] < _ABSENT
        for word in range(len(bits)):
            bits[word] = 0
        # `count` of the window's pixels are present, and `before` lie in words before `word`.
        count = before = word = 0
        for offset in window:
            rank = rank_at[offset]
            bits[rank >> 6] ^= 1 << (rank & 63)
            count += rank < present
        width = min(side, chosen.shape[1] - block * side)
        for y in range(len(chosen)):
            for step in range(width):
                x = width - 1 - step if y & 1 else step
                result = -1
                if count:
                    wanted = ranks[count]
                    while before > wanted:
                        word -= 1
                        before -= _count_bits(bits[word])
                    while before + _count_bits(bits[word]) <= wanted:
                        before += _count_bits(bits[word])
                        word += 1
                    entry = entries[64 * word + _nth_bit(bits[word], wanted - before)]
                    result = np.int64(entry & np.uint64(0x7FFFFFFF))
                chosen[y, block * side + x] = result
                origin = y * pitch + x
                if step == width - 1:
                    entering, leaving = below, above
                    if y == len(chosen) - 1:
                        break
                elif y & 1:
                    entering, leaving, origin = behind, ahead, origin - 1
                else:
                    entering, leaving = ahead, behind
                for i in range(len(entering)):
                    new = rank_at[np.uint64(origin + entering[i])]
                    old = rank_at[np.uint64(origin + leaving[i])]
                    bits[np.uint64(new >> 6)] ^= 1 << (new & 63)
                    bits[np.uint64(old >> 6)] ^= 1 << (old & 63)
                    count += np.int64(new < present) - np.int64(old < present)
                    before += np.int64(new >> 6 < word) - np.int64(old >> 6 < word)


@kernel
def _fetch(out: Any, image: Any, chosen: Any, y: int, corner: Any, side: int, pitch: int) -> None:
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


def _edges(footprint: Footprint, pitch: int) -> tuple[np.ndarray, ...]:
    top, _, left, _ = footprint._box
    window = (footprint._offsets - (top, left)) @ (pitch, 1)
    edges = [window]
    for step in (1, pitch):
        edges += [np.setdiff1d(window + step, window), np.setdiff1d(window, window + step)]
    return tuple(edges)


def sliding_rank(
    out: np.ndarray,
    codes: np.ndarray,
    mixed: bool,
    valid: np.ndarray | None,
    footprint: Footprint,
    ranks: np.ndarray,
) -> None:
    """Set `out` to element `ranks[n]` of each window's `n` valid codes."""
    keys = rank_image(codes, mixed)
    height, width = keys.shape
    top, bottom, left, right = footprint._box
    side = max(40, bottom - top, right - left)
    pitch = side + right - left
    edges = _edges(footprint, pitch)
    blocks = np.empty((-(-width // side), side + bottom - top, pitch), np.uint64)
    entries = blocks.reshape(len(blocks), -1)
    rank_at = np.empty(entries.shape[1], np.int32)
    bits = np.empty(entries.shape[1] // 64 + 1, np.int64)
    images = single(out, False), single(codes, False)
    for y in range(0, height, side):
        _fill(blocks, keys, mask_planes(valid), y + top, left, side)
        entries.sort(axis=1)
        chosen = np.empty((min(side, height - y), width), np.int32)
        _slide(chosen, entries, side, pitch, edges, ranks, rank_at, bits)
        _fetch(*images, chosen, y, (top, left), side, pitch)
