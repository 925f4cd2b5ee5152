"""Fitted orders through the public functions and the command line."""

import json

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.pipeline.arrays import sampling
from tests.operators.orders.support import ascending, codes, random_pixels

FITTED = ["auto", "adapted", "mahalanobis", "bitmix:stretch"]


@pytest.fixture(scope="module")
def scene():
    return bm.demo_scene(size=64).compute()


@pytest.mark.parametrize("name", FITTED)
def test_fitting_ignores_chunks_and_what_invalid_pixels_hold(name, scene, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_DRAWS", 1500)
    valid = np.ones((64, 64), bool)
    valid[10:30, 20:50] = False
    expected = bm.fit_order(scene.values, name, valid=valid)
    holed = da.from_array(np.where(valid, scene.values, 65535), (1, 23, 40))
    assert bm.fit_order(holed, name, nodata=65535) == expected != bm.fit_order(holed, name)


def test_a_cluster_fits_the_same_order(scene):
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        assert bm.fit_order(scene.chunk(x=20, y=33)) == bm.fit_order(scene)


@pytest.mark.parametrize("name", ["lsh", "auto", "adapted", bm.key_order(lambda p: p[2] - p[0])])
def test_operators_take_the_least_pixel_by_a_derived_order(name):
    image = random_pixels(3, np.uint8, (18, 21))
    order = bm.fit_order(image, name)
    ranks = np.reshape(np.array(codes(order, image), object), (18, 21))
    pixel_of = dict(zip(ranks.flat, image.reshape(3, -1).T.tolist(), strict=True))
    with dask.config.set(scheduler="sync"):
        found = bm.erosion(da.from_array(image, (3, 7, 12)), 3, order=name).compute()
    for y, x in np.ndindex(18, 21):
        window = ranks[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
        assert found[:, y, x].tolist() == pixel_of[window.min()]


def test_two_key_functions_in_one_graph_stay_apart():
    image = random_pixels(3, np.uint8)
    orders = [bm.key_order(lambda p: p[0]), bm.key_order(lambda p: -p[0])]
    least, greatest = dask.compute(*(bm.erosion(da.from_array(image, 16), order=o) for o in orders))
    assert np.array_equal(least[0], bm.erosion(image[0]))
    assert np.array_equal(greatest[0], bm.dilation(image[0]))


def test_auto_sends_stray_spectra_to_both_ends_and_spares_a_clean_scene():
    clean = bm.demo_scene(size=128, noise=0).values
    generator = np.random.default_rng(0)
    hit = generator.random(clean.shape[1:]) < 0.1
    noisy = np.where(hit, generator.integers(0, clean.max(), clean.shape, np.uint16), clean)
    assert bm.fit_order(clean).model["fence"] == 0
    sequence = np.argsort(np.array(codes(bm.fit_order(noisy), noisy), object))
    stray, end = hit.ravel()[sequence], hit.sum() // 4
    assert stray[:end].mean() > 0.95 and stray[-end:].mean() > 0.95


def test_auto_denoises_a_real_scene_nearly_as_well_as_band_by_band(data):
    clean = bm.read(data / "scenes/landsat_rgb.tif").values[:, 250:450, 250:450]
    generator = np.random.default_rng(0)
    hit = generator.random(clean.shape[1:]) < 0.1
    noisy = np.where(hit, generator.integers(0, 256, clean.shape, np.uint8), clean)
    marginal, auto, bitmix = (
        np.abs(bm.median(noisy, 3, order=order) - clean.astype(float)).mean()
        for order in ("marginal", "auto", "bitmix")
    )
    assert auto < min(1.2 * marginal, bitmix)


def test_an_image_without_valid_pixels_cannot_be_fitted():
    with pytest.raises(bm.InputError, match="no valid, finite pixel"):
        bm.fit_order(np.full((2, 4, 4), np.nan, np.float32), "pca")


def test_the_cost_counts_the_pixels_where_values_touch():
    a, b, c = (0, 0, 0), (25, 0, 0), (0, 0, 255)
    image = np.array([[a, c, b, b, c, c, a, a, a]], np.uint8).transpose(2, 0, 1)
    # Four pixels lie at a border between a and c, and four between b and c.
    assert bm.measures.order_cost(image, "lexicographic") == 4 * 255
    assert bm.measures.order_cost(image, "lexicographic", footprint=None) == 255
    assert bm.measures.order_cost(image, "adapted") == 0
    assert ascending(bm.fit_order(image, "adapted"), np.array([a, b, c], np.uint8).T)[1] != c


def test_the_adapted_order_costs_least_on_an_image_of_clumps():
    classes = random_pixels(1, int, (40, 40), high=10)[0]
    image = random_pixels(3, np.uint8, (10,), high=250, seed=1)[:, classes]
    image += random_pixels(3, np.uint8, (40, 40), high=4)
    costs = [bm.measures.order_cost(image, name) for name in ("adapted", "lexicographic", "norm")]
    assert costs[0] < min(costs[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": "graph"}, "total order"),
        ({"order": "marginal"}, "total order"),
        ({"order": "norm", "metric": "fischer"}, "Did you mean 'fisher'"),
        ({"order": "norm", "metric": "frobenius"}, "6 bands"),
    ],
)
def test_a_cost_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.measures.order_cost(random_pixels(3, np.uint8), **options)


def test_the_command_saves_an_order_that_filters_another_scene(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    first, second = (bm.demo_scene(size=64, seed=seed) for seed in (0, 1))
    bm.write(first, "first.tif")
    bm.write(second, "second.tif")
    fitting = ["fit-order", "first.tif", "--order", "pca:bands=red/nir", "-o"]
    assert main([*fitting, "order.json"]) == 0
    order = bm.load_order("order.json")
    assert order == bm.fit_order(first, "pca:bands=2/3")
    assert main(["erosion", "second.tif", "-o", "out.tif", "--order", "order.json"]) == 0
    result = bm.read("out.tif")
    assert np.array_equal(result, bm.erosion(second, order=order))
    assert any(json.dumps(order.model["axis"][0]) in str(value) for value in result.attrs.values())

    assert [main([*fitting, name]) for name in ("order.json", "order.txt")] == [2, 2]
    assert "--overwrite" in capsys.readouterr().err
    assert main([*fitting, "order.json", "--overwrite"]) == 0
    assert main(["fit-order", "order.json", "-o", "./order.json", "--overwrite"]) == 2
    assert "is an input" in capsys.readouterr().err
