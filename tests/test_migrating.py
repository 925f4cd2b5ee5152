"""What the manual says of other libraries, checked against them."""

import cv2
import dask.array as da
import numpy as np
import pytest
from dask_image import ndfilters, ndmorph
from scipy import ndimage
from skimage import filters, morphology

import bandmorph as bm

RANDOM = np.random.default_rng(0)
GREY, MASK = RANDOM.integers(0, 255, (30, 33), "int16"), RANDOM.random((30, 33)) < 0.75
DISK, EVEN = bm.footprint("disk:2").array, np.ones((4, 4), bool)
LOPSIDED = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0]], bool)
OPENCV = {
    "erosion": cv2.MORPH_ERODE,
    "dilation": cv2.MORPH_DILATE,
    "opening": cv2.MORPH_OPEN,
    "closing": cv2.MORPH_CLOSE,
    "white_tophat": cv2.MORPH_TOPHAT,
    "black_tophat": cv2.MORPH_BLACKHAT,
    "gradient": cv2.MORPH_GRADIENT,
}
BASIC = list(OPENCV)[:4]


def differ(ours, theirs):
    wrong = np.asarray(ours) != np.asarray(theirs)
    return "inside" if wrong[4:-4, 4:-4].any() else "at the border" if wrong.any() else None


def opencv(name, footprint):
    return cv2.morphologyEx(GREY, OPENCV[name], footprint.astype("uint8"))


@pytest.mark.parametrize("name", OPENCV)
def test_all_agree_on_a_disk(name):
    ours = getattr(bm, name)(GREY, DISK)
    prefix = "grey_" if name in BASIC else "morphological_" if name == "gradient" else ""
    assert not differ(ours, getattr(ndimage, prefix + name)(GREY, footprint=DISK))
    assert not differ(ours, opencv(name, DISK))
    assert name == "gradient" or not differ(ours, getattr(morphology, name)(GREY, DISK))


def test_named_footprints():
    assert np.array_equal(bm.footprint("disk:5").array, morphology.disk(5))
    assert np.array_equal(bm.footprint("diamond:5").array, morphology.diamond(5))
    cross, ellipse = (
        cv2.getStructuringElement(shape, (5, 5)) for shape in (cv2.MORPH_CROSS, cv2.MORPH_ELLIPSE)
    )
    assert np.array_equal(bm.footprint("cross:2").array, cross)
    assert not np.array_equal(DISK, ellipse)
    assert not differ(bm.erosion(GREY, "cross:1"), morphology.erosion(GREY))


@pytest.mark.parametrize("name", BASIC)
def test_lopsided_and_even_footprints(name):
    ours, scipy = getattr(bm, name), getattr(ndimage, f"grey_{name}")
    assert differ(ours(GREY, LOPSIDED), scipy(GREY, footprint=LOPSIDED)) == "at the border"
    assert not differ(ours(GREY, EVEN), scipy(GREY, footprint=EVEN))
    theirs = getattr(morphology, name)(GREY, LOPSIDED, mode="ignore")
    reflected = name in ("dilation", "closing")
    assert not differ(ours(GREY, LOPSIDED[::-1, ::-1] if reflected else LOPSIDED), theirs)
    for footprint in (LOPSIDED, EVEN):
        expected = None if name == "erosion" else "inside"
        assert differ(ours(GREY, footprint), opencv(name, footprint)) == expected


def test_an_even_erosion_is_shifted_in_scikit_image():
    assert not differ(bm.erosion(GREY, EVEN)[1:, 1:], morphology.erosion(GREY, EVEN)[:-1, :-1])


@pytest.mark.parametrize("library", [ndimage, ndfilters])
def test_window_filters(library):
    image = GREY if library is ndimage else da.from_array(GREY, 15)
    assert not differ(bm.erosion(GREY, 4), library.minimum_filter(image, 4))
    assert not differ(bm.dilation(GREY, 3), library.maximum_filter(image, 3))
    assert differ(bm.dilation(GREY, 4), library.maximum_filter(image, 4)) == "inside"
    assert differ(bm.median(GREY, 3), library.median_filter(image, 3)) == "at the border"
    assert differ(-bm.median(-GREY, 4), library.median_filter(image, 4)) == "at the border"
    theirs = library.percentile_filter(image, 35, 3)  # number 3 of 9, where ours is number 2
    assert differ(bm.rank(GREY, 3, 0.35), theirs) == "inside"
    assert differ(bm.rank(GREY, 3, 3 / 8), theirs) == "at the border"


def test_padding_gives_their_medians():
    ours = bm.median(np.pad(GREY, 2, "edge"), 5)[2:-2, 2:-2]
    assert not differ(ours, cv2.medianBlur(GREY, 5))
    assert not differ(ours, filters.median(GREY, np.ones((5, 5))))


@pytest.mark.parametrize("name", BASIC)
def test_binary_morphology(name):
    ours, square = getattr(bm, name)(MASK, 3), np.ones((3, 3), bool)
    expected = None if name == "dilation" else "at the border"
    for library, mask in ((ndimage, MASK), (ndmorph, da.from_array(MASK, 15))):
        assert differ(ours, getattr(library, f"binary_{name}")(mask, square)) == expected


def test_connected_filters_of_scikit_image():
    seed = bm.erosion(GREY, 5)
    theirs = morphology.reconstruction(seed, GREY)
    assert theirs.dtype.kind == "f" and not differ(bm.reconstruction(seed, GREY), theirs)
    with pytest.raises(ValueError, match="seed"):
        morphology.reconstruction(GREY + 1, GREY)
    assert not differ(bm.area_opening(GREY, 9, connectivity=4), morphology.area_opening(GREY, 9))
    assert not differ(bm.area_closing(GREY, 9), morphology.area_closing(GREY, 9, connectivity=2))
    kept = morphology.remove_small_objects(~MASK, max_size=3)
    assert not differ(bm.area_opening(~MASK, 4, connectivity=4), kept)
    assert not differ(bm.regional_maxima(GREY), morphology.local_maxima(GREY))
    assert not differ(bm.regional_maxima(GREY * 0), morphology.local_maxima(GREY * 0))
    assert morphology.h_maxima(GREY, 9).max() == 1
    assert bm.h_maxima(GREY, 9).max() == GREY.max() - 9


def test_connected_filters_of_scipy():
    seed = GREY > 240
    ours = bm.reconstruction(seed, ~MASK, connectivity=4)
    assert not differ(ours, ndimage.binary_propagation(seed & ~MASK, mask=~MASK))
    assert ndimage.binary_propagation(seed, mask=~MASK)[seed].all() and not ours[seed].all()
    assert not differ(bm.fill_holes(MASK, connectivity=4), ndimage.binary_fill_holes(MASK))


def test_scipy_rounds_large_integers():
    large = GREY.astype("int64") + 2**60
    assert not differ(bm.erosion(large, 3), bm.erosion(GREY, 3).astype("int64") + 2**60)
    assert differ(bm.erosion(large, 3), ndimage.grey_erosion(large, size=3)) == "inside"
