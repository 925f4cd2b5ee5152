"""Codes in memory and in stores."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bandmorph as bm
from bandmorph.io import metadata
from bandmorph.io.metadata.bands import bands_of
from tests import cases, oracle
from tests.api.support import SPECTRA, command, described, written

SAMPLE = Path(__file__).parents[1] / "samples/codes-v1.zarr"


def sample_scene():
    scene = described((2, 3)).copy(data=np.arange(18, dtype=np.uint8).reshape(3, 2, 3) * 15)
    return scene.assign_coords(valid=(("y", "x"), [[True, False, True], [True, True, True]]))


def assert_restored(actual, scene):
    cases.assert_same(actual, scene.values)
    assert repr(bands_of(actual)) == repr(bands_of(scene))
    for fact in (metadata.transform_of, metadata.crs_of, metadata.colormap_of, metadata.nbits_of):
        assert fact(actual) == fact(scene)
    for name in {"valid", "alpha"} & set(scene.coords):
        cases.assert_same(actual[name], scene[name].values)
    assert "bandmorph_codes" not in actual.attrs


@pytest.mark.parametrize(("bands", "dtype"), [*SPECTRA, (13, "uint16")])
@pytest.mark.parametrize("order", ["bitmix", "lexicographic"])
def test_words_are_the_oracles_codes(bands, dtype, order):
    random = np.random.default_rng(bands)
    pixels = cases.image(random, bands, dtype, (5, 7))
    expected = oracle.codes(pixels, np.ones((5, 7), bool), order)
    for image in (pixels, cases.chunked(random, pixels)):
        codes = bm.encode(image, order=order)
        words = np.asarray(codes)
        assert words.dtype.kind == "u" and not np.shares_memory(words, pixels)
        for (y, x), code in expected.items():
            assert sum(int(w) << 64 * n for n, w in enumerate(words[::-1, y, x])) == code
        cases.assert_same(bm.decode(codes, bands=bands, dtype=dtype, order=order), pixels)


@pytest.mark.parametrize("order", ["marginal", "pca", "band:green"])
def test_a_dataarray_records_its_order(order):
    scene = described()
    assert_restored(scene.chunk(x=20).morph.encode(order=order).morph.decode(), scene)


def test_filtering_codes_filters_pixels():
    pixels = described().values
    codes = bm.opening(bm.encode(pixels), 5)
    cases.assert_same(bm.decode(codes, bands=3, dtype="uint8"), bm.opening(pixels, 5))


def test_other_kinds_of_image():
    pixels = described().values
    last = np.moveaxis(pixels, 0, -1)
    codes = bm.encode(last, channel_axis=-1)
    assert codes.shape == (*last.shape[:2], 1)
    cases.assert_same(bm.decode(codes, bands=3, dtype="uint8", channel_axis=-1), last)

    masked = np.ma.masked_equal(pixels, 0)
    restored = bm.decode(bm.encode(masked), bands=3, dtype="uint8")
    cases.assert_same(restored.data, pixels)
    assert (restored.mask == masked.mask.any(axis=0)).all()

    dataset = xr.Dataset({n: (("y", "x"), p) for n, p in zip("rgb", pixels, strict=True)})
    dataset["g"].attrs = {"_FillValue": 255, "scale_factor": 2.0}
    for image in (dataset, dataset[["g"]]):
        restored = bm.decode(bm.encode(image))
        xr.testing.assert_equal(restored, image)
        assert restored["g"].attrs.items() >= image["g"].attrs.items()


@pytest.mark.parametrize(
    "name",
    [
        "scenes/sar_float32_nan.tif",
        *(f"formats/{n}.tif" for n in ("alpha_band", "palette", "nbits15", "float_extreme_nodata")),
        "formats/climate_two_variables.nc",
    ],
)
def test_commands_restore_real_files(name, tmp_path, data):
    codes = written(tmp_path, "encode", data / name, name="codes.zarr")
    assert set(metadata.nodata_of(codes)) == {None}
    restored = written(tmp_path, "decode", tmp_path / "codes.zarr", name="restored.zarr")
    gains_nan = name.endswith("float32_nan.tif")  # as any output of floats without a nodata does
    assert_restored(restored, bm.read(data / name, **({"nodata": np.nan} if gains_nan else {})))


def test_the_first_format_still_decodes():
    assert_restored(bm.decode(bm.read(SAMPLE)), sample_scene())
    opened = xr.open_zarr(SAMPLE)
    cases.assert_same(bm.decode(opened).to_dataarray(), sample_scene().values)
    cases.assert_same(bm.encode(sample_scene(), order="lexicographic"), opened["band_data"].values)


def test_wrong_codes_are_refused(tmp_path, capsys):
    codes = bm.encode(described())
    newer = json.dumps(json.loads(codes.attrs["bandmorph_codes"]) | {"version": 2})
    for image, options, message in [
        (codes.assign_attrs(bandmorph_codes=newer), {}, "Upgrade"),
        (codes.assign_attrs(bandmorph_codes="[]"), {}, "damaged"),
        (codes, {"bands": 4}, "record 3 bands"),
        (codes.astype(float), {}, "words of uint32"),
        (codes.values, {}, "bands and dtype"),
        (codes.values, {"bands": 13, "dtype": "uint16"}, "are 4 words"),
        (codes.values, {"bands": 3, "dtype": "text"}, "dtype is"),
        (codes.values, {"bands": 1, "dtype": "uint8"}, "do not fit"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            bm.decode(image, **options)
    bm.write(described(), tmp_path / "plain.tif")
    assert command("decode", tmp_path / "plain.tif", "-o", tmp_path / "out.tif") == 2
    assert "result of encode" in capsys.readouterr().err
