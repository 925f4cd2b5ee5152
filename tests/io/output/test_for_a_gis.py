"""Masks, nodata, statistics and legends, as GDAL's library and programs find them."""

import json
import statistics
from contextlib import nullcontext
from fractions import Fraction

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr

import bandmorph as bm
from bandmorph.cli import main
from tests.io.gdal_programs import gdalinfo, run
from tests.io.inputs import labelled, pixels, write_raster
from tests.io.output.writing import noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHAPE = (2, 40, 300)
CLOUD, COLLAR, HOLE = np.s_[..., :4, :], np.s_[..., -3:], np.s_[0, 20, 20:24]


def case(name):
    """An image, and its valid pixels."""
    values, valid = pixels(SHAPE, "float32" if "NaN" in name else "uint16"), np.ones(SHAPE, bool)
    coords, attrs, clear = {}, {}, np.ones(SHAPE[1:], bool)
    clear[CLOUD] = False
    if "mask" in name or "alpha" in name:
        valid[CLOUD] = False
        plane = "alpha" if "alpha" in name else "valid"
        coords[plane] = ("y", "x"), clear * np.uint16(65535) if plane == "alpha" else clear
    if "nodata" in name:
        values[COLLAR], valid[COLLAR], attrs["nodata"] = 0, False, 0
    if "by band" in name:
        values[1][COLLAR], coords["band_nodata"] = 999, ("band", ["0", "999"])
    if "NaN" in name or "hole" in name:
        values[HOLE], valid[HOLE] = np.nan if "NaN" in name else 0, False
    return labelled(values, **attrs).assign_coords(coords), valid.all(0)


CASES = [
    *("mask", "mask, nodata and a hole", "mask and NaN", "alpha", "alpha and nodata"),
    *("nodata by band", "nodata and NaN"),
]


@pytest.mark.parametrize("name", CASES)
def test_the_mask_covers_every_invalid_pixel_and_a_line_says_what_nodata_misses(tmp_path, name):
    image, valid = case(name)
    with pytest.warns(UserWarning, match="--masked-as-nodata") as seen:
        bm.write(image, tmp_path / "a.tif", chunks=32)
    assert [each.category for each in seen].count(UserWarning) == 1
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read([1, 2]), image)
        np.testing.assert_array_equal(file.read_masks([1, 2]) != 0, [valid] * 2)
        mean = float(file.tags(2)["STATISTICS_MEAN"])
    assert mean == pytest.approx(image.values[1][valid].mean(dtype=float), 1e-12)
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as file:
        np.testing.assert_array_equal(file.read_masks(1) != 0, valid[::2, ::2])
    run("gdal_translate", "-q", "-of", "ENVI", "-b", "mask", tmp_path / "a.tif", tmp_path / "m.img")
    np.testing.assert_array_equal(np.fromfile(tmp_path / "m.img", "uint8") != 0, valid.ravel())


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
@pytest.mark.parametrize("name", CASES)
def test_masked_as_nodata(tmp_path, name, suffix):
    image, valid = case(name)
    bm.write(image, path := tmp_path / f"a{suffix}", chunks=32, masked_as_nodata=True)
    with rasterio.open(path if suffix == ".tif" else f'ZARR:"{path}":/band_data') as file:
        values, nodata = file.read([1, 2]), file.nodata
    assert values.dtype == image.dtype
    np.testing.assert_array_equal(values, np.where(valid, image, nodata))
    assert not (values[:, valid] == nodata).any()


def test_the_mask_follows_the_last_operators_rule(tmp_path):
    image, valid = case("mask, nodata and a hole")
    valid[HOLE[1:]] = True
    with pytest.warns(UserWarning, match="1,188 masked pixels"):
        bm.write(bm.dilation(image, invalid="all"), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.dataset_mask() != 0, valid)


@pytest.mark.parametrize("chunks", [32, 512])
def test_where_nodata_marks_all_there_is_no_mask(tmp_path, chunks):
    values = pixels((2, 300, 600), "float32")
    values[HOLE] = -9999
    bm.write(labelled(values, nodata=-9999), tmp_path / "a.tif", chunks=chunks)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(), values)
        np.testing.assert_array_equal(file.read_masks() != 0, values != -9999)
        assert float(file.tags(2)["STATISTICS_VALID_PERCENT"]) == 100
    with rasterio.open(tmp_path / "a.tif", overview_level=1) as file:
        np.testing.assert_array_equal(file.read(), values[:, ::4, ::4])


