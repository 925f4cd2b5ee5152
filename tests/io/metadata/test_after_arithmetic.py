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
