import json
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

from bandmorph import read_mask
from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.detection import as_raster, identify
from bandmorph.io.masks import CLASSES
from bandmorph.io.reading import read
from bandmorph.io.sources.base import source_of
from bandmorph.pipeline.graphs import input_paths
from tests.io.inputs import TRANSFORM, UTM, labelled, map_coords, pixels, to_zarr, write_raster

SENTINEL2 = (
    "B01",
    "B02",
    "B03",
    "B04",
    "B05",
    "B06",
    "B07",
    "B08",
    "B8A",
    "B09",
    "B10",
    "B11",
    "B12",
)
LANDSAT = "products/LC08_L2SP_001062_20201031_20201106_02_T2"
BLUE, SWIR = pixels((1, 8, 8)), pixels((1, 4, 4), seed=1)
SCL = (np.arange(16, dtype="uint8") % 12).reshape(1, 4, 4)


def doubled(values):
    return values.repeat(2, -1).repeat(2, -2)


def first_band(path):
    with rasterio.open(path) as file:
        return file.read(1)


def make_safe(folder, added=0, blue=BLUE):
    images = [
        ("B11", 20, SWIR + added),
        ("B02", 20, SWIR),
        ("B02", 10, blue + added),
        ("SCL", 20, SCL),
    ]
    listed = ""
    for name, size, values in images:
        stem = f"GRANULE/L2A_T33/IMG_DATA/R{size}m/T33_20230101T100000_{name}_{size}m"
        transform = Affine(size, 0, 500000, 0, -size, 4000000)
        write_raster(
            folder / f"{stem}.jp2",
            values,
            transform=transform,
            driver="JP2OpenJPEG",
            reversible=True,
            quality=100,
        )
        listed += f"<IMAGE_FILE>{stem}</IMAGE_FILE>"
    if added:
        listed += "".join(
            f'<BOA_ADD_OFFSET band_id="{n}">{-added}</BOA_ADD_OFFSET>' for n in range(13)
        )
    steps = "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
    (folder / "MTD_MSIL2A.xml").write_text(f"<Product>{steps}{listed}</Product>")
    return folder


def make_eopf(path):
    attrs = {"scale_factor": 1e-4, "add_offset": -0.1, "_eopf_attrs": {"fill_value": 0}}
    for group, name, size, values in [
        ("measurements/reflectance/r10m", "b02", 10, BLUE + 1000),
        ("measurements/reflectance/r20m", "b02", 20, SWIR),
        ("measurements/reflectance/r20m", "b11", 20, SWIR + 1000),
        ("conditions/mask/l2a_classification/r20m", "scl", 20, SCL),
    ]:
        coords = {
            dim: axis.astype(int) for dim, axis in map_coords(*values.shape[1:], size).items()
        }
        dataset = xr.Dataset(
            {name: (("y", "x"), values[0], {} if name == "scl" else attrs)}, coords
        )
        to_zarr(dataset, path, group=group, mode="a", zarr_format=2)
    root = xr.Dataset(attrs={"other_metadata": {"horizontal_CRS_code": UTM}})
    return to_zarr(root, path, mode="a", zarr_format=2)


@pytest.mark.parametrize("kind", ["folder", "zip", "tar", "xml", "eopf"])
def test_sentinel2_in_each_packaging(tmp_path, kind):
    source = (
        make_eopf(tmp_path / "a.zarr") if kind == "eopf" else make_safe(tmp_path / "a.SAFE", 1000)
    )
    if kind in ("zip", "tar"):
        source = shutil.make_archive(tmp_path / "a", kind, tmp_path, "a.SAFE")
    elif kind == "xml":
        source = source / "MTD_MSIL2A.xml"
    array = read(source)
    np.testing.assert_array_equal(array, np.concatenate([BLUE, doubled(SWIR)]) + 1000)
    assert metadata.band_names(array) == ("B02", "B11")
    assert (metadata.crs_of(array), metadata.transform_of(array)) == (UTM, TRANSFORM)
    assert metadata.nodata_of(array) == (0, 0)
    assert (metadata.scales_of(array), metadata.offsets_of(array)) == ((1e-4,) * 2, (-0.1,) * 2)
    coarse = read(source, bands=["swir16", "B2"], resolution=20, harmonize=True)
    np.testing.assert_array_equal(coarse, np.concatenate([SWIR, BLUE[:, 1::2, 1::2]]))
    with pytest.raises(InputError, match="different types"):
        read(source, bands=["B02", "SCL"])
    clouds = read_mask(source, classes=["cloud", 3], like=array)
    np.testing.assert_array_equal(clouds, doubled(np.isin(SCL, [3, 8, 9])))
    assert source_of(clouds.data).dtype == bool


