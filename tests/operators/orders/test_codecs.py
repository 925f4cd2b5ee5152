"""What every order's codec must do, whatever it is given."""

import json
import pickle

import numpy as np
import pytest

from bandmorph.operators.orders import as_order, key_order
from bandmorph.operators.orders.catalogue import ORDERS
from tests.operators.orders.support import fitted, random_pixels, tensors

CASES = [
    *((spec, 3, "u1") for spec in ("lsh", "slh", "hsl", "i-rgb", "mm-rgb", "adapted", "auto")),
    *((spec, 3, "u2") for spec in ("lsh", "hsl", "hilbert", "bitmix:rotate", "bitmix:offset")),
    *((spec, 13, "i2") for spec in ("norm", "pca", "mahalanobis", "auto", "bitmix:stretch")),
    *((spec, 2, "f4") for spec in ("ndvi:0/1", "adapted:fisher", "zigzag:stretch", "band:1")),
    *((spec, 6, "f8") for spec in ("adapted:log-euclidean", "adapted:frobenius", "lex2", "bmix2")),
    *((spec, 2, "?") for spec in ("norm", "hilbert", "regazzoni", "adapted", "bitmix:stretch")),
    ("lexicographic:stretch=shared", 2, "f2"),
    ("pca", 2, "u8"),
]


def learnt(spec, bands, dtype):
    scene = tensors((24, 24)) if bands == 6 else random_pixels(bands, dtype, (24, 24), low=1)
    return fitted(spec, scene)


def any_bits(shape, dtype):
    """Every kind of value, with NaNs of both signs and many payloads."""
    dtype, generator = np.dtype(dtype), np.random.default_rng(1)
    bits = generator.integers(0, 2 if dtype.kind == "b" else 256, (*shape, dtype.itemsize), "u1")
    pixels = bits.view(dtype)[..., 0]
    if dtype.kind == "f":
        special = generator.choice([np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1, 2], shape)
        pixels[:, ::2] = special[:, ::2]
        pixels[:, ::3] = generator.uniform(0, 255, shape)[:, ::3]
    return pixels


def test_every_order_is_among_the_cases():
    assert {as_order(spec).name for spec, *_ in CASES} == ORDERS.keys() - {"graph", "marginal"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("spec", "bands", "dtype"), CASES)
def test_codes_keep_every_bit_and_do_not_depend_on_the_block(spec, bands, dtype):
    codec, pixels = (
        learnt(spec, bands, dtype).codec(bands, dtype),
        any_bits((bands, 13, 151), dtype),
    )
    before, planes = pixels.tobytes(), codec.encode(pixels)
    assert (planes.shape, planes.dtype) == ((codec.planes, 13, 151), codec.word)
    assert pixels.tobytes() == before
    for block in np.s_[:, :, :], np.s_[:, 3:4, 7:8], np.s_[:, 1:, 5:], np.s_[:, ::-2, 2::3]:
        assert np.array_equal(codec.encode(pixels[block]), planes[block])
        assert codec.decode(planes[block]).tobytes() == pixels[block].tobytes()
    for garbage in np.zeros_like(planes), ~np.zeros_like(planes):
        assert codec.decode(garbage).shape == pixels.shape


@pytest.mark.parametrize(("spec", "bands", "dtype"), CASES)
def test_a_fitted_order_survives_json_and_pickling(spec, bands, dtype):
    order = learnt(spec, bands, dtype)
    for copy in (
        as_order(json.loads(json.dumps(order.to_dict()))),
        pickle.loads(pickle.dumps(order)),
    ):
        assert (copy, hash(copy), copy.token) == (order, hash(order), order.token)
        assert not copy.needs_fit


@pytest.mark.parametrize(
    "order", ["lsh", key_order(lambda p: np.array([0.1, 0.7, 0.3]) @ np.log1p(p))]
)
def test_a_block_of_many_batches_equals_its_rows(order):
    codec, pixels = as_order(order).codec(3, "u1"), random_pixels(3, "u1", (150, 1001))
    rows = [codec.encode(pixels[:, y : y + 1]) for y in range(150)]
    assert np.array_equal(codec.encode(pixels), np.concatenate(rows, axis=1))


@pytest.mark.parametrize("spec", ["pca", "mahalanobis", "auto", "adapted", "bmix1", "bmix2"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (30, 30)])
def test_a_constant_scene_can_be_fitted(spec, shape):
    codec = fitted(spec, np.full((6, *shape), 7, "u1")).codec(6, "u1")
    pixels = random_pixels(6, "u1")
    assert np.array_equal(codec.decode(codec.encode(pixels)), pixels)
