import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
from numpy.testing import assert_array_equal
from rasterio.enums import MaskFlags
from rio_cogeo.cogeo import cog_validate

import bandmorph as bm
from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.output import recorded, tiff
from tests.io.output.writing import CRS, RECORD, TRANSFORM, noise, pixels_of, raster, write

TYPES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
TYPES += ["bool", "float16", "float32", "float64"]


def assert_valid_cog(path):
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    # The header promises framed blocks with no gaps, in row order, smallest level first.
    content = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        blocks = sorted(
            (page.imagewidth, number, page.is_mask, offset, size)
            for page in file.pages
            for number, (offset, size) in enumerate(
                zip(page.dataoffsets, page.databytecounts, strict=True)
            )
        )
    end = blocks[0][3] - 4
    for *_, offset, size in blocks:
        assert offset == end + 4
        assert int.from_bytes(content[end:offset], "little") == size
        end = offset + size + 4
        assert content[end - 4 : end] == content[end - 8 : end - 4]
    assert end == len(content)


def assert_levels(path, image, count):
    for level in range(count + 1):
        with rasterio.open(path, **({"overview_level": level - 1} if level else {})) as file:
            expected = image[:, :: 2**level, :: 2**level]
            assert_array_equal(file.read(), expected)
            assert_array_equal(file.dataset_mask() == 255, expected.valid)
            assert len(file.overviews(1)) == count - level


@pytest.mark.parametrize(
    ("size", "tile", "overviews"),
    [
        ((700, 1101), (80, 208), 3),  # blocks of 16, and pieces that straddle them
        ((700, 1101), (256, 256), 3),
        ((700, 1101), (512, 1024), 3),
        ((700, 1101), (192, 1101), 3),  # strips
        ((700, 1101), (700, 1101), 3),
        ((513, 1025), (512, 512), 3),  # a last tile of one pixel
        ((3, 2049), (3, 768), 4),
        ((256, 256), (64, 64), 0),
        ((1, 1), (16, 16), 0),
    ],
)
def test_any_tiling_gives_a_valid_cog_with_nearest_overviews(tmp_path, size, tile, overviews):
    image = raster((2, *size), "uint8", valid=(("y", "x"), noise(size, bool)))
    path = write(image, tmp_path / "out.tif", tile)
    assert_valid_cog(path)
    assert_levels(path, image, overviews)


def test_bigtiff_is_used_only_past_the_limit(tmp_path, monkeypatch):
    image = raster((2, 300, 600), valid=(("y", "x"), noise((300, 600), bool)))
    small = write(image, tmp_path / "small.tif", (256, 256))
    assert small.read_bytes()[:4] == b"II*\0"
    monkeypatch.setattr(tiff, "CLASSIC_LIMIT", small.stat().st_size)
    big = write(image, tmp_path / "big.tif", (256, 256))
    assert big.read_bytes()[:4] == b"II+\0"
    assert_valid_cog(big)
    assert_levels(big, image, 2)


@pytest.mark.parametrize("compress", ["deflate", "ZSTD", "lzw", "none"])
def test_codecs(tmp_path, compress):
    image = raster((4, 300, 270), "int16", valid=(("y", "x"), noise((300, 270), bool)))
    path = write(image, tmp_path / "OUT.TIFF", (256, 256), compress=compress)
    assert_levels(path, image, 1)
    with rasterio.open(path) as file:
        assert file.profile.get("compress", "none") == compress.lower()


@pytest.mark.parametrize("dtype", TYPES)
def test_every_type_comes_back(tmp_path, dtype):
    image = raster(dtype=dtype)
    path = write(image, tmp_path / "out.tif")
    assert_array_equal(pixels_of(path), image)
    assert_array_equal(bm.read(path).values, image.values, strict=True)


def test_big_endian_pixels(tmp_path):
    image = raster()
    swapped = image.copy(data=image.values.astype(">u2"))
    assert_array_equal(pixels_of(write(swapped, tmp_path / "out.tif")), image)


