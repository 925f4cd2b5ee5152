"""Metadata describes the values that it was read with."""

import json
import warnings

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import bandmorph as bm
from tests.io.inputs import labelled, pixels, write_raster

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.* differ across bands")

DOORS = {
    "read": bm.read,
    "computed": lambda path: bm.read(path).compute(),
    "rioxarray": rioxarray.open_rasterio,
    "lazy rioxarray": lambda path: rioxarray.open_rasterio(path, chunks=8),
}


@pytest.fixture(params=DOORS)
def opened(request, tmp_path):
    def open_(values=None, scales=(1, 1, 1), nodata=0):
        def edit(file):
            file.descriptions, file.scales = ("green", "red", "nir"), scales
            file.offsets = [-0.2 * (scale != 1) for scale in scales]

        values = pixels((3, 12, 12)) if values is None else values
        path = write_raster(tmp_path / "in.tif", values, nodata=nodata, edit=edit)
        return DOORS[request.param](path)

    return open_


def written(image, tmp_path):
    bm.write(image, tmp_path / "out.tif", overwrite=True)
    with rasterio.open(tmp_path / "out.tif") as file:
        return file.descriptions, file.scales, file.offsets, file.nodata


def lake(dtype):
    values = np.full((3, 12, 12), 200, dtype)
    values[:, 1, 1] = values[:, 5:9, 5:9] = 10
    return values


def test_a_threshold_inherits_nothing(opened, tmp_path):
    water = opened(lake("uint16"), scales=(0.5,) * 3)[0] < 50
    assert int(bm.area_opening(water, 4).sum()) == 16
    assert int(bm.dilation(water, 3).sum()) == 36 + 9
    assert int(bm.dilation(water.to_dataset(name="a"), 3)["a"].sum()) == 36 + 9
    assert written(water, tmp_path) == (("green",), (1,), (0,), None)


@pytest.mark.filterwarnings("error")
def test_labels_of_one_region_are_not_taken_for_a_threshold():
    one = xr.DataArray(np.eye(8, dtype="uint32")[None], {"band": ["label"]}, ("band", "y", "x"))
    assert bm.dilation(one.assign_attrs(nodata=0), 3).sum() == 8


@pytest.mark.parametrize(
    "cast", [lambda a: a.astype("uint8"), lambda a: a.astype("uint8") * 255, lambda a: a * 1.0]
)
def test_a_threshold_that_is_cast_back_gets_a_word(opened, tmp_path, cast):
    water = cast(opened(lake("uint8"))[0] < 50)
    for use in (bm.dilation, lambda image: written(image, tmp_path)):
        with pytest.warns(UserWarning, match="threshold.*nodata=None"):
            use(water)
    assert np.count_nonzero(bm.dilation(water, 3, nodata=None)) == 36 + 9
    assert np.count_nonzero(bm.dilation(water.drop_attrs(deep=False), 3)) == 36 + 9


def test_casting_masking_and_multiplying_keep_nodata_without_a_word(opened, tmp_path):
    scene = opened()
    changed = [scene.astype("float32"), scene.where(scene > 9), scene.where(scene > 9, 0)]
    for image in changed + ([scene / 10000] if scene.chunks else []):
        assert written(bm.dilation(image).fillna(0), tmp_path)[3] == 0


@pytest.mark.parametrize("nodata", [0, None])
def test_an_index_loses_the_scale_with_one_warning(opened, tmp_path, nodata):
    scene = opened(scales=(0.5,) * 3, nodata=nodata).astype("float32")
    index = (scene[2] - scene[1]) / (scene[2] + scene[1])
    for image in (index, index.to_dataset(name="ndvi")):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as seen:
            _, scales, offsets, _ = written(bm.dilation(bm.erosion(image)), tmp_path)
        (message,) = (str(each.message) for each in seen if each.category is UserWarning)
        assert (scales, offsets) == ((1,), (0,)) and "band_scale=0.5" in message
        assert ("nodata=None" in message) == (nodata == 0)
    stated = scene.assign_coords(band_scale=0.25, band_offset=3)
    assert written(stated, tmp_path)[1:3] == ((0.25,) * 3, (3,) * 3)


def test_what_a_reader_masked_keeps_its_scale_until_it_is_computed_with(tmp_path):
    def edit(file):
        file.scales = (0.5,)

    path = write_raster(tmp_path / "in.tif", pixels((1, 6, 6)), nodata=0, edit=edit)
    bm.write(bm.read(path), tmp_path / "in.zarr")
    stored = xr.open_zarr(tmp_path / "in.zarr")["band_data"]
    for image in (rioxarray.open_rasterio(path, masked=True), stored):
        assert written(image, tmp_path)[1] == (0.5,)
        with pytest.warns(UserWarning, match="scale and offset are dropped"):
            assert written(image * 0.5, tmp_path)[1] == (1,)


