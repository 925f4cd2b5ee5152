import json

import numpy as np
import pytest
from rasterio.transform import Affine

import bandmorph as bm
from bandmorph import read_mask
from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.detection import as_raster, identify
from bandmorph.io.reading import read
from tests.io.inputs import write_raster

RED = {"name": "B04", "eo:common_name": "red", "eo:center_wavelength": 0.665}
NIR = {"name": "B08", "eo:common_name": "nir", "eo:center_wavelength": 0.842}


@pytest.fixture
def asset(tmp_path):
    def make(*values, size=10, dtype="uint16", **fields):
        """An asset with a band for each value."""
        path = tmp_path / f"file{len(list(tmp_path.iterdir()))}.tif"
        bands = np.stack([np.full((60 // size,) * 2, value, dtype) for value in values])
        write_raster(path, bands, transform=Affine(size, 0, 500000, 0, -size, 4000000))
        return {"href": str(path), "type": "image/tiff", **fields}

    return make


def item(assets, properties=None):
    return {"type": "Feature", "id": "a", "properties": properties, "assets": assets}


def corner(source, **options):
    return read(source, **options).values[:, 0, 0].tolist()


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    "keys", [("B04_10m", "B04_60m"), ("red", "red_60m"), ("red-10m", "red"), ("fine", "coarse")]
)
def test_a_band_at_several_resolutions_is_its_finest(asset, keys, backwards):
    assets = [
        (keys[0], asset(1, bands=[RED], gsd=10)),
        (keys[1], asset(2, size=60, bands=[RED], gsd=60)),
        ("nir", asset(3, size=20, bands=[NIR], gsd=20)),
        ("SCL_20m", asset(9, size=20, dtype="uint8")),
        ("SCL_60m", asset(4, size=60, dtype="uint8")),
        ("TCI_10m", asset(7, 7, dtype="uint8", bands=[RED, NIR])),
    ]
    source = item(dict(assets[::-1] if backwards else assets))
    assert corner(source) == [1, 3]
    assert corner(source, bands=["B04", keys[1], 2, keys[0]]) == [1, 2, 3, 1]
    assert corner(source, bands="red") == [2 if keys[1] == "red" else 1]
    assert read_mask(source, classes="cloud").values.tolist() == [[[True] * 3] * 3]


def test_bands_that_only_look_alike_are_all_read(asset):
    edges = {
        f"B0{n}": asset(n, size=size, gsd=size, bands=[{"eo:common_name": "rededge"}])
        for n, size in ((5, 10), (6, 20))
    }
    assert corner(item(edges)) == [5, 6]
    assert corner(item(edges), bands="rededge") == [5]
    assert corner(item({"toa": asset(1, bands=[RED]), "boa": asset(2, bands=[RED])})) == [1, 2]
    assert corner(item({"wind_10m": asset(1), "wind_100m": asset(2)})) == [1, 2]


def test_a_field_comes_from_the_band_the_asset_or_the_item_in_turn(asset):
    assets = {
        "red": asset(1, bands=[RED | {"raster:scale": 2}], **{"raster:scale": 3}),
        "nir": asset(1, bands=[NIR | {"nodata": None}], nodata=7, **{"raster:scale": 3}),
        "other": asset(1),
        "scl": asset(1),
    }
    source = item(assets, {"nodata": 0, "raster:scale": 4, "raster:offset": -1})
    array = read(source, bands=list(assets))
    assert metadata.scales_of(array) == (2, 3, 4, 1)
    assert metadata.offsets_of(array) == (-1, -1, -1, 0)
    assert metadata.nodata_of(array) == (0, 7, 0, 0)


def test_the_item_describes_bands_that_assets_only_name(asset):
    assets = {"B08": asset(1), "a": asset(2, bands=[{"name": "B04"}])}
    source = item(assets, {"bands": [RED | {"eo:full_width_half_max": 0.03}, NIR]})
    assert corner(source) == [2, 1]
    red = as_raster(identify(source), None, None).bands[0]
    assert (red.common_name, red.wavelength, red.fwhm) == ("red", 0.665, 0.03)
    assert red.wavelength_units == "um"


def test_an_asset_without_a_list_has_the_bands_of_its_file(asset):
    assets = {"visual": asset(7, 8, 9, dtype="uint8"), "data": asset(1, 2, nodata=5)}
    source = item(assets)
    assert metadata.band_names(read(source)) == ("data_1", "data_2")
    assert metadata.nodata_of(read(source)) == (5, 5)
    assert corner(source, bands="visual") == [7, 8, 9]
    assert corner(source, bands="visual_2") == [8]
    assert corner(item({"data": assets["data"]}), bands=[2, "data_1"]) == [2, 1]
    assert corner(item(assets, {"bands": [RED, NIR]}), bands=["nir", "B04"]) == [2, 1]
    with pytest.raises(InputError, match=r"no band 'blue'.*data_1, data_2"):
        read(source, bands="blue")


def test_a_null_field_is_an_absent_one(asset):
    nulls = dict.fromkeys(["roles", "type", "alternate", "raster:scale", "bands", "gsd"])
    assets = {
        "red": asset(1200, **nulls, **{"eo:bands": [RED], "raster:bands": [None]}),
        "nir": asset(1300, bands=[NIR | {"eo:center_wavelength": None}]),
        "extra": asset(5, bands=[{"eo:common_name": None}]),
        "unsent": {"href": None, "type": "image/tiff"},
        "gone": None,
    }
    source = item(assets, {"s2:processing_baseline": "05.00", "eo:bands": None}) | {"links": None}
    assert corner(source, harmonize=True) == [200, 300]


def test_a_malformed_item_is_an_input_error(asset):
    with pytest.raises(InputError, match=r"STAC item.*much"):
        read(item({"a": asset(1, **{"raster:scale": "much"})}))


def test_earth_search_took_the_offset_out_of_its_cogs_only(asset):
    fields = {"bands": [RED], "raster:scale": 1e-4, "raster:offset": -0.1}
    assets = {"red": asset(200, **fields), "red-jp2": asset(1200, type="image/jp2", **fields)}
    source = item(assets, {"earthsearch:boa_offset_applied": True})
    assert corner(source, bands=["red", "red-jp2"], harmonize=True) == [200, 200]
    assert corner(source) == [200]


@pytest.mark.parametrize(
    "fields",
    [
        {"classification:classes": [{"value": 1, "name": "sea"}, {"value": 2, "name": "sea"}]},
        {"file:values": [{"values": [1, 2], "summary": "sea"}]},
    ],
)
def test_class_names_come_with_a_band_that_is_read_alone(asset, fields):
    source = item({"cover": asset(1, **fields), "height": asset(2)})
    assert json.loads(read(source, bands="cover").attrs["class_names"]) == {"1": "sea", "2": "sea"}
    assert "class_names" not in read(source).attrs


def test_a_key_with_a_hyphen_is_a_copy_only_of_the_same_band(asset):
    edge = {"name": "B05", "eo:common_name": "rededge", "eo:center_wavelength": 0.7}
    bands = {"red": RED, "red-edge": edge, "red-mirror": RED, "nir": NIR}
    source = item({key: asset(n, bands=[bands[key]]) for n, key in enumerate(bands)})
    assert corner(source) == [0, 1, 3]


def test_a_band_with_only_a_name_keeps_its_place_among_spectral_ones(asset):
    bands = [RED, {"name": "b"}, NIR, {"name": "dataMask"}]
    source = item({"data": asset(1, 2, 3, 4, bands=bands)})
    assert corner(source) == [1, 2, 3]
    assert corner(source, bands=["b", "data_dataMask"]) == [2, 4]


@pytest.mark.parametrize("holder", ["asset", "item"])
@pytest.mark.parametrize("last", [NIR, {"name": "NIR"}])
def test_a_band_listed_as_near_infrared_is_not_alpha(asset, holder, last):
    listed = {"bands": [*({"eo:common_name": name} for name in ("red", "green", "blue")), last]}
    image = asset(1, 2, 3, 0, dtype="uint8")
    assert "alpha" in read(image["href"]).coords
    source = item({"a": image | listed}) if holder == "asset" else item({"a": image}, listed)
    for bands, values in ((None, [1, 2, 3, 0]), ([1, 2, 3, 4], [1, 2, 3, 0]), ("red", [1])):
        assert corner(source, bands=bands) == values
        assert not {"alpha", "valid"} & set(read(source, bands=bands).coords)


@pytest.mark.parametrize("first", [RED, {}])
def test_a_true_alpha_band_is_data_only_if_it_is_named(asset, first):
    source = item({"a": asset(1, 2, 3, 0, dtype="uint8", bands=[first, {}, {}, {"name": "b4"}])})
    assert corner(source) == [1, 2, 3]
    assert not read(source)["alpha"].any()
    assert corner(source, bands=[1, 4]) == [1, 0]
    assert "alpha" not in read(source, bands=[1, 4]).coords


@pytest.mark.parametrize("names", [("red", "nir"), ("B04", "B08")])
@pytest.mark.parametrize("listed", [False, True])
def test_a_key_with_a_size_answers_to_its_band_everywhere(asset, names, listed):
    assets = {
        f"{name}_{size}m": asset(value + size, size=size, bands=[band] if listed else None)
        for name, value, band in zip(names, (100, 200), (RED, NIR), strict=True)
        for size in (20, 10)
    }
    assert corner(item(assets)) == [110, 210]
    assert corner(item(assets), bands=["nir", "red", *names]) == [210, 110, 110, 210]
    scene = read(item(assets)).compute()
    scene[1, 0, 0] = 5
    eroded = bm.erosion(scene, 3, order=f"ndvi:{names[1]}/{names[0]}")
    assert eroded.values[:, 1, 1].tolist() == [110, 5]


@pytest.mark.parametrize(("key", "roles"), [("cloud", ["cloud"]), ("Fmask", ["data"])])
def test_a_mask_is_no_band_of_the_scene_and_takes_no_scale(asset, key, roles):
    assets = {key: asset(7, 8, roles=roles), "data": asset(1, 2)}
    source = item(assets, {"bands": [RED, NIR], "raster:scale": 1e-4})
    assert corner(source) == [1, 2]
    assert metadata.scales_of(read(source)) == (1e-4, 1e-4)
    mask = read(source, bands=key)
    assert (metadata.scales_of(mask), metadata.common_names_of(mask)) == ((1, 1), ("", ""))
    assert corner(item({key: assets[key]})) == [7, 8]


def test_sentinel_2s_bands_have_their_exact_names_where_the_item_is_vague(asset):
    stated = {"B05": "rededge", "B06": "rededge", "B08": "nir", "B8A": "rededge", "B09": None}
    assets = {
        name: asset(n, bands=[{"name": name, "common_name": common, "center_wavelength": n}])
        for n, (name, common) in enumerate(stated.items(), 1)
    }
    source = item(assets | {"preview": asset(9, dtype="uint8")})
    words = {"rededge": 1, "rededge1": 1, "rededge2": 2, "nir": 3, "nir08": 4, "nir09": 5}
    for word, value in words.items():
        band = read(source, bands=word)
        assert bm.erosion(band, order=f"band:{word}").values[:, 0, 0].tolist() == [value]
