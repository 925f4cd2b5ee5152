"""`calc` and `apply_mask`."""

import json

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import bandmorph as bm
from bandmorph.io import metadata
from bandmorph.operators.formulas import running
from tests import cases
from tests.api.support import described
from tests.io.inputs import labelled
from tests.operators.formulas import oracle

pytestmark = pytest.mark.filterwarnings("ignore:.*masked pixels of")
INTEGERS = ["uint8", "int8", "uint16", "int16", ">i2", "int32", "uint32", "int64", "uint64"]


def random_case(random, shape):
    """A scene of integers with a nodata and a mask, two more rasters, and the oracle's view."""
    whole = random.integers(-3, 6, (2, *shape)).astype("int8").astype(random.choice(INTEGERS))
    whole = whole % 7 if whole.dtype.name == "uint64" else whole
    real = random.choice([0, -0.0, 0.1, -2.5, 3, 6e4, np.inf, np.nan], shape)
    real = real.astype(random.choice(["float16", "float32", "float64"]))
    flag, valid = random.random(shape) < 0.5, random.random(shape) < 0.9

    def variable(name, values, valid=True):
        return oracle.Formula(name, values.astype(np.float64), np.isfinite(values) & valid)

    bands = [variable(f"band({n + 1})", whole[n], valid & (whole[n] != 2)) for n in range(2)]
    variables = {"integer": bands, "real": [variable("r", real), bands[0]]}
    variables["logical"] = [variable("flag", flag)]
    return whole, {"rasters": {"r": real, "flag": flag}, "nodata": 2, "valid": valid}, variables


def check_random_formulas(seed, shape):
    random = np.random.default_rng(seed)
    image, options, variables = random_case(random, shape)
    kinds = ["logical"] if seed % 2 else ["real", "real", "integer", "logical"]
    formulas = [oracle.formula(random, kind, 3, variables) for kind in kinds]
    texts = {str(number): formula.text for number, formula in enumerate(formulas)}
    values, valid = (np.array([formula[at] for formula in formulas]) for at in (1, 2))
    dtype = None if seed % 2 else "float64"
    whole = bm.calc(image, texts, dtype=dtype, **options)
    chunked = bm.calc(cases.chunked(random, image, 3), texts, dtype=dtype, **options).compute()
    cases.assert_same(chunked, np.asarray(whole))
    if dtype:  # NumPy leaves open the sign of the lesser of two zeros
        cases.assert_same(whole + 0.0, np.where(valid, values, np.nan) + 0.0)
        return
    for result in (whole, chunked):
        cases.assert_same(result, valid & (values != 0))
        cases.assert_same(np.ma.getmaskarray(result), ~valid)


@pytest.mark.parametrize("seed", range(24))
def test_random_formulas_equal_numpy_whole_and_in_chunks(seed):
    check_random_formulas(seed, (3, 600) if seed < 4 else (7, 23))


def test_powers_and_logarithms_are_close_to_numpys_and_the_same_in_any_chunks():
    image = np.random.default_rng(0).normal(1, 2, (2, 5, 41))
    image[:, 0, :4] = [[np.nan, 1, 0, 0], [0, np.nan, -1, 0]]
    texts = {"power": "band(1) ** band(2)", "logarithm": "log10(band(1))"}
    with np.errstate(all="ignore"):
        expected = np.array([image[0] ** image[1], np.log10(image[0])])
    expected[0, 0, :2] = expected[np.isinf(expected)] = np.nan
    whole = bm.calc(image, texts, dtype=float)
    np.testing.assert_allclose(whole, expected, rtol=1e-15)
    cases.assert_same(bm.calc(da.from_array(image, (2, 5, 3)), texts, dtype=float), whole)


def test_bits_that_float64_has_lost_are_invalid_and_a_wide_nodata_is_exact():
    flags = np.array([[5, 2**53 - 1, 2**53 + 1]], np.uint64)
    cases.assert_same(bm.calc(flags, "value & 1"), np.array([[1, 1, np.nan]], "f4"))
    wide = np.array([[2**63 - 1, 2**63 - 2]])
    assert bm.calc(wide, "value > 0", nodata=2**63 - 1).tolist() == [[None, True]]
    lowest = np.array([[np.finfo("f4").min, -3.4e38, 1]], "f4")
    assert bm.calc(lowest, "value != 0", nodata=-3.4e38).tolist() == [[None, None, True]]


