import json

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_array_equal

import bandmorph as bm
from bandmorph.io import metadata
from bandmorph.io.output import recorded, zarr_store
from tests.io.output.test_cog import TYPES
from tests.io.output.writing import CRS, RECORD, TRANSFORM, noise, pixels_of, raster, write


def described():
    return raster(
        attrs={"nodata": 7, "sensor": "MSI"},
        band=["red", "near infrared", "é"],
        band_scale=("band", [2.75e-5, 1.0, 0.1]),
        band_offset=("band", [-0.2, 0.0, 1000.0]),
    )


@pytest.mark.parametrize("tile", [(16, 16), (48, 80), (32, 131), (75, 131), (512, 512)])
def test_any_tiling(tmp_path, tile, monkeypatch):
    monkeypatch.setattr(zarr_store, "CHUNK_BYTES", 4000)  # so that bands are split too
    image = raster((5, 75, 131))
    assert_array_equal(pixels_of(write(image, tmp_path / "out.zarr", tile)), image)


@pytest.mark.parametrize("dtype", TYPES)
def test_every_type_comes_back(tmp_path, dtype):
    image = raster(dtype=dtype)
    path = write(image, tmp_path / "out.zarr")
    assert_array_equal(pixels_of(path), image.values, strict=True)
    assert_array_equal(bm.read(path).values, image.values, strict=True)


@pytest.mark.parametrize("compress", ["lz4", "zstd", "deflate", "none"])
def test_gdal_opens_it(tmp_path, compress):
    image = described()
    with rasterio.open(write(image, tmp_path / "out.zarr", compress=compress)) as file:
        assert (file.crs, file.transform, file.nodata) == (CRS, TRANSFORM, 7)
        assert_array_equal(file.read(), image)


def test_xarray_and_rioxarray_open_it(tmp_path):
    image = described()
    image.values[0, 0, 0] = 7
    path = write(image, tmp_path / "out.zarr")
    masked = xr.open_zarr(path).band_data
    assert_array_equal(masked, image.where(image != 7))
    for name in ("band", "y", "x", "band_scale", "band_offset"):
        assert_array_equal(masked[name], image[name])
    raw = xr.open_zarr(path, mask_and_scale=False, consolidated=False).band_data
    assert (raw.rio.crs, raw.rio.transform(), raw.rio.nodata) == (CRS, TRANSFORM, 7)
    assert raw.attrs["sensor"] == "MSI"
    assert json.loads(raw.attrs["bandmorph"]) == recorded(path) == RECORD


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [("uint8", None), ("uint8", 0), ("uint64", 2**64 - 1), ("float32", np.nan), ("f8", -np.inf)],
)
def test_nodata(tmp_path, dtype, nodata):
    path = write(metadata.with_nodata(raster(dtype=dtype), nodata), tmp_path / "out.zarr")
    np.testing.assert_equal(metadata.nodata_of(bm.read(path)), (nodata,) * 3)
    np.testing.assert_equal(
        xr.open_zarr(path, mask_and_scale=False).band_data.attrs.get("_FillValue"), nodata
    )
    json.loads((path / ".zmetadata").read_text(), parse_constant=pytest.fail)  # strict JSON


def test_nodata_that_differs_by_band(tmp_path):
    path = write(metadata.with_nodata(raster(), [0, None, 9]), tmp_path / "out.zarr")
    assert metadata.nodata_of(bm.read(path)) == (0, None, 9)


def test_dates_with_a_mask_each_and_one_alpha(tmp_path):
    image = raster(
        (3, 2, 40, 50),
        time=np.array(["2024-05-01", "2024-06-01T10:30", "2025-01-01"], "datetime64[ns]"),
        platform=("time", ["S2A", "S2B", "S2A"]),
        valid=(("time", "y", "x"), noise((3, 40, 50), bool)),
        alpha=(("y", "x"), noise((40, 50), "uint8")),
    )
    path = write(image, tmp_path / "out.zarr")
    for back in (xr.open_zarr(path).band_data, bm.read(path)):
        assert back.dims == image.dims
        assert_array_equal(back.values, image.values, strict=True)
        for name in ("time", "valid", "alpha"):
            assert_array_equal(back[name].values, image[name].values, strict=True)
        assert back.platform.values.tolist() == ["S2A", "S2B", "S2A"]


def test_attributes_that_json_lacks_are_kept_as_far_as_it_can(tmp_path):
    attrs = {"gain": np.float32(0.5), "range": np.arange(2), "when": np.datetime64("2024-05-01")}
    image = raster(attrs=attrs, notes=("band", np.array([{"a": 1}, None, "x"], object)))
    back = xr.open_zarr(write(image, tmp_path / "out.zarr")).band_data
    assert [back.attrs[name] for name in attrs] == [0.5, [0, 1], "2024-05-01"]
    assert back.notes.values.tolist() == ["{'a': 1}", "None", "x"]


def test_uneven_coordinates_are_kept(tmp_path):
    image = raster().isel(x=[0, 1, 5, 20])
    assert_array_equal(xr.open_zarr(write(image, tmp_path / "out.zarr")).x, image.x)


def test_the_first_format_still_reads(pytestconfig):
    back = bm.read(pytestconfig.rootpath / "tests/samples/output-v1.zarr")
    assert back.values.tolist() == np.arange(24).reshape(2, 3, 4).tolist()
    assert (metadata.crs_of(back), metadata.transform_of(back)) == (CRS, TRANSFORM)
    assert (metadata.band_names(back), metadata.nodata_of(back)) == (("red", "nir"), (0, 0))
    assert metadata.scales_of(back) == (0.5, 2.0)
    assert back.valid.values.tolist() == (np.arange(12).reshape(3, 4) != 5).tolist()
