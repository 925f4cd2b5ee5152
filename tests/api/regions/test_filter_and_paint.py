import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import bandmorph as bm
from bandmorph.errors import InputError
from bandmorph.io import metadata
from tests.api.regions import support
from tests.api.regions.support import placed
from tests.cases import chunked


def patches(random, shape=(18, 21)):
    return random.integers(0, 200, shape, np.uint32).repeat(2, 0).repeat(2, 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_filter_keeps_the_rows_that_pandas_would(seed, tmp_path):
    random = np.random.default_rng(seed)
    labels, image = patches(random), random.random((1, 36, 42))
    image[0, :20] = np.nan
    condition = ["area > 900 and elongation < 9", "band1_mean > 0.5", "label < 9 or x < 500200"][
        seed
    ]
    kept = support.table(labels, image, ~np.isnan(image[0]), support.UTM).query(condition).index
    expected = labels * np.isin(labels, kept)
    assert 0 < len(kept) < 150
    whole = bm.filter_regions(placed(labels), condition, image)
    assert (whole.dtype, metadata.nodata_of(whole)) == (np.uint32, (0,))
    np.testing.assert_array_equal(whole, expected)
    lazy = bm.filter_regions(placed(labels).chunk(y=5, x=7), condition, chunked(random, image))
    np.testing.assert_array_equal(lazy, expected)
    bm.write(lazy, tmp_path / "a.tif", chunks=16)
    np.testing.assert_array_equal(bm.read(tmp_path / "a.tif")[0], expected)
    assert bm.regions(lazy).index.tolist() == kept.tolist()


@pytest.mark.parametrize(
    ("condition", "message"), [("aera > 5", "area"), ("area + 1", "true or false")]
)
def test_a_bad_condition_is_refused_before_any_work(condition, message):
    lazy = placed(np.ones((4, 4), np.uint32)).chunk()
    unreadable = lazy.copy(data=lazy.data.map_blocks(lambda _: 1 / 0, meta=lazy.data._meta))
    with pytest.raises(InputError, match=message):
        bm.filter_regions(unreadable, condition)


@pytest.mark.filterwarnings("ignore:.*masked pixels")
@pytest.mark.parametrize("dtype", ["float32", "int16", "bool"])
def test_paint_gives_listed_regions_their_values_and_makes_the_rest_invalid(dtype, tmp_path):
    random = np.random.default_rng(0)
    labels = patches(random)
    values = pd.Series(random.integers(0, 3, 150).astype(dtype), random.permutation(300)[:150])
    listed = np.isin(labels, values.index) & (labels > 0)
    expected = values[labels[listed]].to_numpy()
    bare = np.ma.masked_invalid(bm.paint(labels, values))
    assert bare.dtype == dtype
    np.testing.assert_array_equal(bare.mask, ~listed)
    np.testing.assert_array_equal(bare.compressed(), expected)
    bm.write(bm.paint(placed(chunked(random, labels)), values), tmp_path / "a.tif", chunks=16)
    with rasterio.open(tmp_path / "a.tif") as file:
        written = file.read(1, masked=True)
    np.testing.assert_array_equal(written.mask, ~listed)
    np.testing.assert_array_equal(written.compressed(), expected)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("values", "nodata"), [({1: 5}, 0), ({1: 1}, -1), ({1: 0, 2: 3}, -1)])
def test_whole_numbers_get_a_nodata_that_no_region_has(values, nodata, tmp_path):
    bm.write(bm.paint(placed(np.array([[1, 0]], np.uint32)), values), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.nodata, file.read(1).tolist()) == (nodata, [[values[1], nodata]])


def test_text_is_painted_as_named_classes(tmp_path):
    labels = placed(np.array([[1, 2, 3, 4, 0]], np.uint32))
    values = pd.Series({1: "water", 2: "crop", 3: None, 4: "water"}, name="cover")
    bm.write(bm.paint(labels, values), tmp_path / "a.tif")
    found = bm.read(tmp_path / "a.tif")
    assert found.to_numpy().tolist() == [[[2, 1, 0, 2, 0]]]
    assert metadata.class_names_of(found).items() >= {1: "crop", 2: "water"}.items()
    assert (metadata.band_names(found), metadata.nodata_of(found)) == (("cover",), (0,))


