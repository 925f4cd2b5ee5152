"""`majority`, against its definition and against scikit-image."""

from collections import Counter

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy import ndimage
from skimage.filters import rank

import bandmorph as bm
from bandmorph.io import metadata
from tests import cases, oracle


def by_definition(pixels, valid, footprint, order="bitmix"):
    def majority(image):
        steps, result = oracle.offsets(footprint), {}
        for (y, x), centre in image.items():
            votes = Counter(image[y + i, x + j] for i, j in steps if (y + i, x + j) in image)
            most = max(votes.values(), default=0)
            commonest = (code for code, count in votes.items() if count == most)
            result[y, x] = centre if votes[centre] == most else min(commonest)
        return result

    return oracle.apply(majority, [pixels], [valid], order)


@pytest.mark.parametrize("order", ["bitmix", "lexicographic", "marginal"])
@pytest.mark.parametrize("spectrum", [(1, "bool"), (3, "uint8"), (1, "float32"), (2, "float64")])
def test_random_images_whole_and_in_chunks(spectrum, order):
    random = np.random.default_rng(list(repr((spectrum, order)).encode()))
    for _ in range(2):
        pixels, footprint = cases.image(random, *spectrum), cases.footprint(random)
        options, valid = cases.validity(random, pixels, order)
        wanted = by_definition(pixels, valid, footprint, order)
        for image in (pixels, cases.chunked(random, pixels, 4)):
            cases.assert_same(bm.majority(image, footprint, order=order, **options), wanted)


@pytest.mark.parametrize("footprint", [3, np.array([[1, 1, 0, 0, 0, 0, 1]]), np.eye(4)[::-1]])
def test_few_classes_beside_very_many(footprint):
    random = np.random.default_rng(0)
    pixels = random.integers(0, 3, (1, 70, 140), "int32")
    pixels[..., 70:] += random.integers(-999, 999, (35, 24)).repeat(2, 0).repeat(3, 1)[:, :70]
    valid = random.random((70, 140)) < 0.8
    wanted = by_definition(pixels, valid, footprint)
    cases.assert_same(bm.majority(pixels, footprint, valid=valid), wanted)


def test_more_votes_than_a_byte_holds():
    mask = np.random.default_rng(0).random((90, 70)) < 0.5
    ones, zeros = (
        ndimage.correlate(each.astype(int), np.ones((25, 25)), mode="constant")
        for each in (mask, ~mask)
    )
    cases.assert_same(bm.majority(mask, 25), np.where(ones == zeros, mask, ones > zeros))


def test_ties():
    pixels = np.array([[5, 5, 9, 2, 2], [5, 5, 5, 2, 2]], "uint8")
    assert bm.majority(pixels[:1], 5)[0, 2] == 2
    assert bm.majority(pixels[1:], 4)[0, 3] == 2
    assert bm.majority(pixels[1:, ::-1], 4)[0, 2] == 5


def test_it_fuses_in_a_chain_of_slices():
    pixels = np.random.default_rng(0).integers(0, 4, (2, 30, 40), "uint8")
    series = xr.DataArray(pixels, dims=("time", "y", "x")).chunk(16)
    result = bm.majority(bm.majority(series, 5))
    valid = np.ones((30, 40), bool)
    wanted = [by_definition(by_definition(each[None], valid, 5), valid, 3) for each in pixels]
    cases.assert_same(result, np.concatenate(wanted))
    assert bm.plan(result, chunks=16).halo == (3, 3)


def test_it_equals_scikit_image_where_there_is_no_tie(data):
    with rasterio.open(data / "scenes/sentinel2_cloudy/SCL.jp2") as file:
        classes = file.read(1)[300:500, 300:500]
    window = bm.footprint("disk:3").array
    # It takes the least of a tie, so the reversed classes give the greatest.
    least, greatest = rank.majority(classes, window), ~rank.majority(~classes, window)
    ours, is_clear = bm.majority(classes, window), least == greatest
    assert 0.9 < is_clear.mean() < 1
    np.testing.assert_array_equal(ours[is_clear], least[is_clear])
    assert ((ours == least) | (ours == classes)).all()


def test_colours_and_class_names_survive(data, tmp_path):
    names = {11: "water", 42: "evergreen forest"}
    classes = bm.read(data / "formats/palette.tif").assign_attrs(class_names=names)
    bm.write(bm.majority(classes), tmp_path / "out.tif")
    with (
        rasterio.open(data / "formats/palette.tif") as old,
        rasterio.open(tmp_path / "out.tif") as new,
    ):
        assert new.colormap(1) == old.colormap(1)
        cases.assert_same(new.read(), by_definition(old.read(), old.read_masks(1) > 0, 3))
    assert metadata.class_names_of(bm.read(tmp_path / "out.tif")) == names