def test_scenes_from_before_and_after_the_offset_harmonize_alike(tmp_path):
    old = read(make_safe(tmp_path / "old.SAFE"), harmonize=True)
    new = read(make_safe(tmp_path / "new.SAFE", 1000), harmonize=True)
    xr.testing.assert_equal(old, new)


def test_a_safe_describes_each_layer_by_its_own_metadata(tmp_path):
    folder = make_safe(tmp_path / "a.SAFE", 1000)
    write_raster(folder / "T_WVP_10m.tif", BLUE)
    more = """<IMAGE_FILE>T_WVP_10m</IMAGE_FILE>
        <WVP_QUANTIFICATION_VALUE unit="cm">500.0</WVP_QUANTIFICATION_VALUE>
        <Spectral_Information bandId="1">
          <Wavelength><MIN>482</MIN><MAX>502</MAX><CENTRAL>492.4</CENTRAL></Wavelength>
          <Spectral_Response><STEP>5</STEP><VALUES>0.1 0.6 1 0.7 0.2</VALUES></Spectral_Response>
        </Spectral_Information></Product>"""
    document = folder / "MTD_MSIL2A.xml"
    document.write_text(document.read_text().replace("</Product>", more))
    blue, vapour = as_raster(identify(folder), ["B02", "WVP"], None).bands
    assert (blue.common_name, blue.wavelength, blue.fwhm) == ("blue", 492.4, 15)
    assert blue.wavelength_units == "nm"
    assert (vapour.scale, vapour.offset, vapour.wavelength) == (0.002, 0, None)
    names = json.loads(read(folder, bands="SCL").attrs["class_names"])
    assert len(names) == 12 and all(CLASSES[name] == (int(at),) for at, name in names.items())


def make_mss(folder, first, **more):
    fields = {"SENSOR_ID": "MSS", "PROCESSING_LEVEL": "L1GS"}
    for number in range(first, first + 4):
        path = write_raster(folder / f"LM_B{number}.TIF", np.full((1, 2, 2), number, "uint8"))
        fields[f"FILE_NAME_BAND_{number}"] = path.name
        fields[f"REFLECTANCE_MULT_BAND_{number}"] = number / 1000
        fields[f"REFLECTANCE_ADD_BAND_{number}"] = -0.5
    (folder / "LM_MTL.json").write_text(json.dumps({"ALL": fields | more}))
    return folder


@pytest.mark.parametrize("first", [1, 4])
def test_mss_bands_have_common_names_under_either_numbering(tmp_path, first):
    array = read(make_mss(tmp_path, first), bands=["nir09", "green", "red"])
    assert array.values[:, 0, 0].tolist() == [first + 3, first, first + 1]


@pytest.mark.parametrize("flag", [{}, {"PRESENT_BAND_5": "M"}])
@pytest.mark.parametrize("null", ["NULL", None])
def test_a_missing_landsat_band_is_left_out_with_a_warning(tmp_path, flag, null):
    make_mss(tmp_path, 4, REFLECTANCE_MULT_BAND_5=null, REFLECTANCE_ADD_BAND_5=null, **flag)
    with pytest.warns(UserWarning, match="B5 as missing.*--bands"):
        array = read(tmp_path)
    assert array.values[:, 0, 0].tolist() == [4, 6, 7]
    assert metadata.scales_of(array) == (0.004, 0.006, 0.007)
    assert metadata.scales_of(read(tmp_path, bands=[4, 5])) == (0.004, 1)


def test_harmonizing_keeps_nodata_and_makes_none(tmp_path):
    blue = np.resize(np.array([0, 1, 999, 1000, 1001, 1002, 65535], "uint16"), (1, 8, 8))
    array = read(make_safe(tmp_path / "a.SAFE", 1000, blue - 1000), harmonize=True)
    assert array.values[0, 0, :7].tolist() == [0, 1, 1, 1, 1, 2, 64535]


def test_harmonizing_refuses_to_guess(data):
    with pytest.raises(InputError, match="no metadata that gives its offset"):
        read(data / "scenes/sentinel2_cloudy", harmonize=True)
    with pytest.raises(InputError, match="this offset is not one"):
        read(data / LANDSAT, harmonize=True)


def test_a_real_safe_folder_with_uneven_resolutions(data):
    (folder,) = data.glob("products/*.SAFE")
    array = read(folder)
    assert metadata.band_names(array) == SENTINEL2
    assert read(folder, resolution=10).data.blocks[0, 0, 0].nbytes <= 64 * 2**20
    assert str(folder / "MTD_MSIL1C.xml") in input_paths(array.data)
    for name in ("B02", "B8A", "B01"):
        with rasterio.open(next(folder.rglob(f"*_{name}.jp2"))) as file:
            expected = file.read(1, out_shape=(439, 439))
        np.testing.assert_array_equal(array.sel(band=name), expected)


