"""The window primitives, on blocks."""

import functools
from fractions import Fraction

import numpy as np

from bandmorph.operators.blocks import Block
from bandmorph.operators.codec import Codec, lexicographic_codec
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.codes.pointwise import restore
from bandmorph.operators.kernels.windows.extremum import window_extremum
from bandmorph.operators.kernels.windows.networks import comparisons, network_rank
from bandmorph.operators.kernels.windows.sliding import sliding_rank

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


def _network_is_faster(footprint: Footprint, rank: int, code_bytes: int, masked: bool) -> bool:
    """Compare measured nanoseconds a pixel. Only sliding has to rank wide codes first."""
    if not 1 < footprint.size <= _LARGEST_NETWORK:
        return False
    network = comparisons(footprint, rank) * code_bytes * (0.04 if masked else 0.02)
    return network < 40 + 6 * code_bytes * (code_bytes > 4)


def rank(block: Block, codec: Codec, footprint: Footprint, quantile: float) -> Block:
    codes = block.codes(codec)
    out = np.empty(codes.shape, codes.dtype)
    ranks = _ranks(footprint.size, quantile)
    for planes, valid in block.layers(codec):
        code_bytes = len(codes[planes]) * codes.itemsize
        small = _network_is_faster(footprint, int(ranks[-1]), code_bytes, valid is not None)
        select = network_rank if small else sliding_rank
        select(out[planes], codes[planes], codec.mixed, valid, footprint, ranks)
    return block.with_codes(out, codec)
