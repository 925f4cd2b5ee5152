"""Judge two samples of one window whose sums of costs are too close for the shortlist.

A tie-break adds up the differences cost(a, x) - cost(b, x), each in a form that does not cancel, so
a far outlier cannot drown them. It also adds up a slack, within which the sums count as tied:
√8 and 2·√2 must not be told apart by rounding. The lesser sample wins a tie.
"""

import math

from bandmorph.operators.kernels.selection.pair_costs import WORD, code_distance
from bandmorph.operators.kernels.selection.samples import Samples, angle, compare, difference
from bandmorph.operators.kernels.support.compiler import Flags, Floats, Ints, Words, helper, kernel

TIE = 1e-12
_ANGLE_ERROR = 4e-15


@helper
def _wins(gap: float, slack: float, side: int) -> bool:
    return gap < -slack or (gap <= slack and side < 0)


@helper
def _distance_gap(samples: Samples, window: int, a: int, b: int) -> tuple[float, float, float]:
    """Return the gap between the sums of distances, its slack, and the sum of `b`."""
    keys, values, integers, present, offsets = samples
    gap = slack = total = 0.0
    for offset in offsets:
        x = window + offset
        if not present[x]:
            continue
        to_a = to_b = excess = bound = 0.0
        for band in range(len(keys)):
            u = difference(keys, values, integers, band, a, x)
            v = difference(keys, values, integers, band, b, x)
            step = difference(keys, values, integers, band, a, b)
            to_a += u * u
            to_b += v * v
            excess += step * (u + v)
            bound += abs(step) * (abs(u) + abs(v))
        both = math.sqrt(to_a) + math.sqrt(to_b)
        if both > 0.0:
            gap += excess / both
            slack += bound / both
            total += math.sqrt(to_b)
    return gap, slack * TIE, total


@helper
def _angle_gap(
    samples: Samples, directions: Floats, window: int, a: int, b: int
) -> tuple[float, float, float]:
    """Return the gap between the sums of angles, its slack, and the sum of `a`."""
    present, offsets = samples.present, samples.offsets
    gap = slack = total = 0.0
    for offset in offsets:
        if present[window + offset]:
            u, v = angle(directions, a, window + offset), angle(directions, b, window + offset)
            gap += u - v
            slack += min(_ANGLE_ERROR, 1e-7 * (u + v))
            total += u
    return gap, slack, total


@kernel
def break_ties_of_medians(
    samples: Samples, directions: Floats, distances: bool, angles: bool, pairs: Ints, leaders: Ints
) -> None:
    """Settle close calls on the sum of distances, the sum of angles, or their product."""
    keys, offsets = samples.keys, samples.offsets
    for pair in range(len(pairs)):
        window, index = pairs[pair, 0], pairs[pair, 1]
        a, b = window + offsets[index], window + offsets[leaders[window]]
        side = compare(keys, a, b)
        if side == 0:
            continue
        far_gap, far_slack, far = 0.0, 0.0, 1.0
        turn_gap, turn_slack, turn = 0.0, 0.0, 1.0
        if distances:
            far_gap, far_slack, far = _distance_gap(samples, window, a, b)
        if angles:
            turn_gap, turn_slack, turn = _angle_gap(samples, directions, window, a, b)
        gap, slack = far_gap * turn + far * turn_gap, far_slack * turn + far * turn_slack
        if angles and distances:
            slack += 1e-9 * abs(far_gap) * turn  # the sum of angles is itself rounded
        if _wins(gap, slack, side):
            leaders[window] = index


@helper
def _power_gap(u: float, v: float, excess: float, power: float) -> float:
    """Return u^power - v^power, given an accurate excess = u - v."""
    if abs(excess) < 0.25 * v:
        return v**power * math.expm1(power * math.log1p(excess / v))
    return u**power - v**power


@helper
def _reach(samples: Samples, a: int, b: int, x: int) -> float:
    """The largest difference in any band between `x` and either of the others."""
    keys, values, integers = samples.keys, samples.values, samples.integers
    reach = 0.0
    for band in range(len(keys)):
        reach = max(reach, abs(difference(keys, values, integers, band, a, x)))
        reach = max(reach, abs(difference(keys, values, integers, band, b, x)))
    return reach


@helper
def _norm_gap(
    samples: Samples, a: int, b: int, x: int, unit: float, alpha: float, beta: float
) -> tuple[float, float]:
    """Return ‖a - x‖^α - ‖b - x‖^α with lengths in `unit`, and the size of its terms."""
    keys, values, integers = samples.keys, samples.values, samples.integers
    to_a = to_b = excess = bound = 0.0
    for band in range(len(keys)):
        u = difference(keys, values, integers, band, a, x) / unit
        v = difference(keys, values, integers, band, b, x) / unit
        step = difference(keys, values, integers, band, a, b) / unit
        step = abs(u) - abs(v) if u * v <= 0.0 else (step if u > 0.0 else -step)
        part = _power_gap(abs(u), abs(v), step, beta)
        to_a += abs(u) ** beta
        to_b += abs(v) ** beta
        excess += part
        bound += abs(part)
    most = max(to_a, to_b)
    return _power_gap(to_a, to_b, excess, alpha / beta), most ** (alpha / beta) * bound / most


