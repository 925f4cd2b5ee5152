import dask.array as da
import numpy as np
import pytest

import bandmorph as bm
from bandmorph.plot import filters
from bandmorph.plot.crops import Cropper

SCENE = bm.demo_scene(160)


def parts(explorer):
    *rows, status, picture = explorer.children
    return {each.description: each for row in rows for each in row.children}, picture, status


@pytest.mark.parametrize("name", filters.names())
def test_a_crop_is_called_exact_only_if_it_is(name):
    valid = np.random.default_rng(0).random((160, 160)) < 0.9
    order = "bitmix" if filters.takes(name, "order") else None
    crop = Cropper(SCENE, {"valid": valid}, 16).filter(70, 3, name, "disk:20m", order)
    whole = filters.bound(name, "disk:20m", {"valid": valid})(SCENE, order)
    if filters.takes(name, "connectivity"):
        assert crop.doubts == ["regions that leave the crop are cut short"]
    else:
        assert not crop.doubts
        assert np.array_equal(crop.after, whole[:, 70:86, 3:19])


def test_a_fitted_order_is_approximate_unless_the_crop_is_the_scene():
    doubts = (Cropper(SCENE, {}, n).filter(0, 0, "erosion", 3, "pca").doubts for n in (16, 160))
    assert list(doubts) == [["the order is fitted to the crop"], []]


def test_only_the_crop_is_read():
    read = []

    def block(block_id=None):
        read.append(block_id)
        return SCENE.values

    chunks = (4,), (160,) * 100, (160,) * 100
    scene = da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), "uint16"))
    bm.plot.explore(scene, size=64)
    assert sorted(read) == [(0, 49, 49), (0, 49, 50), (0, 50, 49), (0, 50, 50)]


def test_a_mistake_is_shown_as_text_and_can_be_put_right():
    controls, picture, status = parts(bm.plot.explore(SCENE, size=32))
    first = picture.value
    controls["footprint"].value = "<b>"
    assert "Bad footprint &#x27;&lt;b&gt;" in status.value
    assert picture.layout.visibility == "hidden"
    controls["footprint"].value = "disk:1"
    assert "Exact" in status.value and picture.layout.visibility == "visible"
    assert picture.value != first
    controls["operator"].value = "area_opening"
    assert "Approximate" in status.value and "bm.area_opening(scene, 5," in status.value
