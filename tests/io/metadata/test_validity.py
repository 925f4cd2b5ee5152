"""Missing values that one reader passes on in another form than the rest."""

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import bandmorph as bm

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)


def invalid_in_output(image, tmp_path):
    bm.write(image, tmp_path / "out.tif", overwrite=True, masked_as_nodata=True)
    with rasterio.open(tmp_path / "out.tif") as file:
        return np.count_nonzero(file.read_masks(1) == 0)


@pytest.mark.parametrize(
    ("dtype", "invalid", "attrs"),
    [
        ("f4", [-5, -7], {"valid_min": np.float32(0)}),
        ("i2", [101], {"valid_max": np.int16(100)}),
        ("i2", [-5, 101], {"valid_range": np.int16([0, 100]), "scale_factor": 0.01}),
        ("i4", [-(2**31) + 1], {"scale_factor": np.float32(0.01)}),
    ],
)
def test_every_reader_of_netcdf_gives_the_same_mask(tmp_path, dtype, invalid, attrs):
    values = np.full((4, 6), 50, dtype)
    values[0, : len(invalid)] = invalid
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for name, size in zip("yx", values.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", dtype, ("y", "x"))
        variable[:] = values
        variable.setncatts(attrs)
    for door in (bm.read, xr.load_dataarray, rioxarray.open_rasterio):
        assert invalid_in_output(door(path), tmp_path) == len(invalid)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_stores_fill_value_counts_beside_a_missing_value(tmp_path, zarr_format):
    attrs = {"_FillValue": np.int16(-9999), "missing_value": np.int16(-1)}
    dataset = xr.Dataset({"v": (("y", "x"), np.int16([[-9999, -1, 7, 8]]), attrs)})
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format, consolidated=False)
    scene = bm.read(tmp_path / "a.zarr")
    assert invalid_in_output(scene, tmp_path) == 2
    assert bm.erosion(scene, 5).values.tolist() == [[[-9999, -1, 7, 7]]]