def test_each_index_on_a_real_scene(data):
    scene = bm.read(data / "scenes/sentinel2_wales_10band.tif")[:, 400:464, 400:464]
    scene = scene.compute().assign_coords(band_scale=("band", [0.001] * 10))
    chosen = scene.sel(band=["B02", "B03", "B04", "B08", "B11", "B12"])
    blue, green, red, nir, swir16, swir22 = chosen.values * 0.001
    pairs = {"ndvi": (nir, red), "ndwi": (green, nir), "mndwi": (green, swir16)}
    pairs |= {"ndsi": (green, swir16), "ndbi": (swir16, nir), "nbr": (nir, swir22)}
    expected = {name: (a - b) / (a + b) for name, (a, b) in pairs.items()}
    expected["evi"] = 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)
    expected["savi"] = 1.5 * (nir - red) / (nir + red + 0.5)
    result = bm.calc(scene, {name: name.upper() for name in expected})
    assert result.band.values.tolist() == list(expected)
    cases.assert_same(result, np.array(list(expected.values()), np.float32))
    with pytest.warns(UserWarning, match="savi needs reflectance"):
        bm.calc(scene, "savi", raw=True)


def test_a_threshold_of_a_product_is_written_with_its_mask(data, tmp_path):
    scene = bm.read(data / "scenes/sentinel2_cloudy")[:, -64:].compute()
    green, nir = scene.sel(band=["B03", "B08"]).values.astype(float)
    valid = (green != 0) & (nir != 0)
    for path in (tmp_path / "water.tif", tmp_path / "water.zarr"):
        bm.write(bm.calc(scene.chunk({"x": 512}), "ndwi > 0"), path, chunks=512)
        stored = bm.read(path)
        cases.assert_same(stored[0], valid & (green > nir))
        cases.assert_same(stored.valid, valid)
    assert 0 < valid.mean() < 1


