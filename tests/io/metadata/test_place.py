"""An output lies where its input did, or a warning says that it does not."""

from contextlib import nullcontext
from types import SimpleNamespace

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
import zarr
from rasterio.transform import Affine

import bandmorph as bm
from tests.io.inputs import TRANSFORM, UTM, labelled, map_coords, pixels, to_zarr

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)


@pytest.fixture
def place(tmp_path):
    def of(image):
        bm.write(bm.dilation(image), tmp_path / "out.tif", overwrite=True)
        with rasterio.open(tmp_path / "out.tif") as file:
            assert not [key for key in file.tags() if key.startswith(("spatial", "proj"))]
            return file.crs, file.transform

    return of


def bare(**attrs):
    return xr.DataArray(pixels((6, 8)), dims=("y", "x"), attrs=attrs)


def test_packed_scan_angles_land_where_gdal_puts_them(tmp_path, place):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, scale, offset in (("y", -1.4e-5, 0.128233), ("x", 1.4e-5, -0.101353)):
            file.createDimension(name, 9)
            axis = file.createVariable(name, "i2", (name,))
            axis[:] = 3000 + np.arange(9)
            axis.scale_factor, axis.add_offset = np.float32(scale), np.float32(offset)
            axis.units, axis.standard_name = "rad", f"projection_{name}_coordinate"
        view = pyproj.CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80").to_cf()
        file.createVariable("view", "i4").setncatts({k: view[k] for k in view if k != "crs_wkt"})
        data = file.createVariable("v", "u2", ("y", "x"))
        data[:], data.grid_mapping = pixels((9, 9)), "view"
    with rasterio.open(tmp_path / "a.nc") as file:
        by_gdal = rioxarray.open_rasterio(tmp_path / "a.nc")
        others = (xr.open_dataset(tmp_path / "a.nc"), by_gdal, by_gdal + 1)
        for image in (bm.read(tmp_path / "a.nc"), *others):
            assert place(image)[1].almost_equals(file.transform, 1e-3)


@pytest.mark.parametrize(
    ("crs", "units", "size"),
    [(UTM, "US_survey_feet", 1200 / 3937), (UTM, "0.5 KM", 500), ("EPSG:2263", "m", 3937 / 1200)],
)
def test_coordinates_are_put_into_the_units_of_the_crs(place, crs, units, size):
    image = labelled(pixels((6, 8)), ("y", "x"), crs=crs)
    image.x.attrs = image.y.attrs = {"units": units}
    assert place(image)[1].almost_equals(Affine.scale(size) @ TRANSFORM, 1e-5)


@pytest.mark.parametrize(
    "attrs",
    [
        {"proj:code": UTM, "spatial:transform": TRANSFORM[:6]},
        {"proj:wkt2": pyproj.CRS(UTM).to_wkt(), "spatial:bbox": [500000, 3999940, 500080, 4000000]},
        {
            "proj:projjson": pyproj.CRS(UTM).to_json_dict(),
            "spatial:transform": [10, 0, 500005, 0, -10, 3999995],
            "spatial:registration": "node",
        },
    ],
)
@pytest.mark.parametrize("holder", ["array", "group", "pyramid"])
def test_geozarr(tmp_path, place, attrs, holder):
    attrs = attrs | {"spatial:dimensions": ["j", "i"], "spatial:shape": [6, 8]}
    root = zarr.open_group(tmp_path / "a.zarr", mode="w")
    level = root.create_group("0")
    array = level.create_array("v", data=pixels((6, 8, 2)), dimension_names=["j", "i", "k"])
    if holder == "pyramid":
        own = {
            key: attrs.pop(key) for key in ("spatial:transform", "spatial:shape") if key in attrs
        }
        attrs["multiscales"] = {"layout": [{"asset": "0", **own}]}
    {"array": array, "group": level, "pyramid": root}[holder].attrs.update(attrs)
    assert place(bm.read(tmp_path / "a.zarr/0")) == (UTM, TRANSFORM)
    crop = bm.read(tmp_path / "a.zarr")[:, 1:, 2:]
    assert place(crop) == (UTM, TRANSFORM @ Affine.translation(2, 1))
    bm.write(crop, tmp_path / "b.zarr")
    assert "spatial:" not in (tmp_path / "b.zarr/.zmetadata").read_text()
    if holder != "pyramid":
        opened = xr.open_zarr(tmp_path / "a.zarr", group="0", consolidated=False)
        assert place(opened) == (UTM, TRANSFORM)
        with pytest.warns(UserWarning, match="was cut"):
            assert place(opened.isel(j=slice(2, None)))[1].is_identity


