"""Bit mixing in NumPy alone: it makes the peers' codes, and so checks ours independently."""

import functools

import numpy as np


@functools.cache
def _spread(bands: int, depth: int) -> np.ndarray:
    values = np.arange(1 << depth, dtype=np.uint32 if bands * depth <= 32 else np.uint64)
    return sum((values >> bit & 1) << (bands * bit) for bit in range(depth))


def mix(pixels: np.ndarray) -> np.ndarray:
    """The codes of unsigned (band, y, x) pixels of up to 64 bits."""
    spread = _spread(len(pixels), 8 * pixels.itemsize)
    codes = spread.take(pixels[0])
    for band in pixels[1:]:
        codes <<= 1
        codes |= spread.take(band)
    return codes


def unmix(codes: np.ndarray) -> np.ndarray:
    """The 3×uint8 pixels of 24-bit codes, looked up twelve bits at a time."""
    halves = np.arange(1 << 12)
    nibbles = sum(
        (halves >> (3 * bit + 2 - band) & 1) << (8 * band + bit)
        for band in range(3)
        for bit in range(4)
    ).astype("<u4")
    codes = codes.astype(np.int32, copy=False)
    packed = (nibbles << 4).take(codes >> 12) | nibbles.take(codes & 0xFFF)
    return np.ascontiguousarray(np.moveaxis(packed[..., None].view(np.uint8)[..., :3], -1, 0))


def long_codes(pixels: np.ndarray) -> np.ndarray:
    """The codes of unsigned pixels of any width, as (word, y, x)."""
    depth = 8 * pixels.itemsize
    bits = np.concatenate([(pixels >> bit & 1).astype(bool) for bit in reversed(range(depth))])
    return np.packbits(bits, axis=0)


def ranks(words: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's rank by its (word, y, x) code, and the (band, rank) table of their spectra."""
    flat = words.reshape(len(words), -1)
    sequence = np.lexsort(flat[::-1])
    ordered = flat[:, sequence]
    is_new = np.r_[True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)]
    places = np.empty(len(sequence), np.uint32)
    places[sequence] = np.cumsum(is_new) - 1
    return places.reshape(words.shape[1:]), pixels.reshape(len(pixels), -1)[:, sequence[is_new]]
