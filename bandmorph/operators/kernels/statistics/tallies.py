"""Kernels behind the measures. A spectrum is a row of 64-bit words, compared only for equality."""

import math

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Floats, Ints, Words, helper, kernel

_ROW = (1 << 40) - 1

# Linear sRGB to CIE XYZ (IEC 61966-2-1). The white point, D65, is the image of (1, 1, 1).
_TO_XYZ = ((0.4124, 0.3576, 0.1805), (0.2126, 0.7152, 0.0722), (0.0193, 0.1192, 0.9505))
_WHITE_X, _WHITE_Y, _WHITE_Z = map(sum, _TO_XYZ)
_WHITE_U = 4 * _WHITE_X / (_WHITE_X + 15 * _WHITE_Y + 3 * _WHITE_Z)
_WHITE_V = 9 * _WHITE_Y / (_WHITE_X + 15 * _WHITE_Y + 3 * _WHITE_Z)


def spectra_of(pixels: np.ndarray) -> Words:
    """(band, ...) pixels as rows of 64-bit words, equal exactly where the values are."""
    bands, per_word = len(pixels), 8 // pixels.itemsize
    rows = np.zeros((pixels[0].size, -(-bands // per_word) * per_word), pixels.dtype)
    for band, plane in enumerate(pixels):
        rows[:, band] = plane.ravel()
    if pixels.dtype.kind == "f":
        rows[rows == 0] = 0  # -0 is 0
        rows[np.isnan(rows)] = np.nan
    return rows.view(np.uint64)


@helper
def same(left: Words, a: int, right: Words, b: int) -> bool:
    unlike = np.uint64(0)
    for word in range(left.shape[1]):
        unlike |= left[a, word] ^ right[b, word]
    return unlike == 0


@helper
def _hash(spectra: Words, row: int) -> np.uint64:
    mixed = np.uint64(0)
    for word in range(spectra.shape[1]):
        mixed ^= spectra[row, word]
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed ^= mixed >> np.uint64(32)
    return mixed


@helper
def _find(table: Ints, members: Words, spectra: Words, row: int) -> tuple[np.int64, np.int64]:
    """The slot that holds this spectrum, or the empty one where it belongs; and its tag.

    An entry is a row of `members` under a tag of hash bits, which saves fetching most rows.
    """
    mixed, last = np.int64(_hash(spectra, row) >> np.uint64(1)), len(table) - 1
    slot, tag = mixed & last, mixed & ~_ROW
    while table[slot] >= 0:
        if table[slot] & ~_ROW == tag and same(members, table[slot] & _ROW, spectra, row):
            break
        slot = (slot + 1) & last
    return slot, tag


@kernel
def make_set(members: Words) -> tuple[Ints, Flags]:
    """Return a hash table of these spectra, and whether each row is the first of its kind."""
    size = 1
    while size <= len(members) * 3 // 2:
        size *= 2
    table, first = np.full(size, -1, np.int64), np.zeros(len(members), np.bool_)
    for row in range(len(members)):
        slot, tag = _find(table, members, members, row)
        if table[slot] < 0:
            table[slot], first[row] = tag | row, True
    return table, first


@kernel
def missing_from_set(table: Ints, members: Words, spectra: Words) -> Flags:
    missing = np.empty(len(spectra), np.bool_)
    for row in range(len(spectra)):
        missing[row] = table[_find(table, members, spectra, row)[0]] < 0
    return missing


@kernel
def partition(spectra: Words, parts: int) -> tuple[Ints, Ints]:
    """Group rows by hash: return the rows in their new sequence, and where each part starts."""
    part_of = np.empty(len(spectra), np.int64)
    starts = np.zeros(parts + 1, np.int64)
    for row in range(len(spectra)):
        part_of[row] = ((_hash(spectra, row) >> np.uint64(32)) * np.uint64(parts)) >> np.uint64(32)
        starts[part_of[row] + 1] += 1
    for part in range(parts):
        starts[part + 1] += starts[part]
    ends, sequence = starts.copy(), np.empty(len(spectra), np.int64)
    for row in range(len(spectra)):
        sequence[ends[part_of[row]]] = row
        ends[part_of[row]] += 1
    return sequence, starts


@kernel
def add_by_exponent(bits: Ints, sums: Ints) -> None:
    """Add the significands of non-negative float64s, in two halves, to their exponent's row."""
    for index in range(len(bits)):
        exponent = (bits[index] >> 52) & 2047
        sums[exponent, 0] += bits[index] & ((1 << 26) - 1)
        sums[exponent, 1] += ((bits[index] >> 26) & ((1 << 26) - 1)) | (int(exponent > 0) << 26)


@helper
def _linear(value: float) -> float:
    return value / 12.92 if value <= 0.04045 else ((value + 0.055) / 1.055) ** 2.4


@helper
def _luv(colours: Floats, pixel: int) -> tuple[float, float, float]:
    r, g, b = _linear(colours[0, pixel]), _linear(colours[1, pixel]), _linear(colours[2, pixel])
    x = _TO_XYZ[0][0] * r + _TO_XYZ[0][1] * g + _TO_XYZ[0][2] * b
    y = _TO_XYZ[1][0] * r + _TO_XYZ[1][1] * g + _TO_XYZ[1][2] * b
    z = _TO_XYZ[2][0] * r + _TO_XYZ[2][1] * g + _TO_XYZ[2][2] * b
    lightness = 116.0 * y ** (1 / 3) - 16.0 if y > (6 / 29) ** 3 else (29 / 3) ** 3 * y
    total = x + 15.0 * y + 3.0 * z
    if total == 0.0:
        return lightness, 0.0, 0.0
    scale = 13.0 * lightness
    return lightness, scale * (4.0 * x / total - _WHITE_U), scale * (9.0 * y / total - _WHITE_V)


@kernel
def luv_lengths(before: Floats, after: Floats) -> Floats:
    """For sRGB colours (3, n) in 0…1, the CIELUV lengths of each change and each original."""
    lengths = np.empty((2, before.shape[1]))
    for pixel in range(before.shape[1]):
        old, new = _luv(before, pixel), _luv(after, pixel)
        change = (old[0] - new[0]) ** 2 + (old[1] - new[1]) ** 2 + (old[2] - new[2]) ** 2
        lengths[0, pixel] = math.sqrt(change)
        lengths[1, pixel] = math.sqrt(old[0] ** 2 + old[1] ** 2 + old[2] ** 2)
    return lengths