def test_only_the_named_bands_count_each_with_its_own_scale_and_nodata(tmp_path):
    scene = described()
    first, second, third = scene.values.astype(float)
    texts = {"a": "band(1)", "b": "band(2) + band(3)", "c": "where(band(3) > 0, band(3), band(1))"}
    expected = [
        np.where(first == 0, np.nan, first * 0.5 - 1),
        np.where(second == 255, np.nan, second * 2 + (third * 4 + 3)),
        third * 4 + 3,
    ]
    bm.write(bm.calc(scene.chunk(), texts, dtype=np.float32), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        cases.assert_same(file.read(), np.array(expected, np.float32))
        cases.assert_same(file.read_masks() == 0, np.isnan(expected))
        assert (file.descriptions, file.scales, file.offsets) == ((*"abc",), (1,) * 3, (0,) * 3)
        (step,) = json.loads(file.tags()["bandmorph"])["steps"]
    assert (step["expression"], step["dtype"]) == (texts, "float32")
    cases.assert_same(bm.calc(scene, "band(3)", raw=True)[0], third.astype(np.float32))


def test_a_pixel_with_only_some_bands_at_nodata_counts_under_the_rule_all():
    scene = np.array([[[0, 0, 1]], [[0, 2, 2]]], np.uint8)
    assert bm.calc(scene, "band(1) < 1", nodata=0, invalid="all").tolist() == [[[None, 1, 0]]]


def test_names_in_any_case_and_a_band_that_has_an_indexs_name():
    values = np.arange(1, 6, dtype=np.uint8).reshape(5, 1, 1)
    scene = labelled(values).assign_coords(band=["NDVI", "my band", "Red", "a", "A"])
    texts = ["ndvi", "band('MY BAND')", "rED", "a", "A", "band(2)"]
    assert [bm.calc(scene, text).item() for text in texts] == [1, 2, 3, 4, 5, 2]
    assert bm.calc(scene, "ndvi").band.item() == "ndvi"
    assert bm.calc(bm.calc(scene, "red * 2"), "value + 1").item() == 7


def test_a_raster_brings_its_own_scale_and_mask_to_each_date():
    scene = described()
    dem = scene.isel(band=1).assign_coords(valid=(("y", "x"), scene.values[2] % 2 == 0))
    dates = xr.concat([scene, scene[::-1].assign_coords(scene.band.coords)], "time")
    for image in (dates, dates.chunk({"time": 1, "x": 30})):
        result = bm.calc(image, "dem > band(3)", rasters={"dem": dem, "unused": scene[0]}).compute()
        valid = dem.valid.values & (dem.values != 255)
        cases.assert_same(result.valid, np.array([valid, valid]))
        expected = valid & (dem.values * 2.0 > dates.values[:, 2] * 4.0 + 3)
        cases.assert_same(result[:, 0], expected)
    assert json.loads(result.attrs["bandmorph"])["steps"][-1]["rasters"] == "given"


def test_each_band_of_a_masked_array_keeps_its_own_mask():
    scene = np.ma.masked_equal([[[0, 1, 1]], [[2, 0, 2]]], 0)
    for image in (scene, da.from_array(scene, (2, 1, 2), asarray=False)):
        numbers, flags, masked = da.compute(
            bm.calc(image, {"a": "band(2)", "b": "1 / band(1)"}),
            bm.calc(image, "band(1) > 0"),
            bm.apply_mask(image, np.array([[0, 0, 1]])),
        )
        assert numbers.tolist() == [[[2, None, 2]], [[None, 1, 1]]]
        assert flags.tolist() == [[[None, True, True]]]
        assert masked.tolist() == [[[None, 1, None]], [[2, None, None]]]


def test_a_datasets_variables_take_the_new_names():
    dataset = labelled(np.array([[[1]], [[3]]], np.uint8)).assign_coords(band=["red", "nir"])
    result = bm.calc(dataset.to_dataset("band"), {"index": "ndvi", "total": "red + nir"})
    assert {name: band.item() for name, band in result.items()} == {"index": 0.5, "total": 4}


def test_classes_lose_their_colours(data):
    scene = bm.read(data / "formats/palette.tif")
    assert metadata.colormap_of(scene)
    assert not metadata.colormap_of(bm.calc(scene, "value // 10", dtype="uint8"))


def test_an_integer_type_rounds_and_never_wraps():
    image = np.array([[-0.4, 1.6, 255.4, np.nan]])
    assert bm.calc(image, "value", dtype="uint8").tolist() == [[0, 2, 255, None]]
    for text, dtype in (("value + 1", "uint8"), ("-value", "uint64"), ("2 ** 63", "int64")):
        with pytest.raises(bm.InputError, match=f"which {dtype} cannot hold"):
            bm.calc(image, text, dtype=dtype)
    assert np.isnan(bm.calc(image, "1e39")).all()


@pytest.mark.parametrize("then", [lambda x: x, lambda x: bm.area_opening(x, 3)])
def test_a_condition_and_its_mask_are_worked_out_once(then, tmp_path, monkeypatch):
    counted, run = [], running.run

    def counting(program, operands, results, valid):
        counted.append(results.size)
        run(program, operands, results, valid)

    scene = described()
    expected = then(bm.calc(scene, "band(1) > 30"))
    monkeypatch.setattr(running, "run", counting)
    result = then(bm.calc(scene.chunk({"x": 32}), "band(1) > 30"))
    xr.testing.assert_identical(result.compute(), expected)
    bm.write(result, tmp_path / "a.zarr", chunks=32)
    assert 2 <= sum(counted) / expected.size < 2.2  # tiles of a global operator overlap
    cases.assert_same(bm.read(tmp_path / "a.zarr").valid, scene.values[0] != 0)


@pytest.mark.parametrize(
    ("expression", "options", "message"),
    [
        ("gren > 1", {}, r"no band 'gren'\. Did you mean green\?"),
        ("band(4)", {}, "no band 4"),
        ("value", {}, "no band 'value'"),
        ("ndvi", {}, "no band is known as nir"),
        ("red & 1", {}, "set `raw`"),
        ("red", {"dtype": "bool"}, "only true or false"),
        ("red", {"dtype": "complex64"}, "dtype is bool"),
        ("red", {"rasters": {"RED": np.zeros((40, 48))}}, "needs a name"),
        ("a", {"rasters": {"a": np.zeros((2, 40, 48))}}, "one band"),
        ("a", {"rasters": {"a": np.zeros((40, 47))}}, "another grid"),
        ("a", {"rasters": ["a"]}, "maps names"),
        ({}, {}, "maps their names"),
        ({"a": 1}, {}, "is text"),
    ],
)
def test_bad_input_is_refused(expression, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.calc(described().chunk(), expression, **options)


def test_a_caret_that_looks_like_a_power_warns():
    with pytest.warns(UserWarning, match="exclusive or"):
        assert bm.calc(np.array([[5]]), "value ^ 2").item() == 7


def test_masks_combine_and_the_next_operator_knows(tmp_path):
    scene = described()
    first, second = np.random.default_rng(1).random((2, 40, 48)) < 0.2
    flags = scene[2].copy(data=second.astype(np.uint8)).assign_coords(band_nodata="255")
    flags[:5] = 255  # what the mask does not know, it does not mark
    valid = ~first & (flags.values != 1)
    for image in (scene, scene.chunk({"x": 20})):
        masked = bm.apply_mask(bm.apply_mask(image, first), flags)
        xr.testing.assert_equal(masked.drop_vars("valid"), scene)
        cases.assert_same(masked.valid, valid)
        cases.assert_same(bm.erosion(masked), bm.erosion(scene, valid=valid).values)
    bm.write(masked, tmp_path / "a.zarr")
    cases.assert_same(bm.read(tmp_path / "a.zarr").valid, valid)


def test_a_mask_leaves_an_alpha_band(data):
    scene = bm.read(data / "formats/rgba.png")
    masked = bm.apply_mask(scene, bm.calc(scene, "band(1) > 99"))
    cases.assert_same(masked.alpha, scene.alpha.values)
    cases.assert_same(masked.valid, (scene.alpha.values != 0) & (scene.values[0] <= 99))