@kernel
def break_ties_of_norms(
    samples: Samples, alpha: float, beta: float, codes: Words, pairs: Ints, leaders: Ints
) -> None:
    """Settle close calls on the sum of β-norms to the power α."""
    keys, present, offsets = samples.keys, samples.present, samples.offsets
    for pair in range(len(pairs)):
        window, index = pairs[pair, 0], pairs[pair, 1]
        a, b = window + offsets[index], window + offsets[leaders[window]]
        if compare(keys, a, b) == 0:
            continue
        widest, surplus = 0.0, 0
        for offset in offsets:
            x = window + offset
            if present[x]:
                widest = max(widest, _reach(samples, a, b, x))
                surplus += int(compare(keys, x, b) == 0) - int(compare(keys, x, a) == 0)
        gap = slack = 0.0
        for index_of_x in range(len(offsets) + 1):
            # Copies of a and b cancel in pairs, so only their surplus is counted, last.
            x, copies = b, surplus
            if index_of_x < len(offsets):
                x = window + offsets[index_of_x]
                copies = int(present[x] and compare(keys, x, a) != 0 and compare(keys, x, b) != 0)
            unit = _reach(samples, a, b, x) if copies else 0.0
            if unit > 0.0:
                part, size = _norm_gap(samples, a, b, x, unit, alpha, beta)
                weight = copies * (unit / widest) ** alpha
                gap += weight * part
                slack += abs(weight) * size
        if _wins(gap, slack * TIE, compare(codes, a, b)):
            leaders[window] = index


@helper
def _ratio(size: float, word: int, unit: float, unit_word: int) -> float:
    return math.ldexp(size / unit, 64 * (word - unit_word))


@helper
def _code_gap(
    codes: Words, a: int, b: int, x: int, apart: float, apart_word: int, alpha: float
) -> tuple[float, float, float]:
    """Return (g, s, e): |a - x|^α - |b - x|^α is g · 2^e, from terms of size s · 2^e.

    Lengths are in units of |a - b|, and no code is too wide for the separate exponent.
    """
    far, far_word = code_distance(codes, a, x)
    near, near_word = code_distance(codes, b, x)
    outside = compare(codes, x, a) == compare(codes, x, b)
    a_is_farther = _ratio(far, far_word, near, near_word) > 1.0
    if outside:
        a_is_farther = compare(codes, x, a) == compare(codes, b, a)
    if not a_is_farther:
        far, far_word, near, near_word = near, near_word, far, far_word
    sign = 1.0 if a_is_farther else -1.0
    bits = math.log2(far / apart) + 64.0 * (far_word - apart_word)
    if outside and bits > 60.0:
        return sign * alpha, alpha, (alpha - 1.0) * bits
    if outside and bits > 1.0:
        share = -math.expm1(alpha * math.log1p(-_ratio(apart, apart_word, far, far_word)))
        return sign * share, share, alpha * bits
    shortfall = math.log(near / far) + math.log(WORD) * (near_word - far_word)
    return -sign * math.expm1(alpha * shortfall), 1.0, alpha * bits


@kernel
def break_ties_of_codes(
    codes: Words, present: Flags, offsets: Ints, alpha: float, pairs: Ints, leaders: Ints
) -> None:
    """Settle close calls on the sum of code differences to the power α."""
    for pair in range(len(pairs)):
        window, index = pairs[pair, 0], pairs[pair, 1]
        a, b = window + offsets[index], window + offsets[leaders[window]]
        apart, apart_word = code_distance(codes, a, b)
        if apart == 0.0:
            continue
        surplus = 0
        for offset in offsets:
            x = window + offset
            if present[x]:
                surplus += int(compare(codes, x, b) == 0) - int(compare(codes, x, a) == 0)
        gap, slack, scale = float(surplus), float(abs(surplus)), 0.0
        for offset in offsets:
            x = window + offset
            if not present[x] or compare(codes, x, a) == 0 or compare(codes, x, b) == 0:
                continue
            part, size, exponent = _code_gap(codes, a, b, x, apart, apart_word, alpha)
            if slack == 0.0:
                scale = exponent
            shrink = 2.0 ** -abs(exponent - scale)
            if exponent > scale:
                gap, slack, scale = gap * shrink + part, slack * shrink + size, exponent
            else:
                gap, slack = gap + part * shrink, slack + size * shrink
        if _wins(gap, slack * TIE, compare(codes, a, b)):
            leaders[window] = index