def test_satpy(place, tmp_path):
    image = bare().assign_coords(crs=pyproj.CRS(UTM), **map_coords(6, 8))
    assert place(image) == (UTM, TRANSFORM)
    bm.write(image, tmp_path / "a.zarr")
    assert bm.read(tmp_path / "a.zarr").rio.crs == UTM
    extent = (500000, 3999940, 500080, 4000000)
    area = SimpleNamespace(crs=pyproj.CRS(UTM), area_extent=extent, shape=(6, 8))
    assert place(bare(area=area)) == (UTM, TRANSFORM)


def test_a_datasets_crs_against_its_variables(tmp_path, place):
    plain = bare().assign_coords(map_coords(6, 8))
    own = plain.assign_attrs({"proj:code": UTM})
    assert place(xr.Dataset({"a": plain}, attrs={"crs": UTM}))[0] == UTM
    assert place(xr.Dataset({"a": plain, "b": own}))[0] == UTM
    contradicted = xr.Dataset({"a": own}, attrs={"crs": "EPSG:4326"})
    mixed = xr.Dataset({"a": own, "b": plain.assign_attrs(crs="EPSG:32634")})
    for number, door in enumerate((lambda data, _: data, lambda *a: bm.read(to_zarr(*a)))):
        with pytest.warns(UserWarning, match="EPSG:4326, and its variables EPSG:32633"):
            assert place(door(contradicted, tmp_path / f"a{number}.zarr"))[0] == UTM
        with pytest.raises(bm.InputError, match=r"a: .* in EPSG:32633; b: .* in EPSG:32634"):
            place(door(mixed, tmp_path / f"b{number}.zarr"))


@pytest.mark.parametrize("shift", [0, 5], ids=["corners", "centres"])
@pytest.mark.parametrize("factor", [1, 2, 3, 4])
def test_a_coarsened_stackstac_array(place, shift, factor):
    steps = shift + 10.0 * np.arange(12)
    attrs = {"spec": "spec", "crs": UTM, "transform": TRANSFORM}
    image = xr.DataArray(pixels((12, 12)), {"y": 4e6 - steps, "x": 5e5 + steps}, attrs=attrs)
    coarse = image.coarsen(x=factor, y=factor).max(keep_attrs=True)
    with nullcontext() if factor % 2 else pytest.warns(UserWarning, match="half an old pixel"):
        assert place(coarse)[1] == TRANSFORM @ Affine.scale(factor)
    if not shift:
        centred = Affine.translation(*[(1 - factor) / 2] * 2)
        assert place(image[::factor, ::factor])[1] == TRANSFORM @ centred @ Affine.scale(factor)


def test_a_swath_keeps_its_place_in_zarr_and_says_that_a_geotiff_cannot(tmp_path, place):
    latitudes = 50 + np.add.outer(np.arange(6), np.arange(8)) / 100
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"a": 6, "b": 8, "k": 3}.items():
            file.createDimension(name, size)
        for name, units in (("north", "degrees_north"), ("east", "degree_E")):
            plane = file.createVariable(f"navigation/{name}", "i4", ("a", "b"))
            plane.units, plane.scale_factor = units, 1e-4
            plane[:] = latitudes
        file.createVariable("data/v", "u2", ("a", "b", "k"))[:] = pixels((6, 8, 3))
    swath = bm.read(tmp_path / "a.nc", variable="data/v")
    np.testing.assert_array_equal(swath, pixels((6, 8, 3)).transpose(2, 0, 1))
    bm.write(bm.dilation(swath), tmp_path / "a.zarr")
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "a.zarr")["north"], latitudes)
    with pytest.warns(UserWarning, match="no place on Earth.*zarr"):
        place(swath)


