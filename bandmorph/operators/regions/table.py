"""The columns and the outlines of regions, from their tally."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.operators.kernels.regions import digits, measuring, tracing
from bandmorph.operators.regions.ground import Ground
from bandmorph.operators.regions.tallies import Tally

SHAPE_COLUMNS = "pixels area perimeter x y left bottom right top elongation".split()  # noqa: SIM905
STATISTICS = ("mean", "std", "min", "max", "sum")
_OF_A_SQUARE = 1 / 12  # the variance of a pixel's own points


class MeasuredBand(NamedTuple):
    name: str
    scale: float
    offset: float


def column_names(bands: Sequence[MeasuredBand]) -> list[str]:
    return [*SHAPE_COLUMNS, *(f"{band.name}_{each}" for band in bands for each in STATISTICS)]


def _numbers(sums: np.ndarray, first: int, count: int = 1, place: int = 0) -> np.ndarray:
    """Sums as pairs of floats. Their first digit stands for the base to the power of `place`."""
    return digits.numbers_of(sums[:, first : first + count].copy()) * 2.0 ** (digits.BITS * place)


def _elongation(shapes: np.ndarray, ground: Ground) -> np.ndarray:
    pixels = shapes[:, measuring.PIXELS]
    x, y = _numbers(shapes, measuring.X), _numbers(shapes, measuring.Y)
    xx, xy, yy = (
        digits.covariances(pixels.astype(float), a, b, _numbers(shapes, products, 2, 1))
        for a, b, products in ((x, x, measuring.XX), (x, y, measuring.XY), (y, y, measuring.YY))
    )
    xx, yy = xx + _OF_A_SQUARE, yy + _OF_A_SQUARE
    a, b, d, e = ground.steps((2 * shapes[:, measuring.Y] + pixels) // (2 * pixels))
    east, north = (p * p * xx + 2 * p * q * xy + q * q * yy for p, q in ((a, b), (d, e)))
    mixed = a * d * xx + (a * e + b * d) * xy + b * e * yy
    major = (east + north + np.sqrt((east - north) * (east - north) + 4 * mixed * mixed)) / 2
    return np.maximum(major / (abs(a * e - b * d) * np.sqrt(xx * yy - xy * xy)), 1)


def _of_shapes(tally: Tally, ground: Ground) -> Iterator[np.ndarray]:
    shapes = tally.shapes
    sizes = (measuring.AREA, measuring.ALONG_ROWS, measuring.ALONG_COLUMNS)
    area, along_rows, along_columns = (
        _numbers(shapes, size, 2, 1)[:, 0] * unit
        for size, unit in zip(sizes, ground.units, strict=True)
    )
    pixels = shapes[:, measuring.PIXELS].copy()
    yield from (pixels, area, along_rows + along_columns)
    column, row = (shapes[:, axis] / pixels + 0.5 for axis in (measuring.X, measuring.Y))
    yield from (a * column + b * row + c for a, b, c in ground.transform)
    yield from (tally.bounds[:, axis, end] + 0.0 for end in (0, 1) for axis in (0, 1))
    yield _elongation(shapes, ground)


def _of_band(sums: np.ndarray, ranges: np.ndarray, band: MeasuredBand) -> Iterator[np.ndarray]:
    is_wide = sums.shape[1] > 1 + sum(measuring.NARROW_DIGITS)
    of_sum, of_squares = measuring.WIDE_DIGITS if is_wide else measuring.NARROW_DIGITS
    counts, (least, greatest) = sums[:, 0].astype(float), ranges.T + 0.0  # which has no -0.0
    totals, squares = _numbers(sums, 1, of_sum), _numbers(sums, 1 + of_sum, of_squares, 1)
    deviation = np.sqrt(np.maximum(digits.covariances(counts, totals, totals, squares), 0))
    total, mean = totals[:, 0], totals[:, 0] / counts
    if is_wide:
        powers = digits.BITS * measuring.places_of(ranges.copy())
        total, mean, deviation = (np.ldexp(each, powers) for each in (total, mean, deviation))
    deviation[least == greatest] = 0
    mean = np.minimum(np.maximum(mean, least), greatest)
    unbounded = np.isinf(least) | np.isinf(greatest)  # as the range of no pixels is too
    total[unbounded] = mean[unbounded] = (least + greatest)[unbounded]
    deviation[unbounded] = least[counts == 0] = greatest[counts == 0] = np.nan
    yield mean * band.scale + band.offset
    yield deviation * abs(band.scale)
    ends = (least, greatest) if band.scale >= 0 else (greatest, least)
    yield from (end * band.scale + band.offset for end in ends)
    yield total * band.scale + band.offset * counts


def columns_of(
    tally: Tally, ground: Ground, bands: Sequence[MeasuredBand]
) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        columns = [*_of_shapes(tally, ground)]
        for sums, ranges, band in zip(tally.sums, tally.ranges, bands, strict=True):
            columns += _of_band(sums, ranges, band)
    return dict(zip(column_names(bands), columns, strict=True))


def outlines_of(tally: Tally, ground: Ground, always_multi: bool) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of every region's well-known binary, and where each begins and the last ends."""
    sequence, width = np.argsort(tally.corners), ground.shape[1]
    corners = tally.corners[sequence]
    following, upright = tracing.link_corners(corners, width)
    rings = tracing.list_rings(corners, following, upright, width)
    owners, shells = tally.owners[sequence[rings[:, 0]]], rings[:, 2]
    del sequence, upright
    sequence = np.lexsort((shells, owners))  # it is stable, so a shell stays before its holes
    are_shells = np.flatnonzero(shells[sequence] == sequence)
    points = tracing.list_points(corners, following, rings[sequence], width, ground.transform)
    return tracing.as_binary(
        points.astype("<f8", copy=False).ravel().view(np.uint8),
        rings[sequence, 1],
        np.diff(are_shells, append=len(rings)),
        np.bincount(owners[sequence[are_shells]], minlength=len(tally.labels)),
        always_multi,
    )
