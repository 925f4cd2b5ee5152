"""Reading Zarr stores and NetCDF files."""

import itertools
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr
from rasterio.transform import Affine

from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.reading import read
from tests.io.inputs import TRANSFORM, UTM, labelled, pixels, to_zarr, write_raster


@pytest.fixture(params=["zarr2", "zarr3", "netcdf"])
def store(request, tmp_path):
    numbers = itertools.count()

    def save(dataset, group=None):
        path = tmp_path / f"{next(numbers)}.{'NC' if request.param == 'netcdf' else 'zarr'}"
        if request.param == "netcdf":
            dataset.to_netcdf(path, group=group, engine="netcdf4")
            return path
        return to_zarr(dataset, path, group=group, zarr_format=int(request.param[-1]))

    return save


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 1, 0), (1, 3, 0, 2)])
def test_dimensions_of_any_name_and_order(store, order):
    values = pixels((2, 3, 5, 7), "int16")
    coords = {
        "when": np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]"),
        "channel": ["red", "green", "blue"],
        "lat": 50 - 0.5 * np.arange(5),
        "lon": 0.5 * np.arange(7),
    }
    array = xr.DataArray(values, coords, list(coords), attrs={"_FillValue": -9})
    path = store(array.transpose(*np.array(array.dims)[list(order)]).to_dataset(name="a"))
    result = read(path, bands=["blue", "red"], chunks=4)
    assert result.dims == ("when", "band", "y", "x")
    np.testing.assert_array_equal(result, values[:, [2, 0]])
    np.testing.assert_array_equal(result.when, coords["when"])
    assert metadata.nodata_of(result) == (-9, -9)
    assert metadata.crs_of(result) == "EPSG:4326"
    assert metadata.transform_of(result) == Affine(0.5, 0, -0.25, 0, -0.5, 50.25)


def test_variables_stack_with_their_own_metadata(store):
    values = pixels((2, 5, 7), "float32")
    first = labelled(values[0], ("y", "x"), _FillValue=-1.5, scale_factor=0.5)
    second = labelled(values[1], ("y", "x"), _FillValue=-2.5, add_offset=3.0)
    classes = labelled(pixels((5, 7), "uint8"), ("y", "x"))
    path = store(xr.Dataset({"a": first, "b": second, "classes": classes}))
    with pytest.raises(InputError, match=r"a, b: float32.*classes: uint8.*--variable"):
        read(path)
    with pytest.raises(InputError, match=r"no variable 'c'\. Choose from a, b, classes"):
        read(path, variable="c")
    for result in (read(path, variable=["b", "a"]), read(path, bands=["b", "a"])):
        np.testing.assert_array_equal(result, values[::-1])
        assert metadata.band_names(result) == ("b", "a")
        assert metadata.nodata_of(result) == (-2.5, -1.5)
        assert (metadata.scales_of(result), metadata.offsets_of(result)) == ((1, 0.5), (3, 0))
        assert (metadata.crs_of(result), metadata.transform_of(result)) == (UTM, TRANSFORM)


def test_variables_in_groups_are_listed_and_read(store):
    path = store(labelled(pixels((2, 4, 4))).to_dataset(name="a"), group="inner")
    np.testing.assert_array_equal(read(path), pixels((2, 4, 4)))  # the only group with a raster
    other = labelled(pixels((1, 3, 3))).to_dataset(name="b")
    if path.is_dir():
        other.to_zarr(path, group="other", zarr_format=2 if (path / ".zgroup").exists() else 3)
    else:
        other.to_netcdf(path, "a", group="other")
    with pytest.raises(InputError, match="inner/a, other/b with --variable"):
        read(path)
    np.testing.assert_array_equal(read(path, variable="inner/a"), pixels((2, 4, 4)))


def test_booleans_and_masks_come_back(store):
    flags, valid = pixels((1, 4, 5)) > 60, pixels((4, 5), seed=1) > 60
    result = read(
        store(labelled(flags).assign_coords(valid=(("y", "x"), valid)).to_dataset(name="a"))
    )
    assert result.dtype == result.valid.dtype == bool and result.valid.chunks
    np.testing.assert_array_equal(result, flags)
    np.testing.assert_array_equal(result.valid, valid)