def test_latitude_and_longitude_along_the_axes(place):
    image = bare().assign_coords(lat=("y", 50.5 - np.arange(6)), lon=("x", 10.5 + np.arange(8)))
    assert place(image) == ("EPSG:4326", Affine(1, 0, 10, 0, -1, 51))


@pytest.mark.parametrize(
    ("attrs", "units", "message"),
    [
        ({"grid_mapping": "lambert"}, "m", "decode_coords"),
        ({"crs": "the usual one"}, "m", "not understood"),
        ({"crs": UTM}, "furlong", "no unit of their CRS"),
    ],
)
def test_no_place_is_lost_in_silence(tmp_path, place, attrs, units, message):
    image = bare(**attrs).assign_coords(map_coords(6, 8)).rename("v")
    image.x.attrs = {"units": units}
    with pytest.warns(UserWarning, match=message):
        place(image)
    with pytest.warns(UserWarning, match=message):
        bm.read(to_zarr(image.to_dataset(), tmp_path / "a.zarr"))


def test_a_stackstac_array_on_a_finer_grid(place):
    steps = 5.0 * np.arange(12)
    attrs = {"spec": "spec", "crs": UTM, "transform": TRANSFORM}
    image = xr.DataArray(pixels((12, 12)), {"y": 4e6 - steps, "x": 5e5 + steps}, attrs=attrs)
    with pytest.warns(UserWarning, match="half an old pixel"):
        assert place(image)[1] @ (0.5, 0.5) == TRANSFORM @ (0.5, 0.5)


def test_a_swaths_pixel_numbers_are_not_degrees(tmp_path, place):
    rows, cols = np.mgrid[:6, :8] / 10
    coords = {"y": range(6), "x": range(8), "lat": (("y", "x"), 50 - rows)}
    swath = bare(crs="EPSG:4326").assign_coords(**coords, lon=(("y", "x"), 5 + cols))
    for image in (swath, swath[::2, 1::2]):
        with pytest.warns(UserWarning, match="no place on Earth"):
            assert place(image) == (None, Affine.identity())
    assert place(swath.assign_coords(map_coords(6, 8)).assign_attrs(crs=UTM)) == (UTM, TRANSFORM)


def test_a_crop_that_no_coordinate_tells_of_gets_a_word(tmp_path, place, data):
    keys = {"spatial:transform": TRANSFORM[:6], "spatial:bbox": [500000, 3999940, 500080, 4000000]}
    assert place(bare(**keys))[1] == TRANSFORM
    with pytest.warns(UserWarning, match="was cut since its transform"):
        assert place(bare(**keys)[2:])[1].is_identity
    controlled = rioxarray.open_rasterio(data / "formats/gcps.tif")
    place(controlled)
    for image in (*(bare(**{key: keys[key]})[2:] for key in keys), controlled[:, 20:]):
        with pytest.warns(UserWarning, match="if it was cut"):
            place(image)
    stored = to_zarr(
        bare(**{"spatial:transform": TRANSFORM[:6]}).to_dataset(name="v"), tmp_path / "a.zarr"
    )
    assert place(bm.read(stored))[1] == TRANSFORM


def test_a_node_has_the_crs_of_the_groups_above(place):
    node = bare().assign_coords(map_coords(6, 8)).to_dataset(name="v")
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"proj:code": UTM}), "a/b": node})
    assert place(tree["a/b"]) == place(tree["a/b"].morph.erosion()) == (UTM, TRANSFORM)