@pytest.mark.parametrize(
    ("dtype", "taken", "written", "nodata"),
    [
        ("uint8", [], "uint8", 255),
        ("uint8", [255], "uint8", 0),
        ("uint8", [255, 0], "uint16", 65535),
        ("int16", [-32768], "int16", 32767),
        ("bool", [], "uint8", 255),
    ],
)
def test_a_chosen_nodata_is_no_valid_pixels_value(tmp_path, dtype, taken, written, nodata):
    image, valid = case("mask")
    image = image.astype(dtype)
    image[1, -1, 300 - len(taken) :] = taken
    result = bm.opening_by_reconstruction(image.chunk(), 1)
    with pytest.warns(UserWarning, match="is uint16, since") if taken[1:] else nullcontext():
        bm.write(result, tmp_path / "a.tif", chunks=32, masked_as_nodata=True)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.dtypes[0], file.nodata) == (written, nodata)
        np.testing.assert_array_equal(file.read(), np.where(valid, image.astype(written), nodata))


def test_with_no_value_left_nothing_is_written(tmp_path):
    image = case("mask")[0].astype("uint64")
    image[0, -1, :2] = np.array([0, 2**64 - 1], "uint64")
    with pytest.raises(bm.InputError, match="--nodata"):
        bm.write(image, tmp_path / "a.tif", masked_as_nodata=True)
    assert not list(tmp_path.iterdir())


def test_an_operators_own_mask_does_not_pass_for_a_written_one(tmp_path):
    image, valid = case("mask")
    result = bm.dilation(image.drop_vars("valid"), valid=valid)
    with pytest.warns(UserWarning, match="assign_coords"):
        bm.write(result, tmp_path / "a.tif", masked_as_nodata=True)


@pytest.mark.parametrize("cluster", [None, pytest.param({"workers": 1}, marks=pytest.mark.slow)])
def test_commands_and_jobs(tmp_path, capsys, cluster):
    scene = write_raster(tmp_path / "scene.tif", pixels((1, 8, 8)))
    mask = write_raster(tmp_path / "mask.tif", np.eye(8, dtype="uint8")[None])
    job = {"input": scene, "output": tmp_path / "b.tif", "steps": ["dilation"], "mask": mask}
    with pytest.warns(UserWarning, match=r"scene\.tif: 8 masked pixels"):
        assert bm.Job(**job, cluster=cluster).run().scenes[0]["warnings"]
    (entry,) = bm.Job(**job, masked_as_nodata=True, cluster=cluster).run().scenes
    assert entry["reason"] == "the job changed" and not entry.get("warnings")
    words = ["dilation", scene, "--mask", mask, "-o", tmp_path / "a.tif", "--masked-as-nodata"]
    assert main(list(map(str, words))) == 0 and "warning" not in capsys.readouterr().err
    for name in ("a.tif", "b.tif"):
        with rasterio.open(tmp_path / name) as file:
            np.testing.assert_array_equal(file.read(1) == file.nodata, np.eye(8))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "dtype", ["f4", "?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f8"]
)
def test_statistics_are_exact_for_any_tiling(tmp_path, dtype):
    values = noise((2, 40, 50), dtype)
    if values.dtype.kind == "f":
        limits = np.finfo(dtype)
        values[0, 0, :6] = np.nan, np.inf, limits.max, limits.min, limits.smallest_subnormal, -0.0
    for chunks in (16, 64):
        bm.write(labelled(values), tmp_path / "a.tif", chunks=chunks, overwrite=True)
        with rasterio.open(tmp_path / "a.tif") as file:
            for number, band in enumerate(values, 1):
                numbers = [Fraction(value) for value in band[np.isfinite(band)].tolist()]
                found = {key[11:]: json.loads(text) for key, text in file.tags(number).items()}
                assert found == {
                    "MINIMUM": min(numbers),
                    "MAXIMUM": max(numbers),
                    "MEAN": float(statistics.mean(numbers)),
                    "STDDEV": statistics.pstdev(numbers),
                    "VALID_PERCENT": 100 * len(numbers) / band.size,
                }