@pytest.mark.parametrize(
    "pattern", ["", "*MTL.txt", "*MTL.xml", "*MTL.json", "*stac.json", "tar", "zip"]
)
def test_real_landsat_in_each_packaging(data, tmp_path, pattern):
    if pattern in ("tar", "zip"):
        source = shutil.make_archive(tmp_path / "a", pattern, data / LANDSAT)
    else:
        source = next((data / LANDSAT).glob(pattern)) if pattern else data / LANDSAT
    array = read(source)
    assert metadata.band_names(array) == tuple(f"SR_B{number}" for number in range(1, 8))
    assert set(
        zip(
            metadata.nodata_of(array),
            metadata.scales_of(array),
            metadata.offsets_of(array),
            strict=True,
        )
    ) == {(0, 2.75e-5, -0.2)}
    red = first_band(next((data / LANDSAT).glob("*B4.TIF")))
    np.testing.assert_array_equal(read(source, bands="red")[0], red)
    quality = first_band(next((data / LANDSAT).glob("*QA_PIXEL.TIF")))
    np.testing.assert_array_equal(read_mask(source, bits="cloud,shadow")[0], quality & 0b11000 > 0)


def test_landsat_bands_are_in_spectral_order_but_keep_their_numbers(data):
    folder = data / "scenes/landsat5_bands"
    assert metadata.band_names(read(folder)) == ("B1", "B2", "B3", "B4", "B5", "B7", "B6")
    np.testing.assert_array_equal(
        read(folder, bands=7)[0], first_band(next(folder.glob("*B7.TIF")))
    )


def test_a_downloaded_item_reads_the_files_beside_it(data):
    folder = data / "products/S2A_29RKH_20200219_0_L2A"
    by_item, by_folder = (
        read(next(folder.glob("*.json")), bands=["B04", "swir16"]),
        read(folder, bands=["red", "B11"]),
    )
    assert all(path.startswith(str(folder)) for path in input_paths(by_item.data))
    for array in (by_item, by_folder):
        np.testing.assert_array_equal(array[1], doubled(first_band(folder / "B11.tif")))
        assert metadata.scales_of(array) == (1e-4, 1e-4)


@pytest.mark.parametrize("form", ["file", "pystac", "dictionary"])
def test_a_real_item_pointed_at_local_files(data, tmp_path, form):
    import pystac

    item = json.loads((data / "products/stac/sentinel2_l2a_planetary_computer.json").read_text())
    item["links"] = [{"rel": "self", "href": str(tmp_path / "item.json")}]
    item["properties"]["s2:processing_baseline"] = "05.00"
    for seed, (key, asset) in enumerate(item["assets"].items()):
        asset["href"] = f"./{key}.tif"
        if key in SENTINEL2:
            write_raster(tmp_path / f"{key}.tif", np.full((1, 2, 2), 1000 + seed, "uint16"))
    (tmp_path / "item.json").write_text(json.dumps(item))
    source = {
        "file": tmp_path / "item.json",
        "pystac": pystac.Item.from_dict(item),
        "dictionary": item,
    }
    array = read(source[form], harmonize=True)
    names = tuple(name for name in SENTINEL2 if name != "B10")
    assert metadata.band_names(array) == names
    assert array.values[:, 0, 0].tolist() == [list(item["assets"]).index(name) for name in names]


def test_masks_from_files_and_arrays_agree(tmp_path):
    transform = Affine(20, 0, 500020, 0, -20, 4000000)
    path = write_raster(tmp_path / "scl.tif", SCL, transform=transform)
    like = labelled(pixels((2, 8, 8)))
    for options, flagged in [
        ({}, SCL != 0),
        ({"classes": "snow"}, SCL == 11),
        ({"bits": 1}, SCL & 2 > 0),
    ]:
        expected = np.zeros((1, 8, 8), bool)
        expected[:, :, 2:] = doubled(flagged)[:, :, :6]
        for source in (path, read(path), read(path).compute()[0]):
            mask = read_mask(source, like=like, **options)
            assert mask.dtype == bool and mask.chunks and metadata.nodata_of(mask) == (None,)
            np.testing.assert_array_equal(mask, expected)
            np.testing.assert_array_equal(mask.x, like.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say which classes"),
        ({"bits": 3}, "Say which classes"),
        ({"classes": "fog"}, "no class 'fog'.*cloud"),
        ({"classes": []}, "no class"),
        ({"classes": 3, "bits": 3}, "only one"),
        ({"classes": 3, "like": labelled(BLUE, crs="EPSG:32634")}, "Reproject"),
    ],
)
def test_a_bad_mask_request_says_why(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_mask(make_safe(tmp_path / "a.SAFE"), **options)


def test_a_mask_needs_one_band_with_the_bits_asked_for():
    with pytest.raises(InputError, match="one band"):
        read_mask(labelled(pixels((2, 4, 4))))
    with pytest.raises(InputError, match="no bit 8"):
        read_mask(labelled(SCL), bits=8)