def test_the_attributes_of_a_scene_are_plain_json(tmp_path):
    for dtype in ("uint16", "float32"):
        scene = bm.read(write_raster(tmp_path / f"{dtype}.tif", pixels((1, 4, 4), dtype), nodata=7))
        assert json.loads(json.dumps(scene.attrs))["_FillValue"] == 7
        scene.to_netcdf(tmp_path / f"{dtype}.nc")
        assert bm.read(tmp_path / f"{dtype}.nc").rio.nodata == 7


def test_floats_that_were_made_by_hand_keep_their_scale(tmp_path):
    image = labelled(np.ones((1, 4, 4)), scale_factor=0.5)
    assert written(image.rio.write_crs(32633), tmp_path)[1] == (0.5,)


def test_a_picked_band_keeps_its_own_name_and_scale(opened, tmp_path):
    scene = opened(scales=(2, 3, 4))
    for band in (scene[2], scene.isel(band=[2]), scene.sel(band=scene.band.values[2])):
        assert written(band, tmp_path)[:3] == (("nir",), (4,), (-0.2,))
        assert written(bm.dilation(band), tmp_path)[:3] == (("nir",), (4,), (-0.2,))
        assert written(bm.gradient(band), tmp_path)[:3] == (("nir",), (4,), (0,))
    if "scales" in scene.attrs:
        with pytest.warns(UserWarning, match="drop=True"):
            assert written(scene.isel(band=2, drop=True), tmp_path)[:2] == ((None,), (1,))


def test_an_array_that_lost_its_bands_to_a_mask_names_the_remedy(tmp_path):
    scene = bm.demo_scene(16)
    mask = bm.read_mask(scene[0] > scene[0].median())
    uses = (bm.median, bm.fit_order, bm.median_composite, bm.read_mask)
    for use in (*uses, lambda a: bm.write(a, tmp_path / "a.tif"), lambda a: bm.plot.changes(a, a)):
        with pytest.raises(bm.InputError, match="squeeze"):
            use(scene.where(~mask), *["pca"] * (use is bm.fit_order))
    assert scene.where(~mask.squeeze("band", drop=True)).shape == scene.shape


def test_a_valid_range_is_not_applied_to_computed_values(tmp_path):
    values = np.array([[250, 280, 400]], "float32")
    attrs = {"valid_range": np.array([200, 350], "float32")}
    xr.DataArray(values, dims=("y", "x"), name="t", attrs=attrs).to_netcdf(tmp_path / "a.nc")
    kelvin = xr.load_dataarray(tmp_path / "a.nc")
    assert bm.dilation(kelvin).values.tolist() == [[280, 280, 400]]
    assert bm.dilation(bm.read(tmp_path / "a.nc") - 273).values.tolist() == [[[7, 7, 127]]]
    with pytest.warns(UserWarning, match="valid range is ignored"):
        assert bm.dilation(kelvin - 273).values.tolist() == [[7, 127, 127]]


@pytest.mark.parametrize(
    "names", ["B04 B08", "B4 B8 B8A", "SR_B4 SR_B5 SR_B6", "Red NIR", "red nir08"]
)
def test_common_names_work_wherever_a_band_is_named(tmp_path, names):
    def edit(file):
        file.descriptions = names.split()

    values = pixels((len(names.split()), 8, 8))
    scene = bm.read(write_raster(tmp_path / "a.tif", values, edit=edit), bands=["nir", "red"])
    assert scene.band.values.tolist() == names.split()[1::-1]
    for output in ("b.tif", "b.zarr"):
        bm.write(scene, tmp_path / output)
    opened = [bm.read(tmp_path / output) for output in ("b.tif", "b.zarr")]
    for image in (scene, *opened):
        for named, numbered in (("ndvi", "ndvi:0/1"), ("bitmix:priority=red", "bitmix:priority=1")):
            expected = bm.erosion(values[1::-1], order=numbered)
            np.testing.assert_array_equal(bm.erosion(image, order=named), expected)


def test_names_of_other_sensors_are_not_taken_for_sentinel_2s():
    for names in (["B4", "B8"], ["B04", "B08", "B13"], ["SR_B4", "SR_B5"]):
        image = xr.DataArray(pixels((len(names), 4, 4)), {"band": names}, ("band", "y", "x"))
        with pytest.raises(bm.InputError, match="needs band 'nir'"):
            bm.erosion(image, order="ndvi")


@pytest.mark.parametrize("dtype", ["int16", "uint16"])
def test_an_index_in_integers_loses_the_scale(opened, tmp_path, dtype):
    scene = opened(scales=(0.5,) * 3)
    index = (scene[2] / (scene[1] + 1.0) * 100).astype(dtype)
    if dtype == "int16" or scene.chunks:
        with pytest.warns(UserWarning, match="scale and offset are dropped"):
            assert written(index, tmp_path)[1:3] == ((1,), (0,))
    assert written(scene + 1, tmp_path)[1] == (0.5,) * 3


