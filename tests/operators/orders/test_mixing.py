import itertools
import math

import numpy as np
import pytest

from tests.operators.orders.support import ascending, assert_sorts_by, codes, fitted, random_pixels

VARIANTS = {
    "bitmix": 10066056,
    "bitmix:rotate": 9867848,
    "bitmix:priority=0,bits=3": 12949640,
    "bitmix:priority=1,bits=2": 6920328,
    "bitmix:group=2": 13678850,
    "bitmix:group=3": 13411074,
    "bitmix:group=4": 12990530,
    "bitmix:group=8": 13132850,
    "lexicographic": 13132850,
    # Saved results depend on the permutations that a seed gives, so they must never change.
    "bitmix:random=7": 10144008,
}
GRID = np.indices((256, 256), np.uint8)


def mix(*values, depth=8):
    return [value >> bit & 1 for bit in reversed(range(depth)) for value in values]


@pytest.mark.parametrize(("spec", "code"), VARIANTS.items())
def test_the_code_of_one_colour(spec, code):
    assert codes(spec, np.array([200, 100, 50], np.uint8)) == [code]


@pytest.mark.sweep
@pytest.mark.parametrize("spec", VARIANTS)
def test_a_variant_is_a_bijection_that_extends_the_product_order(spec):
    table = np.reshape(codes(spec, GRID), (256, 256))
    assert np.array_equal(np.sort(table, axis=None), np.arange(2**16))
    assert (np.diff(table, axis=0) > 0).all() and (np.diff(table, axis=1) > 0).all()


@pytest.mark.parametrize(
    "spec",
    ["bitmix:rotate", "bitmix:random=1", "bitmix:stretch", "hilbert", "pca", "auto", "adapted"],
)
def test_one_band_keeps_its_natural_order(spec):
    image = random_pixels(1, np.int16, low=-3000, high=3000)
    assert_sorts_by(fitted(spec, image), image, lambda value: value)


def test_a_seed_permutes_the_bands_within_each_bit_plane():
    bits = np.array(
        [[v * (b == band) for v in 2 ** np.arange(8) for b in range(3)] for band in range(3)]
    )
    tables = [np.log2(codes(f"bitmix:random={seed}", bits.astype(np.uint8))) for seed in range(5)]
    for table in tables:
        assert np.array_equal(np.sort(table.reshape(8, 3)), np.arange(24).reshape(8, 3))
    assert len({table.tobytes() for table in tables}) == 5


def test_the_mean_of_two_grey_codes_is_cyan():
    greys = codes("bitmix", np.array([[127, 128]] * 3, np.uint8))
    assert greys == [2097151, 14680064]
    assert codes("bitmix", np.array([127, 255, 255], np.uint8)) == [sum(greys) // 2]


def test_chosen_bands_lead_and_the_others_are_carried():
    pixels, names = random_pixels(4, np.uint8, high=6), ("blue", "green", "red", "nir")
    for spec, key in {
        "bitmix:bands=NIR/red": lambda b, g, r, n: mix(n, r),
        "bitmix:bands=2/1/0/3": lambda b, g, r, n: mix(r, g, b, n),
        "bitmix:bands=red/nir,priority=nir,bits=6": lambda b, g, r, n: (n >> 2, mix(r, n)),
        "lexicographic:bands=3/1": lambda b, g, r, n: (n, g),
        "band:red": lambda b, g, r, n: r,
    }.items():
        assert_sorts_by(fitted(spec, pixels, names), pixels, key)


def test_an_offset_makes_shifted_scenes_sort_alike():
    old = random_pixels(3, np.uint16, high=3000)
    expected = np.array(ascending("bitmix", old)) + 1000
    assert np.array_equal(ascending("bitmix:offset=1000", old + 1000), expected)
    assert not np.array_equal(ascending("bitmix", old + 1000), expected)


def test_a_stretch_makes_floats_sort_as_their_integers():
    counts = random_pixels(3, np.uint16, high=10000)
    reflectance = ((counts + 0.5) / 10000).astype(np.float32)
    ranks = [
        np.argsort(codes(*case))
        for case in (("bitmix", counts), ("bitmix:stretch=1e4", reflectance))
    ]
    assert np.array_equal(*ranks)


def test_levels_saturate_and_raw_values_break_their_ties():
    pixels = random_pixels(2, np.int16, low=-200, high=900)

    def level(value, offset, stretch):
        return min(max(math.floor((value - offset) * stretch), 0), 31)

    assert_sorts_by(
        "bitmix:offset=-20/100,stretch=0.125/0.0625,depth=5",
        pixels,
        lambda a, b: mix(level(a, -20, 0.125), level(b, 100, 0.0625), depth=5),
    )


@pytest.mark.parametrize(
    ("spec", "pinned"),
    [
        ("bitmix:offset", "bitmix:offset=1/1004"),
        ("bitmix:stretch,percentiles=10/74", "bitmix:offset=10/1040,stretch=1024/256"),
        ("bitmix:stretch=shared,percentiles=10/74", "bitmix:offset=10/1040,stretch=256"),
        ("bitmix:offset=0,stretch=shared,percentiles=0/6", "bitmix:offset=0,stretch=64"),
        ("bmix1", "bitmix:offset=0/1000,stretch=2.56/0.64,depth=8"),
        ("norm:stretch,percentiles=0/100", "norm:offset=0/1000,stretch=0.01/0.0025"),
    ],
)
def test_fitting_pins_the_offset_and_stretch(spec, pinned):
    ramp = np.arange(101, dtype=np.uint16)
    assert str(fitted(spec, np.stack([ramp, 1000 + 4 * ramp])[:, None])) == pinned


def test_the_plane_curves():
    grid = GRID[:, ::5, ::3]
    assert_sorts_by("zigzag", grid, lambda x, y: (x + y, x if (x + y) % 2 else -x))
    assert_sorts_by("regazzoni", grid, lambda x, y: (max(x, y), x - y if max(x, y) % 2 else y - x))


@pytest.mark.parametrize(("bands", "side"), [(2, 256), (3, 16), (5, 4)])
def test_hilberts_curve_takes_unit_steps_and_fills_each_cube_in_turn(bands, side):
    grid = np.indices((side,) * bands, np.uint8)
    assert sorted(codes("hilbert", grid)) == list(range(side**bands))
    path = np.array(ascending("hilbert", grid))
    assert (np.abs(np.diff(path, axis=0)).sum(axis=1) == 1).all()
    assert (np.ptp(path.reshape(-1, 2**bands, bands), axis=1) == 1).all()


def test_hilberts_curve_violates_the_product_order():
    side_a, side_b, corner = codes("hilbert", np.array([[0, 8, 15], [8, 0, 15]], np.uint8))
    assert max(side_a, side_b) > corner


def test_hilberts_curve_on_chosen_bands_of_16_bits():
    pixels = np.array([(9, x, y) for x, y in itertools.product(range(248, 256), range(256, 264))])
    path = np.array(ascending("hilbert:bands=2/1", pixels.T.astype(np.uint16)))
    assert (np.abs(np.diff(path, axis=0)).sum(axis=1) == 1).all()
