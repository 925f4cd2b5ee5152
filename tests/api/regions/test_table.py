import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from rasterio.transform import Affine
from skimage import measure

import bandmorph as bm
from bandmorph.errors import InputError
from tests.api.regions import support
from tests.api.regions.support import assert_close, assert_identical, placed
from tests.cases import chunked

TRANSFORMS = [None, support.UTM, Affine(3, 1, -70, 2, 5, 40), Affine(0.5, 0, 10, 0, 0.25, 10)]


def values_of(random, dtype, shape):
    if np.dtype(dtype).kind != "f":
        return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, True)
    sizes = 10.0 ** random.integers(-12, 12, shape) if random.random() < 0.5 else 1
    return (random.normal(random.choice([0, 1e6]), 1, shape) * sizes).astype(dtype)


@pytest.mark.parametrize("seed", range(24))
def test_the_table_is_the_oracles_and_the_same_in_any_chunks(seed):
    random = np.random.default_rng(seed)
    labels, transform = support.random_labels(random), TRANSFORMS[seed // 6]
    dtype = ["uint16", "int16", "uint8", "int32", "float32", "float64"][seed % 6]
    image = values_of(random, dtype, (2, *labels.shape))
    valid = random.random(labels.shape) < random.choice([0.2, 0.9, 1])

    def measured(labels, image):
        return bm.regions(placed(labels, transform) if transform else labels, image, valid=valid)

    whole = measured(labels, image)
    assert_close(whole, support.table(labels, image, valid, transform))
    assert_identical(measured(chunked(random, labels), chunked(random, image)), whole)
    assert_identical(measured(labels, chunked(random, image)), whole)


@pytest.mark.parametrize("name", support.HARD_LABELS)
def test_hard_labels(name):
    labels = support.HARD_LABELS[name]
    image = np.arange(labels.size, dtype=np.uint16).reshape(1, *labels.shape)
    whole = bm.regions(labels, image)
    assert_close(whole, support.table(labels, image))
    assert list(whole)[-5:] == [f"band1_{each}" for each in ("mean", "std", "min", "max", "sum")]
    assert_identical(bm.regions(placed(labels).chunk(3).data, image), whole)


@pytest.mark.parametrize("size", [1e-300, 1e-30, 1, 1e30, 1e300])
def test_floats_of_any_size_keep_their_digits(size):
    image = size * (1 + np.random.default_rng(0).random((1, 6, 7)) * 1e-7)
    labels = np.ones((6, 7), np.uint32)
    found = bm.regions(placed(labels).chunk(2).data, image)
    assert_close(found, support.table(labels, image))


def test_infinities_and_equal_values():
    labels = np.array([[1, 1, 2, 2, 3, 3, 3, 4, 4]], np.uint32)
    image = np.array([[np.inf, 1, np.inf, -np.inf, 0.1, 0.1, 0.1, np.nan, np.nan]])
    found = bm.regions(placed(labels).chunk(1), image).filter(like="band1").to_numpy()
    inf, nan = np.inf, np.nan
    expected = [[inf, nan, 1, inf, inf], [nan, nan, -inf, inf, nan], [0.1, 0, 0.1, 0.1, 0.1 * 3]]
    np.testing.assert_array_equal(found, [*expected, [nan] * 5])


@pytest.mark.parametrize("chunks", [-1, 4])
def test_labels_that_are_yet_to_be_made(chunks):
    mask = support.random_labels(np.random.default_rng(6), (9, 11)) > 0
    expected = support.table(measure.label(mask), transform=support.UTM)
    assert_close(bm.regions(bm.label(placed(mask).chunk(chunks))), expected)


def test_a_row_longer_than_a_run():
    labels = np.ones((2, 9000), np.uint32)
    labels[1, 5000:] = 2
    assert_close(bm.regions(labels), support.table(labels))
    assert bm.polygons(labels).geometry.count_coordinates().tolist() == [7, 5]


@pytest.mark.parametrize("dtype", [bool, "uint8", "int64", "uint64"])
def test_any_whole_numbers_are_labels(dtype):
    largest = 1 if dtype is bool else np.iinfo(dtype).max
    labels = np.array([[largest, 0, largest]], dtype)
    assert bm.regions(labels).pixels.to_dict() == {largest: 2}
    assert not bm.filter_regions(labels, "pixels > 2").any()
    np.testing.assert_array_equal(bm.paint(labels, {largest: 0.5}), [[0.5, np.nan, 0.5]])


def test_invalid_labels_are_no_region():
    labels = placed(np.array([[-1, 2, 2, 3]], np.int16), nodata=-1)
    labels = labels.assign_coords(valid=(("y", "x"), [[True, True, False, False]]))
    assert bm.regions(labels).pixels.to_dict() == {2: 1}


def test_bands_keep_their_names_scales_and_nodata():
    pixels = np.array([[[10, 30, 0]], [[1, 2, 6]], [[5, 5, 5]], [[7, 7, 7]]], np.uint16)
    image = placed(pixels, nodata=0).assign_coords(
        band=["red", "my nir", "twin", "TWIN"],
        band_scale=("band", [0.5, -2, 1, 1]),
        band_offset=("band", [100, 0, 0, 0]),
    )
    labels = np.ones((1, 3), np.uint32)
    row = bm.regions(labels, image).loc[1]
    assert row.filter(like="red").tolist() == [110, 5, 105, 115, 220]
    assert row.filter(like="my nir").tolist() == [-3, 1, -4, -2, -6]
    assert (row.band3_sum, row.band4_sum, row.area) == (10, 14, 600)
    row = bm.regions(labels, image, invalid="all").loc[1]
    assert (row["red_sum"], row["my nir_sum"]) == (220, -18)


def test_a_crs_in_feet_gives_metres():
    row = bm.regions(placed(np.ones((1, 1), np.uint32), crs="EPSG:2263")).loc[1]
    foot = 1200 / 3937
    assert (row.area, row.perimeter) == pytest.approx((200 * foot**2, 60 * foot), rel=1e-12)
    assert row.left == support.UTM.c


@pytest.mark.parametrize(("top", "step"), [(61, -0.01), (-0.05, 0.01), (90, -0.5)])
def test_degrees_are_measured_on_the_ellipsoid(top, step):
    random = np.random.default_rng(1)
    labels = support.random_labels(random, (9, 11))
    transform = Affine(abs(step), 0, 20, 0, step, top)
    found = bm.polygons(placed(labels, transform, "EPSG:4326"))
    earth = pyproj.Geod(ellps="WGS84")
    for row in found.itertuples():
        fine = row.geometry.segmentize(abs(step) / 50)  # a parallel is no geodesic
        assert row.area == pytest.approx(earth.geometry_area_perimeter(fine)[0], rel=1e-6)
        assert row.perimeter == pytest.approx(earth.geometry_length(fine.boundary), rel=1e-6)
    lazy = placed(chunked(random, labels), transform, "EPSG:4326")
    assert_identical(bm.regions(lazy), pd.DataFrame(found.drop(columns="geometry")))


def test_a_square_of_degrees_is_elongated_on_the_ground():
    labels = placed(np.ones((4, 4), np.uint32), Affine(1e-3, 0, 0, 0, -1e-3, 60), "EPSG:4326")
    assert bm.regions(labels).elongation[1] == pytest.approx(2, rel=5e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_dates_come_before_labels(lazy):
    random, times = np.random.default_rng(2), pd.date_range("2024-05-01", periods=3, name="time")
    slices = [placed(support.random_labels(random, (5, 6))) for _ in times]
    slices[1] = slices[1].copy(data=np.zeros((5, 6), np.uint32))
    images = [placed(values_of(random, "uint16", (2, 5, 6))) for _ in times]
    labels, image = (xr.concat(each, times) for each in (slices, images))
    labels, image = (labels.chunk(2), image.chunk(4)) if lazy else (labels, image)
    for found, pairs in [
        (bm.regions(labels, image), zip(slices, images, strict=True)),
        (bm.regions(slices[0], image), ((slices[0], each) for each in images)),
        (bm.regions(labels, images[0]), ((each, images[0]) for each in slices)),
    ]:
        expected = pd.concat([bm.regions(*pair) for pair in pairs], keys=times)
        assert_identical(found, expected)


def test_a_real_scene_against_scikit_image(data):
    scene = bm.read(data / "scenes/sentinel2_wales_10band.tif")[:, 300:500, 400:640]
    pixels = scene.to_numpy()
    labels = measure.label(pixels[6] // 150)
    names = ["label", "area", "centroid", *(f"intensity_{s}" for s in ("mean", "std", "max"))]
    theirs = measure.regionprops_table(labels, np.moveaxis(pixels, 0, -1), names)
    ours = bm.regions(labels, scene)
    np.testing.assert_array_equal(ours.index, theirs["label"])
    np.testing.assert_allclose(ours.area, 100 * theirs["area"])
    np.testing.assert_allclose(ours.x, scene.x[0].item() + 10 * theirs["centroid-1"])
    np.testing.assert_allclose(ours.y, scene.y[0].item() - 10 * theirs["centroid-0"])
    for name in ("mean", "std", "max"):
        np.testing.assert_allclose(ours[f"B08_{name}"], theirs[f"intensity_{name}-6"], atol=1e-9)


ONES = np.ones((4, 5), np.uint32)


@pytest.mark.parametrize(
    ("labels", "image", "message"),
    [
        (ONES.astype(float), None, "one band of whole numbers"),
        (np.stack([ONES, ONES]), None, "got 2 of uint32"),
        (-ONES.astype(int), None, "hold -1"),
        (ONES, ONES[:3], "another grid"),
        (placed(ONES), placed(ONES, support.UTM @ Affine.translation(1, 0)), "another grid"),
        (placed(ONES), placed(ONES, crs="EPSG:32634"), "another grid"),
        (placed(ONES, Affine(1, 0.1, 0, 0.1, -1, 9), "EPSG:4326"), None, "rotated grid"),
        (np.broadcast_to(np.uint8(1), (1, 2**24 + 1)), None, "sides of up to"),
    ],
)
def test_bad_input(labels, image, message):
    with pytest.raises(InputError, match=message):
        bm.regions(labels, image)


def test_a_raster_with_no_regular_grid_is_measured_in_pixels(data):
    scene = bm.read(data / "formats/gcps.tif")
    with pytest.warns(UserWarning, match="in pixels"):
        found = bm.polygons(scene.copy(data=np.ones(scene.shape, np.uint32)))
    assert found.crs is None
    assert found.area.tolist() == found.pixels.tolist()
