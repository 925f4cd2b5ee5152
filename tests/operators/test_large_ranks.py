"""Large windows are ranked block by block, and rectangles in a way of their own."""

import numpy as np
import pytest

from bandmorph.operators.footprints import as_footprint
from bandmorph.operators.kernels.support.planes import mask_planes
from bandmorph.operators.kernels.windows.block_sorting import sort_blocks
from bandmorph.operators.kernels.windows.sliding import sliding_rank
from tests import cases, oracle


def check(pixels, valid, footprint, quantile):
    ranks = (np.arange(-1, footprint.sum()).clip(0) * quantile).astype(np.int64)
    result = np.empty_like(pixels)
    sliding_rank(result, pixels, True, valid, as_footprint(footprint), ranks)
    valid = np.ones(pixels.shape[1:], bool) if valid is None else valid
    expected = oracle.apply(
        lambda image: oracle.rank(image, footprint, quantile), [pixels], [valid], "bitmix"
    )
    cases.assert_same(result[:, valid], expected[:, valid])


@pytest.mark.sweep
@pytest.mark.parametrize("share", [None, 0.7, 0.02])
@pytest.mark.parametrize("quantile", [0, 0.5, 0.75, 1])
@pytest.mark.parametrize(
    ("window", "shape", "is_rectangle"),
    [
        ((7, 6), (170, 165), True),  # has a block with no pixel missing
        ((7, 6), (140, 135), False),
        ((2, 32), (9, 140), True),
        ((3, 33), (9, 140), True),
        ((90, 1), (190, 9), True),
        ((1, 216), (3, 300), True),  # the longest that is taken as a rectangle
        ((216, 2), (300, 3), True),
        ((1, 217), (3, 300), True),
        ((31, 31), (1, 1), True),
    ],
)
def test_windows_over_several_blocks(window, shape, is_rectangle, quantile, share):
    random = np.random.default_rng([*window, *shape])
    footprint = np.ones(window, bool)
    footprint[0, 0] = is_rectangle
    valid = share and random.random(shape) < share
    check(cases.image(random, 3, "uint8", shape), valid, footprint, quantile)


@pytest.mark.parametrize("corner", [np.s_[:3, :4], np.s_[-2:, -5:]])
def test_a_rectangle_that_lies_beside_its_pixel(corner):
    footprint = np.zeros((15, 141), bool)
    footprint[corner] = True
    check(cases.image(np.random.default_rng(0), 3, "uint8", (20, 150)), None, footprint, 0.5)


def test_the_largest_block_of_a_rectangle():
    pixels = np.random.default_rng(0).integers(0, 2**32, (1, 300, 300), np.uint32)
    result, ranks = np.empty_like(pixels), np.arange(-1, 215**2).clip(0) * 99 // 100
    sliding_rank(result, pixels, False, None, as_footprint(215), ranks)
    for y, x in np.random.default_rng(1).integers(100, 200, (100, 2)):
        window = pixels[0, max(y - 107, 0) : y + 108, max(x - 107, 0) : x + 108]
        assert result[0, y, x] == np.sort(window, axis=None)[ranks[window.size]]


@pytest.mark.parametrize("bits", [0, 1, 12, 13, 24, 25, 31, 32])
def test_blocks_sort_whichever_bits_vary(bits):
    keys = ~np.random.default_rng(bits).integers(0, 2**bits, (20, 30), np.uint32)
    places, counts = np.empty((1, keys.size), np.int32), np.empty(1, np.int64)
    sort_blocks(places, counts, keys, mask_planes(None), (0, 0), keys.shape, 30)
    assert counts[0] == keys.size
    assert np.array_equal(places[0], np.argsort(keys, axis=None, kind="stable"))