def test_gdal_and_rioxarray_find_the_metadata(tmp_path):
    image = raster(
        attrs={"nodata": 7, "sensor": "MSI"},
        band=["red", "near infrared", "é<&>"],
        band_scale=("band", [2.75e-5, 1.0, 0.1]),
        band_offset=("band", [-0.2, 0.0, 1000.0]),
        band_units=("band", ["m", "", "K"]),
    )
    path = write(image, tmp_path / "out.tif")
    with rasterio.open(path) as file:
        assert (file.crs, file.transform, file.nodata) == (CRS, TRANSFORM, 7)
        assert file.descriptions == ("red", "near infrared", "é<&>")
        assert (file.scales, file.offsets) == ((2.75e-5, 1.0, 0.1), (-0.2, 0.0, 1000.0))
        assert file.units == ("m", None, "K")
        assert file.tags()["sensor"] == "MSI"
        assert json.loads(file.tags()["bandmorph"]) == RECORD
    with rioxarray.open_rasterio(path) as back:
        assert (back.rio.crs, back.rio.transform(), back.rio.nodata) == (CRS, TRANSFORM, 7)
        assert_array_equal(back, image)
    assert recorded(path) == RECORD
    assert [entry.name for entry in tmp_path.iterdir()] == ["out.tif"]


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [
        ("uint8", 0),
        ("int64", -(2**63)),
        ("float32", float("nan")),
        ("float32", float("-inf")),
        ("float32", float(np.finfo("float32").min)),
        ("uint64", 2**64 - 1),
    ],
)
def test_gdal_masks_exactly_the_nodata_pixels(tmp_path, dtype, nodata):
    image = raster((1, 2, 2), dtype, attrs={"nodata": nodata})
    near = 1 if dtype == "float32" else nodata ^ 1
    image.values[0] = np.array([[nodata, near], [near, near]], dtype)
    with rasterio.open(write(image, tmp_path / "out.tif")) as file:
        assert file.read_masks(1).tolist() == [[0, 255], [255, 255]]


def test_nodata_that_differs_by_band(tmp_path):
    path = write(metadata.with_nodata(raster(), [0, None, 9]), tmp_path / "out.tif")
    assert metadata.nodata_of(bm.read(path)) == (0, None, 9)
    with rasterio.open(path) as file:
        assert file.nodata is None


@pytest.mark.parametrize("colors", [None, ["red", "green", "blue", "undefined"]])
def test_a_fourth_band_is_not_taken_for_alpha(tmp_path, colors):
    coords = {"band_color": ("band", colors)} if colors else {}
    with rasterio.open(write(raster((4, 20, 20), "uint8", **coords), tmp_path / "o.tif")) as file:
        assert [c.name for c in file.colorinterp] == (colors or ["gray", *["undefined"] * 3])
        assert file.mask_flag_enums[0] == [MaskFlags.all_valid]


@pytest.mark.parametrize(
    ("bands", "dtype", "alpha_dtype"),
    [(1, "uint8", "uint8"), (3, "int16", "uint8"), (5, "uint16", "uint16"), (1, "uint8", "uint16")],
)
def test_alpha_is_copied_and_tagged(tmp_path, bands, dtype, alpha_dtype):
    alpha = noise((40, 50), alpha_dtype, seed=1)
    image = raster((bands, 40, 50), dtype, alpha=(("y", "x"), alpha))
    with rasterio.open(write(image, tmp_path / "out.tif")) as file:
        assert [color.name == "alpha" for color in file.colorinterp] == [False] * bands + [True]
        assert_array_equal(file.read(), [*image.values, alpha])


def test_odd_bit_depths_are_packed_and_never_clipped(tmp_path):
    image = raster(attrs={"nbits": 11})
    with pytest.raises(InputError, match="does not fit the 11 bits"):
        write(image, tmp_path / "out.tif")
    image.values[:] >>= 5
    with rasterio.open(write(image, tmp_path / "out.tif")) as file:
        assert file.tags(1, ns="IMAGE_STRUCTURE")["NBITS"] == "11"
        assert_array_equal(file.read(), image)


def test_a_crs_that_geotiff_lacks_goes_into_a_sidecar(tmp_path):
    crs = rasterio.CRS.from_proj4("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229")
    image = raster()
    image.spatial_ref.attrs["crs_wkt"] = crs.to_wkt(version="WKT2_2019")
    with rasterio.open(write(image, tmp_path / "out.tif")) as file:
        assert file.crs == crs
    assert (tmp_path / "out.tif.aux.xml").exists()


def test_one_date_fits_and_several_do_not(tmp_path):
    image = raster((2, 3, 20, 20), time=np.array(["2024-05-01", "2024-06-01"], "datetime64[ns]"))
    with pytest.raises(InputError, match=r"'time', of length 2.*\.zarr"):
        write(image, tmp_path / "out.tif")
    with rasterio.open(write(image[1:], tmp_path / "out.tif")) as file:
        assert_array_equal(file.read(), image[1])
        assert file.tags()["time"].startswith("2024-06-01")


def test_uneven_coordinates_are_refused_rather_than_lost(tmp_path):
    with pytest.raises(InputError, match=r"not evenly spaced.*\.zarr"):
        write(raster().isel(x=[0, 1, 5, 20]), tmp_path / "out.tif")


@pytest.mark.slow
def test_writing_a_geotiff_does_not_import_zarr(tmp_path, pytestconfig):
    code = (
        "import sys; from tests.io.output.writing import raster, write\n"
        "write(raster(), sys.argv[1]); sys.exit('zarr' in sys.modules)"
    )
    command = [sys.executable, "-c", code, tmp_path / "out.tif"]
    subprocess.run(command, cwd=pytestconfig.rootpath, check=True)
