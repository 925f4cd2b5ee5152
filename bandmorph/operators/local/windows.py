"""The window primitives, on blocks."""

import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.codec import Codec, lexicographic_codec
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.codes.pointwise import restore
from bandmorph.operators.kernels.support.vectors import REGISTER_BYTES
from bandmorph.operators.kernels.windows.counting import counted_rank
from bandmorph.operators.kernels.windows.extremum import window_extremum
from bandmorph.operators.kernels.windows.networks import comparisons, network_rank
from bandmorph.operators.kernels.windows.sliding import sliding_rank
from bandmorph.operators.kernels.windows.square_medians import MOST_PLANES

_LARGEST_NETWORK = 169  # pixels; a larger one is not worth designing


def sees_any(flags: np.ndarray, footprint: Footprint) -> np.ndarray:
    """Where the window holds a true pixel of a (y, x) array."""
    out = np.empty((1, *flags.shape), np.uint8)
    window_extremum(out, flags.view(np.uint8)[None], False, None, footprint, high=True)
    return out[0].view(bool)


def extremum(
    block: Block,
    codec: Codec,
    footprint: Footprint,
    high: bool,
    fallback: Block | None,
    alone: bool,
) -> Block:
    """Each window's extremum. If `alone`, no other step wants the codes, so they stay in cache."""
    mixed, tables = codec.mixed, codec.tables() if alone else None
    if tables is not None:
        codec = lexicographic_codec(block.bands, block.dtype)  # whose planes are the bands
    codes = block.codes(codec)
    out = np.empty(codes.shape, codes.dtype)
    for planes, valid in block.layers(codec):
        window_extremum(out[planes], codes[planes], mixed, valid, footprint, high, tables)
        if fallback is not None:
            occupied = sees_any(np.ones(block.shape, bool) if valid is None else valid, footprint)
            restore(out[planes], fallback.codes(codec)[planes], occupied)
    return block.with_codes(out, codec)


@functools.lru_cache(maxsize=16)
def _ranks(size: int, quantile: float) -> np.ndarray:
    """⌊q(n − 1)⌋ for each count n, with q as it was written: 0.29 × 100 is 29, not 28.99…"""
    exact = Fraction(quantile).limit_denominator(10**9)
    return np.arange(-1, size).clip(0) * exact.numerator // exact.denominator


def _fastest(
    footprint: Footprint, rank: int, planes: int, word: int, masked: bool
) -> Callable[..., None]:
    """By measured nanoseconds a pixel. Only sliding has to rank wide codes first."""
    size, code, (top, bottom, left, right) = footprint.size, planes * word, footprint._box
    is_rectangle = size == (bottom - top + 1) * (right - left + 1)
    costs = {sliding_rank: (40.0 if is_rectangle else 60.0) + 7 * code * (code > 4)}
    if 1 < size <= _LARGEST_NETWORK:
        vector = (0.7 if planes == 1 else 1.4 if planes <= MOST_PLANES else 2.1) * (1 + masked)
        costs[network_rank] = comparisons(footprint, rank) * code * vector / REGISTER_BYTES
        if planes > 1 and is_rectangle and top <= 0 <= bottom and left <= 0 <= right:
            costs[counted_rank] = planes / 3 + size * (1.8 * code + 8 * word) / REGISTER_BYTES
    return min(costs, key=costs.__getitem__)


def rank(block: Block, codec: Codec, footprint: Footprint, quantile: float) -> Block:
    codes = block.codes(codec)
    out = np.empty(codes.shape, codes.dtype)
    ranks = _ranks(footprint.size, quantile)
    for planes, valid in block.layers(codec):
        layout = len(codes[planes]), codes.itemsize
        select = _fastest(footprint, int(ranks[-1]), *layout, valid is not None)
        select(out[planes], codes[planes], codec.mixed, valid, footprint, ranks)
    return block.with_codes(out, codec)
