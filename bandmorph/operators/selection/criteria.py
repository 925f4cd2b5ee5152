"""The costs that the vector medians and the d_α filters add up, and their rounding errors."""

from functools import partial

import numpy as np

from bandmorph.operators.kernels.selection.pair_costs import fill_code_distances, fill_distances
from bandmorph.operators.kernels.selection.samples import label_repeats
from bandmorph.operators.kernels.selection.tie_breaks import (
    break_ties_of_codes,
    break_ties_of_medians,
    break_ties_of_norms,
)
from bandmorph.operators.selection.least_sum import Criterion
from bandmorph.operators.selection.sections import UNUSED, Section

_UNDERFLOW = 1e-150  # the square of a shorter distance is lost in float64
_ANYTHING = 1e301  # as a floor, leaves every window to the tie-breaks


def distances(section: Section) -> Criterion:
    """The sum of Euclidean distances."""
    break_ties = partial(break_ties_of_medians, section.samples, UNUSED, True, False)
    count = len(section.geometry.offsets)
    if not _fits_float32(section):
        fill = partial(fill_distances, _planes(section.values, section.present, np.float64))
        floor = _ANYTHING if _is_rounded(section) else count * _UNDERFLOW
        return Criterion((fill,), break_ties, section.labels, floor=floor)
    fill = partial(fill_distances, _planes(section.pixels, section.present, np.float32))
    margin = (count + len(section.pixels) + 8) * 2.0**-22
    return Criterion((fill,), break_ties, section.labels, np.float32, margin, count * 1e-18, 1e18)


def angles(section: Section) -> Criterion:
    """The sum of angles."""
    fill = partial(_fill_angles, _planes(section.directions, section.present, np.float64))
    break_ties = partial(break_ties_of_medians, section.samples, section.directions, False, True)
    return Criterion((fill,), break_ties, section.labels, margin=1e-6)


def distances_times_angles(section: Section) -> Criterion:
    """The product of the two sums."""
    fills = (
        partial(fill_distances, _planes(section.values, section.present, np.float64)),
        partial(_fill_angles, _planes(section.directions, section.present, np.float64)),
    )
    break_ties = partial(break_ties_of_medians, section.samples, section.directions, True, True)
    count = len(section.geometry.offsets)
    floor = _ANYTHING if _is_rounded(section) else 4 * count**2 * _UNDERFLOW
    return Criterion(fills, break_ties, section.labels, margin=1e-6, floor=floor)


def norms(alpha: float, beta: float, codes: np.ndarray, section: Section) -> Criterion:
    """The sum of β-norms, each to the power α."""
    bands = [_planes(band[None], section.present, np.float64) for band in section.values]

    def fill(segments: np.ndarray, start: int, table: np.ndarray) -> None:
        part = np.zeros_like(table)
        table[:] = 0
        for band in bands:
            fill_distances(band, segments, start, part)
            table += _raise(part, beta)
        _raise(table, alpha / beta)

    break_ties = partial(break_ties_of_norms, section.samples, alpha, beta, _words(section, codes))
    floor = 0.0
    if section.pixels.dtype.kind == "f":
        lost = np.float64(len(bands) * max(_UNDERFLOW**beta, 1e-300)) ** (alpha / beta)
        floor = min(len(section.geometry.offsets) * max(lost, 1e-300), _ANYTHING)
    ceiling = 1e300 ** min(alpha / beta, 1)
    floor = _ANYTHING if _is_rounded(section) else floor
    return Criterion((fill,), break_ties, section.labels, floor=floor, ceiling=ceiling)


def code_differences(alpha: float, codes: np.ndarray, section: Section) -> Criterion:
    """The sum of differences between codes, each to the power α."""
    words = _words(section, codes)
    used = words[:, section.present]
    spans = used.max(axis=1) - used.min(axis=1)
    lead = int(np.argmax(spans > 0))
    bits = 64 * (len(words) - 1 - lead) + int(spans[lead]).bit_length()
    exponent = min(int(900 / max(alpha, 1)) - bits, 0)  # keeps the largest cost finite

    def fill(segments: np.ndarray, start: int, table: np.ndarray) -> None:
        fill_code_distances(words[lead:], section.present, exponent, segments, start, table)
        _raise(table, alpha)

    offsets = section.geometry.offsets
    break_ties = partial(break_ties_of_codes, words, section.present, offsets, alpha)
    floor = len(offsets) * 2.0 ** (-950 * min(alpha, 1)) if exponent else 0.0
    return Criterion((fill,), break_ties, label_repeats(words, section.present), floor=floor)


def _fill_angles(
    directions: np.ndarray, segments: np.ndarray, start: int, table: np.ndarray
) -> None:
    """Half angles, from the chords between unit vectors."""
    fill_distances(directions, segments, start, table)
    table *= 0.5
    np.arcsin(np.minimum(table, 1.0, out=table), out=table)


def _raise(table: np.ndarray, power: float) -> np.ndarray:
    """Raise in place. NumPy's power is vectorised, unlike numba's, but is slow for a zero."""
    zeros = table == 0
    table += zeros
    np.power(table, power, out=table)
    table -= zeros
    return table


def _planes(values: np.ndarray, present: np.ndarray, dtype: type) -> np.ndarray:
    """Bands as `fill_distances` takes them: padded to 3k, with NaN at absent samples."""
    planes: np.ndarray = np.empty((-(-len(values) // 3) * 3, len(present)), dtype)
    planes[len(values) :] = 0
    with np.errstate(invalid="ignore"):
        planes[: len(values)] = values
    np.copyto(planes[0], np.nan, where=~present)
    return planes


def _words(section: Section, codes: np.ndarray) -> np.ndarray:
    """The section's codes, repacked into 64-bit words."""
    flat = section.flatten(codes).astype(np.uint64)
    per_word, bits = 8 // codes.itemsize, 8 * codes.itemsize
    words = np.zeros((-(-len(flat) // per_word), flat.shape[1]), np.uint64)
    for place, plane in enumerate(flat[::-1]):
        words[-1 - place // per_word] |= plane << np.uint64(place % per_word * bits)
    return words


def _fits_float32(section: Section) -> bool:
    dtype = section.pixels.dtype
    if dtype.kind != "f":
        return dtype.itemsize <= 2
    return dtype.itemsize <= 4 and bool((np.isfinite(section.pixels) | ~section.present).all())


def _is_rounded(section: Section) -> bool:
    """Whether float64 is too short for the section's integers."""
    if section.pixels.dtype.kind == "f" or section.pixels.itemsize < 8:
        return False
    return bool(np.abs(section.values[:, section.present]).max() >= 2.0**53)