@pytest.mark.parametrize("lazy", [False, True])
def test_each_date_is_painted_and_filtered_by_its_own_rows(lazy):
    random, times = np.random.default_rng(1), pd.date_range("2024-05-01", periods=3, name="time")
    labels = xr.concat([placed(patches(random, (4, 5)) % 9) for _ in times], times)
    counts = [np.bincount(each.ravel())[each] for each in labels.to_numpy()]
    expected = np.where(labels > 0, counts, np.nan)
    given = labels.chunk(y=3) if lazy else labels
    np.testing.assert_array_equal(bm.paint(given, bm.regions(given).pixels * 1.0), expected)
    np.testing.assert_array_equal(bm.filter_regions(given, "pixels > 8"), labels * (expected > 8))
    np.testing.assert_array_equal(bm.paint(given, {2: 0.5}), np.where(labels == 2, 0.5, np.nan))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2], "a Series or a mapping"),
        (pd.DataFrame({"a": [1]}), "one column"),
        (pd.Series([1, 2], [1, 1]), "more than one value"),
        ({"a": 1}, "whole numbers"),
        ({(0, 1): 1}, "2 levels"),
        ({1: "a", 2: 3}, "all numbers or all text"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(InputError, match=message):
        bm.paint(np.ones((2, 2), np.uint32), values)


def test_a_condition_may_use_common_names():
    bands = {"band": ["B04", "B08", "B8A"], "band_common_name": ("band", ["red", "nir", "nir08"])}
    scene = xr.DataArray([[[9, 1]], [[1, 9]], [[9, 1]]], bands, ("band", "y", "x"))
    assert bm.filter_regions(np.array([[1, 2]]), "nir_mean > 5", scene).tolist() == [[0, 2]]


@pytest.mark.filterwarnings("error")
def test_a_nodata_of_zero_is_not_doubted_where_zero_is_background():
    mask = xr.DataArray(np.eye(3, dtype=np.uint32), dims=("y", "x"))
    mask.attrs["_FillValue"] = np.uint16(0)  # as a threshold of a scene inherits it
    with pytest.warns(UserWarning, match="seem to be a threshold"):
        bm.calc(mask, "value")
    assert bm.regions(mask)["pixels"].tolist() == [3]
    assert bm.distance(mask)[0, 1] == 1
    assert bm.paint(mask, {1: 0.5})[0, 0] == 0.5
    assert bm.watershed(np.zeros((3, 3), np.uint8), mask).all()


@pytest.mark.parametrize(
    ("values", "colormap"),
    [
        ({1: "water", 2: "crop"}, {"crop": (0, 99, 0), "water": "#3070c0", "snow": "#ffffff"}),
        (pd.Series([2, 1], [1, 2], "uint8"), {1: (0, 99, 0), 2: "#3070c0"}),
        ({1: 523, 2: 0}, {0: (0, 99, 0), 523: "#3070c0"}),  # int64, as a classifier gives
    ],
)
def test_painted_classes_are_written_with_their_colours(values, colormap, tmp_path):
    labels = xr.DataArray(np.array([[1, 0, 2]], "uint32"), {"y": [5], "x": [1, 2, 3]})
    bm.write(bm.paint(labels, values, colormap=colormap), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        water, _, crop = (file.colormap(1)[value] for value in file.read(1)[0])
    assert (water, crop) == ((0x30, 0x70, 0xC0, 255), (0, 99, 0, 255))


@pytest.mark.parametrize(
    ("values", "colormap", "message"),
    [
        ({1: "water"}, {"Water": "#3070c0"}, "no colour for the class 'water'"),
        ({1: "water"}, {"water": "blue"}, "the colour 'blue' for the class 'water'"),
        ({1: "water"}, {"water": (0.0, 0.0, 1.0)}, "Give one such as"),
        ({1: 0.5}, {1: "#3070c0"}, "text or whole numbers"),
        ({1: "water"}, "viridis", "maps classes to colours"),
    ],
)
def test_a_colormap_that_does_not_fit_is_refused(values, colormap, message):
    with pytest.raises(InputError, match=message):
        bm.paint(np.array([[1, 0]]), values, colormap=colormap)
