"""`distance`, against SciPy's exact transform."""

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.crs import CRS
from rasterio.transform import Affine
from scipy import ndimage

import bandmorph as bm
from bandmorph.io.metadata.grid import Grid
from tests import cases
from tests.pipeline.staged.support import stopped_at

_US_FOOT = 1200 / 3937


def expected(targets, sampling=None):
    if not targets.any():
        return np.full(targets.shape, np.inf, "float32")
    return ndimage.distance_transform_edt(~targets, sampling).astype("float32")


def placed(pixels, transform, crs="EPSG:32633"):
    grid = Grid(pixels.shape, transform, crs and CRS.from_user_input(crs))
    return xr.DataArray(pixels, grid.coords(), ("y", "x"))


def lazily(mask, **options):
    return bm.distance(mask, **options).compute(scheduler="sync")


def ring(side):
    """Every one of its pixels is the nearest to some point close to the middle."""
    y, x = np.indices((side, side)) - side // 2
    return np.hypot(y, x).round() == side // 2 - 1


@pytest.mark.parametrize("seed", range(8))
def test_random_masks_whole_and_in_chunks(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, (60, 300))
    mask = random.random(shape) < random.choice([0.001, 0.01, 0.1, 0.9])
    valid = random.random(shape) < random.choice([0.7, 1])
    wanted = np.where(valid, expected(mask & valid), np.nan)
    cases.assert_same(bm.distance(mask, valid=valid), wanted)
    cases.assert_same(lazily(cases.chunked(random, mask, 8), valid=valid), wanted)


@pytest.mark.parametrize("chunks", [(1, 37), (13, 4)])
@pytest.mark.parametrize(
    "mask",
    [
        ring(37),
        np.eye(37, dtype=bool),
        cases.serpentine(37, 37),
        np.indices((37, 37)).sum(axis=0) % 2 == 0,
        np.zeros((37, 37), bool),
    ],
    ids=["ring", "diagonal", "serpentine", "checkerboard", "no target"],
)
def test_patterns(mask, chunks):
    cases.assert_same(lazily(da.from_array(mask, chunks)), expected(mask))


def test_a_target_that_is_nearest_only_between_the_pixels_of_a_border():
    mask = np.zeros((40, 20), bool)
    mask[(2, 3, 5), (10, 6, 1)] = True
    _, (rows, _) = ndimage.distance_transform_edt(~mask, return_indices=True)
    assert 3 not in rows[33:35] and 3 in rows[35]
    chunks = 34, 20
    cases.assert_same(lazily(da.from_array(mask, chunks)), expected(mask))


@pytest.mark.parametrize("shape", [(2, 70_000), (70_000, 2)])
def test_squares_beyond_32_bits(shape):
    mask = np.zeros(shape, bool)
    mask.flat[[3, 700]] = True
    cases.assert_same(bm.distance(mask), expected(mask))
    cases.assert_same(lazily(da.from_array(mask, 30_000)), expected(mask))


@pytest.mark.parametrize(
    ("transform", "crs", "sampling"),
    [
        (Affine.scale(10, -30), "EPSG:32633", (30, 10)),
        (Affine.scale(300.0379266750948, -28.041782729805), "EPSG:32633", None),
        (Affine.scale(3, -2), "EPSG:2263", (2 * _US_FOOT, 3 * _US_FOOT)),
        (Affine.rotation(20) @ Affine.scale(5, -7), "EPSG:32633", (7, 5)),
    ],
)
def test_metres(transform, crs, sampling):
    random = np.random.default_rng(0)
    mask = placed(random.random((50, 60)) < 0.01, transform, crs)
    whole = bm.distance(mask, units="m").values
    wanted = expected(mask.values, sampling or (-transform.e, transform.a))
    np.testing.assert_array_max_ulp(whole, wanted, 1)
    cases.assert_same(lazily(mask.chunk({"y": 9, "x": 13}), units="m"), whole)