def test_the_remedy_in_the_warning_restores_each_bands_scale(opened, tmp_path):
    scene = opened(scales=(1 / 3, 3, 1)).astype("float32")
    with pytest.warns(UserWarning, match="dropped") as seen:
        bm.dilation(scene)
    remedy = str(seen.pop(UserWarning).message).partition("as in ")[2].removesuffix(".")
    scales, offsets = written(eval(f"scene{remedy}"), tmp_path)[1:3]
    assert (scales, offsets) == (pytest.approx((1 / 3, 3, 1), 1e-15), (-0.2, -0.2, 0))


def test_thresholds_with_a_third_value_get_a_word(opened):
    band = opened(lake("uint16"))[0].copy()
    water, land = (band < 50).astype("uint8"), (band > 50).astype("uint8")
    for classes in (water.where(band.x > band.x[0], 255), water + 2 * land * (band.x > band.x[0])):
        with pytest.warns(UserWarning, match="nodata=None"):
            bm.dilation(classes.assign_attrs(band.attrs))


def test_a_threshold_loses_the_legend_of_its_class_map(tmp_path):
    names = {0: "land", 1: "water", 2: "forest"}
    classes = labelled(pixels((1, 6, 6), "uint8") % 3, class_names=names)
    assert "class_names" not in bm.dilation(classes == 2).attrs
    bm.write(classes, tmp_path / "a.tif")
    forest = (bm.read(tmp_path / "a.tif") == 2).astype("uint8")
    with pytest.warns(UserWarning, match="class names that were read are dropped"):
        assert "class_names" not in bm.dilation(forest).attrs
    stated = forest.assign_attrs(class_names={1: "forest"})
    assert bm.dilation(stated).attrs["class_names"] == {1: "forest"}


def test_xr_where_takes_the_crs_and_the_scale_with_a_word(tmp_path):
    scene = bm.demo_scene(16)
    flags = xr.where(scene[0].chunk() > 1000, 1, 0).astype("uint16").assign_coords(band_scale=0.5)
    with pytest.warns(UserWarning, match="lost its attributes|are dropped") as seen:
        assert written(flags, tmp_path)[1] == (1,)
    assert "xr.where" in " ".join(str(each.message) for each in seen)


def test_bands_that_became_variables_keep_their_nodata_and_scale(opened, tmp_path):
    values = lake("uint16")
    values[:, 3, 3] = 0
    scene = opened(values, scales=(2, 3, 4))
    split = scene.to_dataset("band")
    assert written(bm.erosion(split), tmp_path)[1:] == ((2, 3, 4), (-0.2,) * 3, 0)
    np.testing.assert_array_equal(bm.erosion(split).to_dataarray(), bm.erosion(scene))
    assert written(bm.erosion(split, nodata=None), tmp_path)[3] is None
    assert written(split > 50, tmp_path)[1:] == ((1,) * 3, (0,) * 3, None)
    assert written(bm.gradient(split), tmp_path)[1:3] == ((2, 3, 4), (0,) * 3)
    fewer = split.drop_vars(next(iter(split))).rename(dict(zip(list(split)[1:], "ab", strict=True)))
    with pytest.warns(UserWarning, match="before to_dataset"):
        assert written(fewer, tmp_path)[1] == (1, 1)


@pytest.mark.parametrize("chunks", [None, {}])
def test_arithmetic_in_place_is_noticed(tmp_path, chunks):
    values = 280 + np.arange(48, dtype="float32").reshape(6, 8)
    attrs = {"valid_range": np.array([200, 350], "float32")}
    xr.DataArray(values, dims=("y", "x"), name="t", attrs=attrs).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc", chunks=chunks) as kelvin:
        kelvin -= 273
        with pytest.warns(UserWarning, match="valid range is ignored"):
            np.testing.assert_array_equal(bm.erosion(kelvin), bm.erosion(values - 273))

    def edit(file):
        file.scales = (1e-4,)

    path = write_raster(tmp_path / "in.tif", pixels((1, 6, 6)), nodata=0, edit=edit)
    reflectance = rioxarray.open_rasterio(path, masked=True, chunks=chunks)
    reflectance *= 1e-4
    with pytest.warns(UserWarning, match="scale and offset are dropped"):
        assert written(reflectance, tmp_path)[1] == (1,)


@pytest.mark.parametrize("opened", ["read"], indirect=True)
def test_a_stale_scale_stays_stale_in_a_file_that_xarray_wrote(opened, tmp_path):
    (opened(scales=(0.5,) * 3) * 0.5).to_netcdf(tmp_path / "a.nc")
    for door in (bm.read, lambda path: xr.load_dataarray(path, decode_coords="all")):
        with pytest.warns(UserWarning, match="scale and offset are dropped"):
            assert written(door(tmp_path / "a.nc"), tmp_path)[1] == (1,) * 3
