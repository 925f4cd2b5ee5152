"""The sum and the sum of squares of a band, without rounding, so that no tiling shows in them."""

from fractions import Fraction
from typing import Any

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Ints, Words, kernel

_HALF = np.uint64(32)
_LOW = np.uint64(2**32 - 1)
_MOST_AT_ONCE = 2**28  # values, so that no 64-bit sum overflows


@kernel
def _narrow_sums(values: Ints, valid: Flags) -> tuple[np.int64, np.uint64]:
    total, squares = np.int64(0), np.uint64(0)
    for at in range(values.size):
        value = np.int32(values[at] * valid[at])
        total += value
        squares += np.uint32(np.uint32(value) * np.uint32(value))
    return total, squares


@kernel
def _wide_sums(bits: Ints, valid: Flags, layout: tuple[Any, Any, Any], sums: Words) -> None:
    """Add up digits of 32 bits, in a row of `sums` for each sign and exponent.

    A row has the two digits of the magnitudes, then the four of their squares.
    """
    shift, mantissa, is_integer = layout
    for at in range(bits.size):
        if not valid[at]:
            continue
        word = np.uint64(bits[at])
        row = word >> shift
        if is_integer:  # the row is its sign, or with a shift of 63 bits its highest
            magnitude = np.uint64(0) - word if row and mantissa else word
        else:
            is_normal = row & np.uint64(len(sums) // 2 - 1) != 0
            magnitude = (word & mantissa) | (np.uint64(is_normal) << shift)
        low, high = magnitude & _LOW, magnitude >> _HALF
        sums[row, 0] += low
        sums[row, 2] += (low * low) & _LOW
        sums[row, 3] += (low * low) >> _HALF
        if high:
            sums[row, 1] += high
            sums[row, 3] += np.uint64(2) * ((low * high) & _LOW)
            sums[row, 4] += np.uint64(2) * ((low * high) >> _HALF) + ((high * high) & _LOW)
            sums[row, 5] += (high * high) >> _HALF


def _whole(digits: list[int]) -> int:
    return sum(digit << (32 * place) for place, digit in enumerate(digits))


def _of_integers(values: np.ndarray, valid: Flags) -> tuple[Fraction, Fraction]:
    is_signed, sums = values.dtype.kind == "i", np.zeros((2, 6), np.uint64)
    bits = values.astype(np.int64 if is_signed else np.uint64, copy=False).view(np.uint64)
    _wide_sums(bits, valid, (np.uint64(63), np.uint64(is_signed), True), sums)
    first, second = sums.tolist()
    total = _whole(first[:2]) + _whole(second[:2]) * (-1 if is_signed else 1)
    return Fraction(total), Fraction(_whole(first[2:]) + _whole(second[2:]))


def _of_floats(values: np.ndarray, valid: Flags) -> tuple[Fraction, Fraction]:
    values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    about = np.finfo(values.dtype)
    exponents, total, squares = 2**about.nexp, 0, 0
    sums = np.zeros((2 * exponents, 6), np.uint64)
    layout = np.uint64(about.nmant), np.uint64(2**about.nmant - 1), False
    _wide_sums(values.view(f"u{values.itemsize}"), valid, layout, sums)
    for row in np.flatnonzero(sums.any(axis=1)).tolist():
        (negative, exponent), digits = divmod(row, exponents), sums[row].tolist()
        total += (-1) ** negative * _whole(digits[:2]) << max(exponent - 1, 0)
        squares += _whole(digits[2:]) << 2 * max(exponent - 1, 0)
    least = Fraction(float(about.smallest_subnormal))
    return total * least, squares * least**2


def exact_sums(band: np.ndarray, valid: Flags) -> tuple[Fraction, Fraction]:
    """Of the valid values, which must be finite."""
    total = squares = Fraction(0)
    values, flags = np.ravel(band.view(np.uint8) if band.dtype == bool else band), valid.ravel()
    for start in range(0, values.size, _MOST_AT_ONCE):
        part = [_read_only(each[start : start + _MOST_AT_ONCE]) for each in (values, flags)]
        if values.dtype.kind == "f":
            sums: tuple[Any, Any] = _of_floats(*part)
        else:
            sums = _narrow_sums(*part) if values.itemsize <= 2 else _of_integers(*part)
        total, squares = total + sums[0], squares + sums[1]
    return total, squares


def _read_only(view: np.ndarray) -> np.ndarray:
    view.flags.writeable = False  # or numba would compile for both kinds
    return view