@pytest.mark.parametrize(
    ("mask", "units", "message"),
    [
        (placed(np.eye(4), Affine.scale(0.1, -0.1), "EPSG:4326"), "m", "is in degrees"),
        (placed(np.eye(4), Affine.scale(10, -10), None), "m", "has no CRS"),
        (placed(np.eye(4), Affine(10, 1, 0, 0, -10, 0)), "m", "sheared"),
        (placed(np.eye(4), Affine.scale(1e-5, -1e5)), "m", "too far from square"),
        (np.eye(4), "m", "bare array"),
        (np.eye(4), "km", "'pixels' or 'm'"),
        (np.ones((3, 4, 4)), "pixels", "one band"),
    ],
)
def test_errors(mask, units, message):
    with pytest.raises(bm.InputError, match=message):
        bm.distance(mask, units=units)


def test_zero_is_background_though_it_is_the_nodata_and_other_nodata_is_invalid():
    pixels = np.array([[7, 0, 9, 0]], "uint32")
    zero, nine = (xr.DataArray(pixels, dims=("y", "x"), attrs={"nodata": n}) for n in (0, 9))
    np.testing.assert_array_equal(bm.distance(zero), [[0, 1, 0, 1]])
    np.testing.assert_array_equal(bm.distance(nine), [[0, 1, np.nan, 3]])
    np.testing.assert_array_equal(bm.distance(np.array([[0.5, np.nan, -0.0]])), [[0, np.nan, 2]])
    assert bm.distance(np.ma.masked_equal(pixels, 9)).tolist() == [[0, 1, None, 3]]


def test_slices_stand_alone():
    masks = np.zeros((2, 9, 9), bool)
    masks[0, 1, 2] = True
    series = xr.DataArray(masks, dims=("time", "y", "x"))
    wanted = np.stack([expected(mask) for mask in masks])
    cases.assert_same(bm.distance(series), wanted)
    cases.assert_same(lazily(series.chunk(4)), wanted)


def test_a_write_resumes_and_a_window_may_follow(tmp_path):
    mask = ring(80)
    result = bm.dilation(bm.distance(da.from_array(mask, 40)))
    with stopped_at(9, "patches/"):
        bm.write(result, tmp_path / "out.zarr", chunks=16)
    assert bm.write(result, tmp_path / "out.zarr", chunks=16).resumed_tiles == 25
    cases.assert_same(bm.read(tmp_path / "out.zarr")[0], ndimage.maximum_filter(expected(mask), 3))


def test_infinity_survives_a_cog(tmp_path):
    clear = placed(np.zeros((40, 1100), "float32"), Affine.scale(10, -10))
    clear[:, :101] = np.nan
    bm.write(bm.distance(clear.chunk()), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        np.testing.assert_array_equal(file.read(1), clear + np.inf)
        assert "STATISTICS_MEAN" not in file.tags(1)
    with rasterio.open(tmp_path / "out.tif", overview_level=0) as file:
        halved = file.read(1)
    assert np.isnan(halved[:, :50]).all() and np.isposinf(halved[:, 51:]).all()


def test_the_result_has_none_of_the_meaning_of_the_mask(data, tmp_path):
    classes = bm.read(data / "formats/palette.tif").assign_attrs(scale_factor=0.5)
    bm.write(bm.distance(classes, units="m"), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.descriptions, file.units, file.scales) == (("distance",), ("m",), (1,))
        assert np.isnan(file.nodata)
    assert not {"colormap", "class_names"} & set(bm.read(tmp_path / "out.tif").attrs)


def test_metres_to_the_nearest_cloud(data, tmp_path):
    scl = bm.read(data / "scenes/sentinel2_cloudy/SCL.jp2")
    clouds, classes = bm.calc(scl, "isin(value, 8, 9)"), scl.values[0]
    wanted = np.where(classes == 0, np.nan, expected(np.isin(classes, (8, 9)), 120))
    bm.write(bm.distance(clouds, units="m"), tmp_path / "out.tif", chunks=256)
    with rasterio.open(tmp_path / "out.tif") as file:
        cases.assert_same(file.read(1), wanted)
