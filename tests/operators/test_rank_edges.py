"""The kernels for ranks of rectangles, at the image's edges and across strips."""

import itertools

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.operators.footprints import as_footprint
from bandmorph.operators.kernels.windows import counting
from bandmorph.operators.kernels.windows.network_design import UNUSED, design_median
from bandmorph.operators.kernels.windows.networks import network_rank
from tests import cases, oracle


def expected_rank(pixels, valid, footprint, quantile):
    return oracle.apply(
        lambda image: oracle.rank(image, footprint, quantile), [pixels], [valid], "bitmix"
    )


def ranks_for(footprint, quantile):
    return (np.arange(-1, footprint.size).clip(0) * quantile).astype(np.int64)


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(12, 4), (12, 5), (13, 150), (6, 4097)])
@pytest.mark.parametrize("window", [(3, 3), (5, 5), (1, 7), (4, 1), (2, 4), (11, 11)])
def test_every_rank_of_a_rectangle(window, shape):
    """Beside the image, a network takes missing pixels as least or as greatest."""
    random = np.random.default_rng([*window, *shape])
    pixels, footprint = cases.image(random, 3, "uint8", shape), np.ones(window, bool)
    for quantile in (0, 0.25, 0.5, 0.53125, 1) if shape[1] < 1000 else (0.5,):
        expected = expected_rank(pixels, np.ones(shape, bool), footprint, quantile)
        for kernel in (network_rank, counting.counted_rank):
            result = np.empty_like(pixels)
            ranks = ranks_for(footprint, quantile)
            kernel(result, pixels, True, None, as_footprint(footprint), ranks)
            cases.assert_same(result, expected)


@pytest.mark.parametrize("window", [(3, 3), (5, 5), (2, 7)])
def test_counting_wide_codes_in_strips(window, monkeypatch):
    monkeypatch.setattr(counting, "_STRIP_BYTES", 0)
    random, footprint = np.random.default_rng(window), np.ones(window, bool)
    for shape, quantile in ((7, 530), 0.5), ((1, 1), 0.5), ((9, 40), 1):
        pixels, valid = cases.image(random, 13, "uint16", shape), random.random(shape) < 0.7
        result, ranks = np.empty_like(pixels), ranks_for(footprint, quantile)
        counting.counted_rank(result, pixels, True, valid, as_footprint(footprint), ranks)
        expected = expected_rank(pixels, valid, footprint, quantile)
        cases.assert_same(result[:, valid], expected[:, valid])


@pytest.mark.parametrize("side", [3, 5])
def test_the_unrolled_medians_are_right_for_all_zeros_and_ones(side):
    """So they are for any values (Knuth's zero-one principle)."""
    ones = np.array(list(itertools.product(range(side + 1), repeat=side))).T
    rows = dict(enumerate(y >= side - column for column in ones for y in range(side)))
    network = design_median(side)
    for low, high, a, _, b, _ in network.steps:
        rows |= {low: rows[a] & rows[b], high: rows[a] | rows[b]}
        rows.pop(UNUSED, None)
    np.testing.assert_array_equal(rows[network.results[0, 0]], 2 * ones.sum(axis=0) > side**2)


@pytest.mark.parametrize(
    ("shape", "window"), [((3, 4500), (3, 5)), ((2, 2300), (1, 690)), ((2, 900), (1, 800))]
)
def test_extrema_of_many_planes_at_a_fixed_pitch_and_beyond(shape, window):
    """In an image of few spectra, the erosion is that of their ranks."""
    random = np.random.default_rng(0)
    spectra = np.sort(random.integers(0, 2**16, (13, 250), "uint16"), axis=1)
    ranks, footprint = random.integers(0, 250, shape), np.ones(window, bool)
    ranks = np.maximum(ranks, np.arange(shape[1]) // 19)
    for holes in (False, True):
        footprint[0, 1] = not holes
        expected = spectra[:, bm.erosion(ranks, footprint)]
        cases.assert_same(bm.erosion(spectra[:, ranks], footprint), expected)
