"""The window filters through the public functions; their values are tested on blocks."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.errors import InputError
from tests.operators import window_oracles as oracle

LOPSIDED = np.array([[1, 1, 0, 1], [0, 1, 1, 0], [1, 0, 1, 1]], bool)


def scene(bands=3, dtype="uint8", shape=(7, 9)):
    rng = np.random.default_rng(bands)
    pixels = rng.integers(1, np.iinfo(dtype).max, (bands, *shape), dtype)
    return pixels >> rng.integers(0, 4, shape).astype(dtype) | 1, rng.random(shape) > 0.15


def mixed(depth, vector):
    return int("".join(f"{v:0{depth}b}"[bit] for bit in range(depth) for v in vector), 2)


def chained(depth, vector):
    return int("".join(f"{v:0{depth}b}" for v in vector), 2)


def graph(which, weight="euclidean", reference=None):
    return partial(oracle.graph_sample, which, weight, reference)


@pytest.mark.parametrize(
    ("name", "options", "choose"),
    [
        ("vector_median", {}, partial(oracle.vector_median, "vmf")),
        ("vector_median", {"method": "bvdf"}, partial(oracle.vector_median, "bvdf")),
        ("vector_median", {"method": "ddf"}, partial(oracle.vector_median, "ddf")),
        ("d_alpha", {}, partial(oracle.d_alpha, 0.3, partial(mixed, 8))),
        ("d_alpha_beta", {}, partial(oracle.d_alpha_beta, 0.3, 1.4, partial(mixed, 8))),
        ("median", {"order": "graph:weight=mixed"}, graph("median", "mixed")),
        ("erosion", {"order": "graph:reference=255/0/0"}, graph("least", reference=(255, 0, 0))),
    ],
)
def test_whole_and_chunked_match_the_definition(name, options, choose):
    pixels, valid = scene()
    pixels[1, ~valid] = 0
    expected = oracle.filtered(pixels, valid, LOPSIDED, choose)
    actual = getattr(bm, name)(pixels, LOPSIDED, nodata=0, **options)
    np.testing.assert_array_equal(actual, expected)
    image = xr.DataArray(pixels, dims=("band", "y", "x"), attrs={"nodata": 0})
    lazy = getattr(image.chunk(band=1, y=2, x=4).morph, name)(LOPSIDED, **options)
    assert isinstance(lazy.data, da.Array)
    np.testing.assert_array_equal(lazy, expected)


def test_graph_dilation_looks_through_the_reflected_window():
    pixels, valid = scene()
    window = LOPSIDED[:, :3]
    expected = oracle.filtered(pixels, valid, window[::-1, ::-1], graph("greatest"))
    np.testing.assert_array_equal(bm.dilation(pixels, window, order="graph", valid=valid), expected)


@pytest.mark.parametrize(("order", "code"), [("bitmix", mixed), ("lexicographic", chained)])
@pytest.mark.parametrize(("bands", "dtype"), [(1, "uint16"), (5, "uint8"), (13, "uint16")])
def test_d_alpha_subtracts_the_true_codes(order, code, bands, dtype):
    pixels, valid = scene(bands, dtype, (5, 5))
    choose = partial(oracle.d_alpha, 0.3, partial(code, 8 * pixels.itemsize))
    expected = oracle.filtered(pixels, valid, np.ones((3, 3), bool), choose)
    np.testing.assert_array_equal(bm.d_alpha(pixels, 3, order=order, valid=valid), expected)


@pytest.mark.parametrize("order", ["bitmix:rotate", "lsh", "marginal"])
def test_d_alpha_at_one_is_the_median_of_any_order(order):
    pixels, valid = scene()
    actual = bm.d_alpha(pixels, 4, alpha=1, order=order, valid=valid)
    np.testing.assert_array_equal(actual, bm.median(pixels, 4, order=order, valid=valid))


@pytest.mark.parametrize("function", [bm.d_alpha, bm.d_alpha_beta])
def test_marginal_filters_each_band_with_its_own_nodata(function):
    pixels, valid = scene()
    pixels[0, ~valid] = 0
    actual = function(pixels, 3, order="marginal", nodata=0, invalid="all")
    np.testing.assert_array_equal(actual, [function(band, 3, nodata=0) for band in pixels])


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (bm.vector_median, {"method": "mean"}, "vmf, bvdf, ddf"),
        (bm.d_alpha, {"alpha": 0}, "alpha"),
        (bm.d_alpha, {"alpha": float("nan")}, "alpha"),
        (bm.d_alpha_beta, {"beta": 0.5}, "beta"),
        (bm.d_alpha, {"order": "graph"}, "graph"),
    ],
)
def test_bad_options_are_named(function, options, message):
    with pytest.raises(InputError, match=message):
        function(da.from_array(scene()[0]), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("vector-median", {"method": "ddf"}),
        ("d-alpha", {"alpha": 0.5}),
        ("d-alpha-beta", {"beta": 1}),
    ],
)
def test_commands_give_what_the_functions_do(name, options, data, tmp_path):
    source, output = data / "scenes/naip_long_beach_4band.tif", tmp_path / "out.tif"
    flags = [word for key, value in options.items() for word in (f"--{key}", str(value))]
    assert (
        main([name, str(source), "-o", str(output), "--footprint", "3", "--chunks", "128", *flags])
        == 0
    )
    expected = getattr(bm, name.replace("-", "_"))(bm.read(source).values, 3, **options)
    np.testing.assert_array_equal(bm.read(output), expected)