def test_a_cf_projection_in_kilometres(store):
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 52.0,
        "longitude_of_projection_origin": 10.0,
        "false_easting": 0.0,
        "false_northing": 0.0,
    }
    coords = {dim: (dim, 2.0 * np.arange(4), {"units": "km"}) for dim in "yx"}
    variables = {
        "a": (("y", "x"), pixels((4, 4)), {"grid_mapping": "laea"}),
        "laea": ((), 0, mapping),
    }
    result = read(store(xr.Dataset(variables, coords)))
    assert metadata.crs_of(result).to_dict()["proj"] == "laea"
    assert metadata.pixel_size_metres(result) == (2000, 2000)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("fill", "nodata"), [(0, None), (-5, -5)])
def test_only_a_fill_value_other_than_zero_is_nodata(tmp_path, zarr_format, fill, nodata):
    array = zarr.create_array(
        tmp_path / "a",
        shape=(4, 4),
        chunks=(2, 2),
        dtype="i2",
        fill_value=fill,
        zarr_format=zarr_format,
    )
    array[:2] = 7
    result = read(tmp_path / "a")
    assert metadata.nodata_of(result) == (nodata,)
    assert result.values[0, :, 0].tolist() == [7, 7, fill, fill]


def test_a_zarr_store_by_its_array_its_zip_or_from_gdal(tmp_path):
    values = pixels((1, 6, 7))
    path = to_zarr(labelled(values).to_dataset(name="a"), tmp_path / "a.zarr", zarr_format=2)
    flat = shutil.make_archive(tmp_path / "flat", "zip", path)
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "a.zarr")
    write_raster(tmp_path / "gdal.zarr", values, driver="Zarr")
    for source in (path / "a", flat, nested, tmp_path / "gdal.zarr"):
        result = read(source)
        np.testing.assert_array_equal(result, values)
        assert (metadata.crs_of(result), metadata.transform_of(result)) == (UTM, TRANSFORM)


def test_numbered_variables_stack_in_their_natural_order(tmp_path):
    names = [f"Band{number}" for number in (1, 2, 10)]
    dataset = xr.Dataset({name: labelled(pixels((3, 3)), ("y", "x")) for name in names})
    assert metadata.band_names(read(to_zarr(dataset, tmp_path / "a.zarr"))) == tuple(names)


def test_a_fill_value_of_zero_from_xarray_is_valid_with_a_warning(tmp_path):
    dataset = labelled(pixels((1, 3, 3)), _FillValue=0).assign_coords(band=[1]).to_dataset(name="a")
    path = to_zarr(dataset, tmp_path / "a.zarr", zarr_format=2)
    with pytest.warns(UserWarning, match="--nodata 0"):
        assert metadata.nodata_of(read(path)) == (None,)
    with warnings.catch_warnings(action="error"):
        assert metadata.nodata_of(read(path, nodata=0)) == (0,)


def test_latitudes_are_no_band_and_a_variable_named_alpha_is_one(store):
    plane = (("row", "col"), pixels((3, 4), "float32"))
    result = read(store(xr.Dataset(dict.fromkeys(("alpha", "entropy", "lat", "lon"), plane))))
    assert metadata.band_names(result) == ("alpha", "entropy")
    np.testing.assert_array_equal(result.lat, plane[1])


def test_a_newer_format_is_refused(tmp_path):
    dataset = labelled(pixels((1, 3, 3))).to_dataset(name="a").assign_attrs(bandmorph_format=2)
    with pytest.raises(InputError, match="Upgrade bandmorph"):
        read(to_zarr(dataset, tmp_path / "a.zarr"))


def test_real_files_equal_what_xarray_reads(data):
    path = data / "formats/climate_two_variables.nc"
    with xr.open_dataset(path, mask_and_scale=False) as expected:
        result = read(path)
        np.testing.assert_array_equal(
            result, expected[["pr", "tas"]].to_dataarray().transpose("time", ...)
        )
        np.testing.assert_array_equal(result.time, expected.time)
    assert metadata.nodata_of(result) == (float(np.float32(1e20)),) * 2

    path = data / "formats/sea_ice_v2.zarr"
    result = read(path)
    np.testing.assert_array_equal(result[:, 0], xr.open_zarr(path, mask_and_scale=False).siconc)
    assert metadata.nodata_of(result) == (-32767,)
    assert metadata.transform_of(result).a == pytest.approx(1 / 12)
