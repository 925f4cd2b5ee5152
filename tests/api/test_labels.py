import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from skimage import measure

import bandmorph as bm
from tests import cases
from tests.api.patch_oracle import patches_of
from tests.pipeline.staged.support import stopped_at

SHAPE = 21, 70
SCENES = {
    "winding": cases.serpentine(*SHAPE),
    "winding across": cases.serpentine(*SHAPE[::-1]).T,
    "checkerboard": np.indices(SHAPE).sum(axis=0) % 2 == 0,
    "two classes in a checkerboard": np.indices(SHAPE, "uint8").sum(axis=0, dtype="uint8") % 2 + 1,
    "empty": np.zeros(SHAPE, bool),
    "full": np.ones((3, 128), bool),
}


def by_skimage(image, connectivity=8, background=0):
    return measure.label(image, background, connectivity=connectivity // 4).astype("uint32")


@pytest.mark.parametrize("seed", range(6))
def test_numbers_are_those_of_scikit_image(seed):
    random = np.random.default_rng(seed)
    classes = random.integers(0, 2 + seed % 3, random.integers(1, (20, 150)), "uint8")
    classes = classes.repeat(1 + seed // 3, axis=1)
    connectivity, background = (4, 8)[seed % 2], (0, 1, None)[seed // 2]
    expected = by_skimage(classes, connectivity, -1 if background is None else background)
    for image in (classes, cases.chunked(random, classes, 9)):
        cases.assert_same(
            bm.label(image, background=background, connectivity=connectivity), expected
        )


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("name", SCENES)
def test_hard_scenes(name, connectivity):
    scene = SCENES[name]
    for image in (scene, da.from_array(scene, (5, 27))):
        cases.assert_same(
            bm.label(image, connectivity=connectivity), by_skimage(scene, connectivity)
        )


def test_tiles_of_one_pixel_through_three_levels():
    mask = np.random.default_rng(0).random((5, 18)) < 0.5
    cases.assert_same(bm.label(da.from_array(mask, 1)), by_skimage(mask))


@pytest.mark.parametrize("seed", range(4))
def test_spectra_with_invalid_pixels(seed):
    random = np.random.default_rng(seed)
    pixels = cases.image(random, 3, "float32")
    options, valid = cases.validity(random, pixels)
    expected = patches_of(pixels, valid & (pixels != 0).any(axis=0), 8).astype("uint32")[None]
    for image in (pixels, cases.chunked(random, pixels)):
        cases.assert_same(bm.label(image, **options), expected)


def test_floats_are_compared_by_value():
    nan = np.float32("nan")
    pixels = np.array([[[0.0, -0.0, nan, -nan, nan, -0.0]], [[1, 1, 2, 2, nan, 0]]], "float32")
    assert bm.label(pixels).tolist() == [[[1, 1, 0, 0, 0, 0]]]
    for image in (pixels, da.from_array(pixels, 1)):
        assert np.asarray(bm.label(image, invalid="all")).tolist() == [[[1, 1, 2, 2, 0, 0]]]


def test_a_background_that_no_pixel_can_have():
    assert bm.label(np.array([[0, 255]], "uint8"), background=-1).tolist() == [[1, 2]]


def test_each_slice_counts_from_one():
    masks = np.random.default_rng(0).random((2, 9, 11)) < 0.4
    series = xr.DataArray(masks, dims=("time", "y", "x"))
    for image in (series, series.chunk(y=4, x=6)):
        cases.assert_same(bm.label(image), np.stack(list(map(by_skimage, masks))))


def test_the_type_follows_the_size_of_the_scene():
    for width, dtype in ((2**16 - 1, "uint32"), (2**16, "uint64")):
        assert bm.label(da.zeros((2**16, width), dtype=bool, chunks=2**14)).dtype == dtype


@pytest.mark.parametrize(
    ("options", "message"),
    [({"background": "0"}, "number or None"), ({"connectivity": 2}, "4 or 8")],
)
def test_bad_arguments(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.label(SCENES["empty"], **options)


def test_a_real_class_map_is_written_and_resumed(data, tmp_path):
    classes = bm.read(data / "scenes/sentinel2_cloudy/SCL.jp2")[:, :300, :300]
    with stopped_at(4, "patches/"):
        bm.write(bm.label(classes), tmp_path / "labels.tif", chunks=128)
    assert bm.write(bm.label(classes), tmp_path / "labels.tif", chunks=128).resumed_tiles == 9
    with rasterio.open(tmp_path / "labels.tif") as file:
        assert (file.nodata, file.descriptions) == (0, ("label",))
        cases.assert_same(file.read(1), by_skimage(classes.values[0]))
