"""Compare and subtract the samples of a section, whatever their type.

A section holds its samples twice, each as (bands, positions): `keys` are 64-bit words that sort
as the values do, and `values` are float64, which would merge large 64-bit integers.
"""

import math
from typing import NamedTuple

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Floats, Ints, Words, helper, kernel

_RECENT_BITS = 13


class Samples(NamedTuple):
    """A section as kernels take it. Of `integers` they read only the keys."""

    keys: Words
    values: Floats
    integers: bool
    present: Flags
    offsets: Ints  # of a window's samples from its corner


@helper
def compare(keys: Words, a: int, b: int) -> int:
    """Return -1, 0 or 1 as sample `a` is lexicographically below, equal to or above `b`."""
    for band in range(keys.shape[0]):
        if keys[band, a] != keys[band, b]:
            return -1 if keys[band, a] < keys[band, b] else 1
    return 0


@helper
def difference(keys: Words, values: Floats, integers: bool, band: int, a: int, b: int) -> float:
    """Subtract exactly, then round."""
    if not integers:
        return values[band, a] - values[band, b]
    left, right = keys[band, a], keys[band, b]
    size = float(max(left, right) - min(left, right))
    return size if left >= right else -size


@helper
def squared_distance(keys: Words, values: Floats, integers: bool, a: int, b: int) -> float:
    total = 0.0
    for band in range(keys.shape[0]):
        total += difference(keys, values, integers, band, a, b) ** 2
    return total


@helper
def angle(directions: Floats, a: int, b: int) -> float:
    """The angle between two samples, from chords: arccos loses half the digits of a small one."""
    apart = opposed = 0.0
    for band in range(directions.shape[0]):
        apart += (directions[band, a] - directions[band, b]) ** 2
        opposed += (directions[band, a] + directions[band, b]) ** 2
    if not apart > 0.0:  # parallel, or NaN for a zero vector
        return 0.0
    if apart <= opposed:
        return 2.0 * math.asin(0.5 * math.sqrt(apart))
    return math.pi - 2.0 * math.asin(0.5 * math.sqrt(opposed))


@kernel
def label_repeats(keys: Words, present: Flags) -> Ints:
    """Give equal labels to most nearby equal samples, never to unequal ones; -1 if absent."""
    labels = np.full(present.size, -1, np.int32)
    recent = np.full(1 << _RECENT_BITS, -1, np.int32)
    for position in range(present.size):
        if not present[position]:
            continue
        mixed = np.uint64(0)
        for band in range(keys.shape[0]):
            mixed = (mixed ^ keys[band, position]) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
        slot = mixed >> np.uint64(64 - _RECENT_BITS)
        seen = recent[slot]
        unlike = np.uint64(seen < 0)
        for band in range(keys.shape[0]):
            unlike |= keys[band, max(seen, 0)] ^ keys[band, position]
        labels[position] = recent[slot] = position if unlike else seen
    return labels


@kernel
def label_by_bits(bands: Ints, depth: int, present: Flags) -> Ints:
    """Label samples of fewer than 32 bits with those bits; -1 if absent."""
    labels = np.zeros(present.size, np.int32)
    for band in range(len(bands)):
        for position in range(present.size):
            bits = (labels[position] << depth) | bands[band, position]
            labels[position] = bits if present[position] else -1
    return labels
