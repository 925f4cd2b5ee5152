"""Sums that no sequence of adding can change: rows of 24-bit digits, each summed in 64 bits.

A float is cut at fixed powers of two, so its digits do not depend on what it is added to. Which
of them are kept depends only on the largest value of the sum.
"""

import math

import numpy as np

from bandmorph.operators.kernels.support.compiler import Floats, Ints, helper, kernel

BITS = 24
MASK = (1 << BITS) - 1
_BASE = float(1 << BITS)
_LOWEST_PLACE = -42  # so that the factor that moves a value there is finite
Pair = tuple[float, float]  # a number, and what rounding took from it
Digits = tuple[float, float, float, float]  # the sums of a run, which floats hold exactly


@helper
def place_of(least: float, greatest: float) -> int:
    """The power of the base that the first digit of these values stands for."""
    size = max(-least, greatest)
    if not 0 < size < np.inf:
        return _LOWEST_PLACE
    return max((math.frexp(size)[1] - 1) // BITS, _LOWEST_PLACE)


@helper
def _split(value: float) -> Pair:
    scaled = value * (2.0**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high


@helper
def product(a: float, b: float) -> Pair:
    """Without rounding (Dekker 1971)."""
    (a_high, a_low), (b_high, b_low), rounded = _split(a), _split(b), a * b
    return rounded, a_high * b_high - rounded + a_high * b_low + a_low * b_high + a_low * b_low


@helper
def _sum(a: float, b: float) -> Pair:
    rounded = a + b
    of_b = rounded - a
    return rounded, (a - (rounded - of_b)) + (b - of_b)


@helper
def _plus(pair: Pair, value: float) -> Pair:
    high, low = _sum(pair[0], value)
    return _sum(high, low + pair[1])


@helper
def _times(a: Pair, b: Pair) -> Pair:
    high, low = product(a[0], b[0])
    return high, low + a[0] * b[1] + a[1] * b[0]


@helper
def with_digits(sums: Digits, value: float) -> Digits:
    """The sums, with the first four digits of a value that is under the base."""
    a, b = np.trunc(value), np.trunc(value * _BASE)
    c, d = np.trunc(value * _BASE**2), np.trunc(value * _BASE**3)
    first, second, third, fourth = sums
    return first + a, second + (b - a * _BASE), third + (c - b * _BASE), fourth + (d - c * _BASE)


@helper
def after_digits(value: float) -> float:
    """The value whose first digits are the fifth to eighth of this one."""
    shifted = value * _BASE**3
    return (shifted - np.trunc(shifted)) * _BASE


@kernel
def numbers_of(digits: Ints) -> Floats:
    """Each row's number as a pair, with the first digit as the units."""
    pairs = np.empty((len(digits), 2))
    for row in range(len(digits)):
        pair, carry = (0.0, 0.0), np.int64(0)
        for column in range(digits.shape[1] - 1, 0, -1):  # carrying makes equal sums look alike
            digit = digits[row, column] + carry
            high, low = _plus(pair, float(digit & MASK))
            pair, carry = (high / _BASE, low / _BASE), digit >> BITS
        units = digits[row, 0] + carry
        pair = _plus(_plus(pair, float(units & MASK)), float(units >> BITS) * _BASE)
        pairs[row, 0], pairs[row, 1] = pair
    return pairs


@kernel
def covariances(counts: Floats, a: Floats, b: Floats, products: Floats) -> Floats:
    """From the sums of two quantities and of their products, as pairs. Those hardly cancel."""
    result = np.empty(len(counts))
    for row in range(len(counts)):
        whole = _times((products[row, 0], products[row, 1]), (counts[row], 0.0))
        high, low = _times((a[row, 0], a[row, 1]), (b[row, 0], b[row, 1]))
        result[row] = _plus(_plus(whole, -high), -low)[0] / (counts[row] * counts[row])
    return result
