"""Distances between the samples of a section, each worked out once for all windows.

A segment (address, left, right, length) asks for the distances from the samples that follow
position `start + left` to those that follow `start + right`.
"""

import math

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Index, Ints, Words, helper, kernel

WORD = 2.0**64
_ADDRESS, _LEFT, _RIGHT, _LENGTH = range(4)  # the columns of a table of segments


@kernel
def fill_distances(planes: np.ndarray, segments: Ints, start: int, table: np.ndarray) -> None:
    """Euclidean distances, or 0 to a NaN. There are 3k planes: three a pass save memory traffic."""
    zero = table.dtype.type(0)
    for segment in range(len(segments)):
        address = np.uint64(segments[segment, _ADDRESS])
        left = np.uint64(start + segments[segment, _LEFT])
        right = np.uint64(start + segments[segment, _RIGHT])
        for band in range(0, len(planes), 3):
            first, last = band == 0, band + 3 == len(planes)
            for x in range(np.uint64(segments[segment, _LENGTH])):
                u = planes[band, left + x] - planes[band, right + x]
                v = planes[band + 1, left + x] - planes[band + 1, right + x]
                w = planes[band + 2, left + x] - planes[band + 2, right + x]
                total = u * u + v * v + w * w
                if not first:
                    total += table[address + x]
                if last:
                    total = np.sqrt(total) if total > zero else zero
                table[address + x] = total


@helper
def code_distance(codes: Words, a: Index, b: Index) -> tuple[float, int]:
    """Return (m, k) with |a - b| = m · 2^(64k), rounded only after an exact subtraction."""
    words = len(codes)
    word = 0
    while word < words and codes[word, a] == codes[word, b]:
        word += 1
    if word == words:
        return 0.0, 0
    if codes[word, a] < codes[word, b]:
        a, b = b, a
    head = codes[word, a] - codes[word, b]
    word += 1
    while word < words:
        high, low = codes[word, a], codes[word, b]
        borrow = np.uint64(high < low)
        if head > borrow:
            size = float(head - borrow) + float(high - low) / WORD
            if word + 1 < words:
                size += (float(codes[word + 1, a]) - float(codes[word + 1, b])) / WORD**2
            return size, words - word
        head = high - low  # the borrow cancelled the leading word
        word += 1
    return float(head), 0


@kernel
def fill_code_distances(
    codes: Words, present: Flags, exponent: int, segments: Ints, start: int, table: np.ndarray
) -> None:
    """Distances between codes times 2^exponent, or 0 to an absent sample."""
    scales = np.empty(len(codes))
    for word in range(len(codes)):
        scales[word] = math.ldexp(1.0, min(64 * word + exponent, 1000))
    for segment in range(len(segments)):
        address = np.uint64(segments[segment, _ADDRESS])
        left = np.uint64(start + segments[segment, _LEFT])
        right = np.uint64(start + segments[segment, _RIGHT])
        if len(codes) == 1:
            scale = scales[0]
            for x in range(np.uint64(segments[segment, _LENGTH])):
                a, b = codes[0, left + x], codes[0, right + x]
                both = present[left + x] & present[right + x]
                table[address + x] = float(max(a, b) - min(a, b)) * scale * both
            continue
        for x in range(np.uint64(segments[segment, _LENGTH])):
            size, word = code_distance(codes, np.int64(left + x), np.int64(right + x))
            table[address + x] = size * scales[word] * (present[left + x] & present[right + x])
