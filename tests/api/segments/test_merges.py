"""Segments, and the pixels that fill them, against the oracle and by their properties."""

import dask.array as da
import numpy as np
import pytest
from skimage import measure

import bandmorph as bm
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.expression import Input
from bandmorph.operators.segments.merging import Merging
from bandmorph.operators.segments.representatives import Represented, Summed
from bandmorph.operators.segments.rule import Rule
from tests import cases
from tests.api.segments import oracle
from tests.memory import peak_bytes

SPECTRA = [(1, "bool"), (3, "uint8"), (10, "uint16"), (1, "float32"), (2, "float64")]


def fields(random, bands, dtype, shape):
    """Patches with noise, and with flat zones and many ties where that is slight."""
    coarse = random.integers(0, 60, (bands, shape[0] // 5 + 1, shape[1] // 7 + 1))
    patches = coarse.repeat(5, 1).repeat(7, 2)[:, : shape[0], : shape[1]]
    noise = random.integers(0, 20, (bands, *shape)) * (
        random.random(shape) < random.choice([0.3, 1])
    )
    values = (patches + noise) / (8 if np.dtype(dtype).kind == "f" else 1)
    return values > 35 if dtype == "bool" else values.astype(dtype)


def tilings(random, pixels):
    yield pixels
    yield cases.chunked(random, pixels, 4)
    yield da.from_array(pixels, (-1, *random.choice([3, 8, 16], 2)))


def assert_is_a_partition(labels, valid):
    """Covering, connected, and numbered in raster order."""
    np.testing.assert_array_equal(labels > 0, valid)
    np.testing.assert_array_equal(labels, measure.label(labels, connectivity=1))


@pytest.mark.parametrize("trial", range(3))
@pytest.mark.parametrize(("bands", "dtype"), SPECTRA)
def test_the_merges_are_those_of_the_oracle(bands, dtype, trial, side):
    random = np.random.default_rng([bands, trial])
    pixels = fields(random, bands, dtype, tuple(random.integers(12, (22, 42))))
    valid = random.random(pixels.shape[1:]) < random.choice([0.7, 0.97, 1])
    weights = [1.5, *random.choice([0, 0.5, 3], bands - 1).tolist()] if trial == 1 else None
    scale = float(pixels.std(dtype=float) * random.uniform(1, 3) * bands**0.5)
    options = {"scale": scale, "min_size": [1, 1, 9][trial], "weights": weights}
    labels = oracle.segments(pixels, valid, side, **options)
    assert_is_a_partition(labels, valid)
    assert 1 < labels.max() < valid.sum() / 2
    simplified = oracle.filled(pixels, labels, weights)
    for image in tilings(random, pixels):
        cases.assert_same(bm.segment(image, valid=valid, **options), labels[None])
        cases.assert_same(bm.simplify(image, valid=valid, **options), simplified)


@pytest.mark.parametrize("shape", [(24, 300), (300, 24)])
def test_the_squares_have_a_side_of_256(shape):
    pixels = np.random.default_rng(0).integers(0, 70, (3, *shape), "uint8")
    (labels,), valid = bm.segment(pixels, scale=90), np.ones(shape, bool)
    cases.assert_same(labels, oracle.segments(pixels, valid, 256, 90))
    assert (labels != oracle.segments(pixels, valid, 512, 90)).any()


@pytest.mark.parametrize("trial", range(2))
@pytest.mark.parametrize(("bands", "dtype"), [*SPECTRA, (1, "int64"), (1, "float16")])
def test_the_promises_hold_at_the_extremes_of_each_type(bands, dtype, trial, side):
    random = np.random.default_rng([bands, np.dtype(dtype).num, trial])
    pixels = cases.image(random, bands, dtype, tuple(random.integers(1, (20, 36))))
    options, valid = cases.validity(random, pixels)
    valid = np.broadcast_to(valid, (1, *pixels.shape[1:]))[0]
    options |= {"size": 6, "min_size": 1 + 3 * trial}
    before, (labels,) = pixels.copy(), bm.segment(pixels, **options)
    assert_is_a_partition(labels, valid)
    simplified = bm.simplify(pixels, **options)
    cases.assert_same(simplified[:, ~valid], pixels[:, ~valid])
    for number in range(1, labels.max() + 1):
        given, own = (
            {each.tobytes() for each in a[:, labels == number].T} for a in (pixels, simplified)
        )
        assert len(own) == 1 and own <= given
    for image in list(tilings(random, pixels))[1:]:
        cases.assert_same(bm.segment(image, **options), labels[None])
        cases.assert_same(bm.simplify(image, **options), simplified)
    cases.assert_same(pixels, before)


def test_sums_of_floats_round_alike_in_any_tiling(side):
    """Two values, in equal numbers: which is nearer to the mean is up to the rounding."""
    for seed in range(6):
        random = np.random.default_rng(seed)
        pixels = random.permutation(random.random(2).repeat(160)).reshape(1, 16, 20)
        whole = bm.simplify(pixels, scale=100)
        for tile in (4, 8):
            cases.assert_same(bm.simplify(da.from_array(pixels, tile), scale=100), whole)


def test_no_flat_zone_is_split_and_a_scale_of_0_merges_none(side):
    pixels = fields(np.random.default_rng(1), 3, "uint8", (30, 40)) // 16
    zones = measure.label(
        np.unique(pixels.reshape(3, -1), axis=1, return_inverse=True)[1].reshape(30, 40) + 1,
        connectivity=1,
    )
    np.testing.assert_array_equal(bm.segment(pixels, scale=0)[0], zones)
    labels = bm.segment(pixels, 30)[0]
    assert labels.max() < zones.max() == len({*zip(zones.flat, labels.flat, strict=True)})


def test_small_segments_join_others_and_large_ones_stay_apart(side):
    random = np.random.default_rng(2)
    pixels, valid = fields(random, 3, "uint8", (40, 40)), random.random((40, 40)) < 0.7
    fine, coarse = (bm.segment(pixels, scale=30, min_size=n, valid=valid)[0] for n in (1, 6))
    islands = measure.label(valid, connectivity=1)
    areas, island_areas = (np.bincount(each.ravel())[each] for each in (coarse, islands))
    assert ((areas >= 6) | (areas == island_areas))[valid].all() and (areas < 6).any()
    assert len({*zip(fine.flat, coarse.flat, strict=True)}) == fine.max() + 1 > coarse.max() + 1
    is_large = np.bincount(fine.ravel())[fine] >= 6
    assert len(set(fine[is_large])) == len(set(coarse[is_large]))


def test_the_cost_is_wards():
    image = np.array([[0, 0, 0, 0, 4, 4, 4, 4]])  # 4 × 4 / 8 × 4² is 32
    assert bm.segment(image, scale=32**0.5 - 1e-3).max() == 2
    assert bm.segment(image, scale=32**0.5 + 1e-3).max() == 1
    assert bm.segment(image, scale=32**0.5 + 1e-3, weights=[2]).max() == 2


@pytest.mark.parametrize(("dtype", "power"), [("float32", 100), ("float64", 900)])
def test_the_magnitude_of_floats_does_not_matter(dtype, power):
    pixels = fields(np.random.default_rng(3), 1, dtype, (30, 40))
    expected = bm.simplify(pixels, scale=4)
    for factor in (2.0**power, 2.0**-power):
        cases.assert_same(bm.simplify(pixels * factor, scale=4 * factor), expected * factor)
        assert 20 / 1.5 < pixels.size / bm.segment(pixels * factor, 20).max() < 20 * 1.5


def hard_images(side):
    random, (y, x) = np.random.default_rng(0), np.indices((1, side, side))[1:]
    specks = random.random(y.shape) < 0.2
    return {
        "noise": (random.integers(0, 256, y.shape), 1e4),
        "noise that never merges": (y * side + x, 0.1),
        "a sea with specks": (specks, 10),
        "a sea with islands": (specks, 0.1),
        "a bowl": (y**2 + x**2, 1e7),
    }


@pytest.mark.parametrize("name", hard_images(1))
def test_seams_follow_the_border_and_drafts_their_stated_memory(name):
    values, scale = hard_images(513)[name]
    block, place = Block(values.astype(np.float32)), Place(512, 512, (512, 512), (2048, 2048))
    image, rule = Input("image", 1, block.dtype), Rule.of([1], block.dtype, scale)
    merging = Merging(image, None, rule.under(scale), np.dtype("uint32"))
    seam = merging.draft([block], place).seam
    assert len(seam.names) < (13 if name == "a bowl" else 4) * 4 * 512
    assert peak_bytes(lambda: merging.draft([block], place)) <= merging.working_memory(block.shape)
    blocks, alone = [block, merging.whole([block])], Place.alone(block.shape)
    for kind in (Summed, Represented):
        node = kind(image, merging, rule)
        node.draft(blocks, alone)
        peak = peak_bytes(lambda node=node: node.draft(blocks, alone))
        assert peak <= node.working_memory(block.shape)