def test_statistics_equal_gdals_own(tmp_path, data):
    for name in ("landsat_rgb.tif", "sar_float32_nan.tif", "dem_aster_patagonia.tif"):
        bm.write(bm.read(data / "scenes" / name), tmp_path / name, chunks=128)
        with rasterio.open(tmp_path / name) as file:
            plain = write_raster(tmp_path / f"plain-{name}", file.read(), nodata=file.nodata)
        theirs = gdalinfo(plain, "-stats")["bands"]
        for ours, band in zip(gdalinfo(tmp_path / name)["bands"], theirs, strict=True):
            for key, text in band["metadata"][""].items():
                tolerance = 1e-3 if "PERCENT" in key else 1e-9
                assert float(ours["metadata"][""][key]) == pytest.approx(float(text), tolerance)


def test_a_band_without_a_valid_pixel(tmp_path):
    bm.write(labelled(np.full((1, 4, 4), np.nan, "float32")), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.tags(1) == {"STATISTICS_VALID_PERCENT": "0.0"} and not file.read_masks().any()


@pytest.mark.parametrize(
    ("names", "colours"),
    [
        ("B04 B03 B02", "Red Green Blue"),
        ("blue green red nir", "Blue Green Red Undefined"),
        ("VV VH", "Gray Undefined"),
    ],
)
def test_red_green_and_blue_are_tagged(tmp_path, names, colours):
    image = labelled(pixels((len(names.split()), 4, 4))).assign_coords(band=names.split())
    bm.write(image, tmp_path / "a.tif")
    bands = gdalinfo(tmp_path / "a.tif")["bands"]
    assert [band["colorInterpretation"] for band in bands] == colours.split()


@pytest.mark.parametrize(
    "legend",
    [
        {"class_names": {1: "open water", 3: "<b> & é"}},
        {"flag_values": np.array([1, 3], "uint8"), "flag_meanings": "open_water <b>"},
    ],
)
def test_class_names_and_colours_survive(tmp_path, legend):
    names = list(legend.get("class_names", {}).values()) or legend["flag_meanings"].split()
    colours = {1: (0, 0, 255), np.uint8(3): "#00ff00"}
    image = labelled(pixels((1, 4, 4), "uint8") % 4, colormap=colours, **legend)
    for name in ("a.zarr", "b.tif", "c.tif"):
        bm.write(bm.dilation(image), tmp_path / name)
        image = bm.read(tmp_path / name)
    run("gdal_translate", "-q", "-of", "ENVI", tmp_path / "c.tif", tmp_path / "d.img")
    (tmp_path / "d.img.aux.xml").unlink()
    bm.write(bm.read(tmp_path / "d.img"), tmp_path / "e.tif")
    for name in ("c.tif", "e.tif"):
        (band,) = gdalinfo(tmp_path / name)["bands"]
        assert band["categories"][1::2] == names
        assert band["colorTable"]["entries"][1:4:2] == [[0, 0, 255, 255], [0, 255, 0, 255]]
    bm.write(bm.gradient(bm.read(tmp_path / "b.tif")), tmp_path / "c.tif", overwrite=True)
    assert "categories" not in gdalinfo(tmp_path / "c.tif")["bands"][0]


def test_class_names_of_an_attribute_table(tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels((1, 4, 4), "uint8"))
    columns = "".join(
        f'<FieldDefn index="{at}"><Type>{kind}</Type><Usage>{use}</Usage></FieldDefn>'
        for at, (kind, use) in enumerate([(0, 5), (2, 2)])
    )
    table = f'{columns}<Row index="0"><F>11</F><F>open water</F></Row>'
    (tmp_path / "a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable>{table}'
        "</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>"
    )
    assert json.loads(bm.read(path).attrs["class_names"]) == {"11": "open water"}


def test_wavelengths_survive(tmp_path):
    path = write_raster(tmp_path / "a.img", pixels((3, 4, 4)), driver="ENVI")
    with (tmp_path / "a.hdr").open("a") as header:
        header.write("wavelength units = Nanometers\nwavelength = {450.5, 550, 650}\n")
        header.write("fwhm = {10, 20, 30}\n")
    (tmp_path / "a.img.aux.xml").unlink(missing_ok=True)
    cube = labelled(pixels((3, 4, 4))).rename(band="wavelength")
    cube["wavelength"] = "wavelength", [450.5, 550, 650], {"units": "nm"}
    for number, image in enumerate((bm.read(path), rioxarray.open_rasterio(path), cube)):
        bm.write(bm.gradient(image[[2, 0]]), tmp_path / f"{number}.zarr")
        bm.write(bm.read(tmp_path / f"{number}.zarr"), tmp_path / f"{number}.tif")
        assert bm.read(tmp_path / f"{number}.tif").band_wavelength.values.tolist() == [650, 450.5]
        tags = gdalinfo(tmp_path / f"{number}.tif")["bands"][1]["metadata"]
        assert (tags[""]["wavelength"], tags["IMAGERY"]["CENTRAL_WAVELENGTH_UM"]) == (
            "450.5",
            "0.4505",
        )
    assert bm.read(tmp_path / "0.tif").band_fwhm.values.tolist() == [30, 10]


def test_attributes_of_any_name_survive(tmp_path):
    attrs = {"eo:cloud": "1", "eo:snow": "2", "a=b": "c=d", "50%3A": "3", "ns": "4"}
    bm.write(labelled(pixels((1, 4, 4)), **attrs), tmp_path / "a.tif")
    bm.write(rioxarray.open_rasterio(tmp_path / "a.tif"), tmp_path / "b.tif")
    for name in ("a.tif", "b.tif"):
        assert attrs.items() <= bm.read(tmp_path / name).attrs.items()


@pytest.mark.parametrize("code", [32633, 4326, 3035])
def test_a_stores_grid_mapping_is_cf(tmp_path, code):
    bm.write(labelled(pixels((1, 4, 4), "float32"), crs=f"EPSG:{code}"), tmp_path / "a.zarr")
    mapping = xr.open_zarr(tmp_path / "a.zarr")["spatial_ref"].attrs
    expected = pyproj.CRS(code).to_cf()
    for key in expected.keys() - {"crs_wkt", "horizontal_datum_name"}:  # which WKT 1 shortens
        assert mapping[key] == expected[key]
    with rasterio.open(tmp_path / "a.zarr") as file:
        assert file.crs.to_epsg() == code and np.isnan(file.nodata)


def test_alpha_gives_way_to_nodata_and_is_counted_in_a_store(tmp_path):
    alpha = np.repeat(np.uint8([[0], [255], [255], [255]]), 5, 1)
    photo = labelled(pixels((3, 4, 5), "uint8") % 200).assign_coords(alpha=(("y", "x"), alpha))
    bm.write(photo, tmp_path / "a.tif", masked_as_nodata=True)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.count == 3
        np.testing.assert_array_equal(file.dataset_mask(), alpha)
    with pytest.warns(UserWarning, match="^5 masked pixels"):
        bm.write(photo, tmp_path / "a.zarr")


def test_codes_keep_their_mask_until_they_are_decoded(tmp_path):
    image, valid = case("mask")
    with pytest.raises(bm.InputError, match="when you decode"):
        bm.write(bm.encode(image), tmp_path / "a.tif", masked_as_nodata=True)
    assert not list(tmp_path.iterdir())
    bm.write(bm.decode(bm.encode(image)), tmp_path / "a.tif", masked_as_nodata=True)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read_masks(1) != 0, valid)


def test_a_widened_store_keeps_its_scale(tmp_path):
    image = labelled(np.uint8([[[0, 255, 7]]]), scale_factor=0.5)
    image.coords["valid"] = ("y", "x"), [[True, True, False]]
    with pytest.warns(UserWarning, match="is uint16"):
        bm.write(image, tmp_path / "a.zarr", masked_as_nodata=True)
    assert bm.read(tmp_path / "a.zarr").band_scale.item() == 0.5


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_a_legend_that_no_colour_table_holds_is_kept_with_a_word(tmp_path, dtype):
    image = labelled(np.ones((1, 4, 4), dtype), colormap={1: "#0000ff"}, class_names={1: "water"})
    with pytest.warns(UserWarning, match="will not show the colours"):
        bm.write(image, tmp_path / "a.tif")
    attrs = bm.read(tmp_path / "a.tif").attrs
    assert json.loads(attrs["colormap"]) == {"1": [0, 0, 255, 255]}
    assert json.loads(attrs["class_names"]) == {"1": "water"}
