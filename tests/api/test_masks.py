"""Cleaning cloud masks, and filtering under them."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import bandmorph as bm
from tests import cases, oracle
from tests.api.support import check, command, written

LANDSAT = "products/LC08_L2SP_001062_20201031_20201106_02_T2"


def stored(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)


def grown(flags, radius, valid=True):
    """Dilation by a disk, from exact distances."""
    if not (flags & valid).any():
        return flags
    return np.where(valid, ndimage.distance_transform_edt(~(flags & valid)) <= radius, flags)


def cleaned(flags, closing, opening, buffer, valid=True):
    flags = ~grown(~grown(flags, closing, valid), closing, valid)
    return grown(grown(~grown(~flags, opening, valid), opening, valid), buffer, valid)


@pytest.mark.parametrize("radii", [(0, 0, 0), (2, 0, 0), (1, 2, 3), (0, 1, 2.5), (3, 1, 0)])
def test_cleaning_equals_exact_distances(radii):
    random = np.random.default_rng(1)
    flags = ndimage.uniform_filter(random.random((50, 70)), 4) > 0.53
    valid = random.random(flags.shape) < 0.95
    expected = cleaned(flags, *radii, valid)
    assert 0 < expected[valid].mean() < 1
    options = dict(zip(("closing", "opening", "buffer"), radii, strict=True))
    check(bm.clean_mask, random, flags, expected, valid=valid, **options)


@pytest.mark.parametrize("radius", [100, 137])
def test_large_buffers_are_exact_disks(radius):
    flags = np.zeros((300, 420), bool)
    flags[150, 140] = flags[3, 410] = True
    check(bm.clean_mask, np.random.default_rng(2), flags, grown(flags, radius), buffer=radius)


def test_nodata_takes_part_if_it_means_clear_or_is_asked_for():
    def buffered(values, **options):
        return bm.clean_mask(np.uint8([values]), buffer=1, **options)[0].tolist()

    assert buffered([0, 0, 1, 0, 0], nodata=0) == [0, 1, 1, 1, 0]
    assert buffered([255, 0, 0, 1, 0], nodata=255) == [1, 0, 1, 1, 1]
    assert buffered([0, 9, 4, 4, 0], nodata=0, classes="cloud") == [0, 1, 1, 0, 0]
    assert buffered([0, 4, 4, 4, 9], nodata=0, classes="nodata,cloud") == [1, 1, 0, 1, 1]
    assert bm.clean_mask(np.eye(3, dtype=bool), buffer="rectangle:1x5").all()


def test_bad_arguments():
    with pytest.raises(bm.InputError, match="one band"):
        bm.clean_mask(np.zeros((2, 4, 4), bool))
    for options, message in [
        ({"classes": "fog"}, "no class"),
        ({"bits": 9}, "no bit 9"),
        ({"classes": 3, "bits": 3}, "only one"),
        ({"buffer": -1}, "buffer must be"),
        ({"buffer": "30m"}, "pixel"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            bm.clean_mask(np.zeros((4, 4), np.uint8), **options)


def test_sentinel2_clouds_are_cleaned_and_then_left_alone(tmp_path, data):
    folder = data / "scenes/sentinel2_cloudy"
    scl = stored(folder / "SCL.jp2")
    radii = "--closing", 2, "--opening", "120m", "--buffer", "0.6km"
    expected = cleaned(np.isin(scl, (3, 8, 9)), 2, 1, 5, scl != 0)
    for source, flag in ((folder, "--mask-classes"), (folder / "SCL.jp2", "--classes")):
        words = "clean-mask", source, flag, "cloud,shadow", *radii, "--chunks", 256
        cases.assert_same(written(tmp_path, *words, name="clouds.tif")[0], expected)

    band = stored(folder / "B04.jp2")[None]
    valid = ~expected & (band[0] != 0)
    result = written(tmp_path, "dilation", folder / "B04.jp2", "--mask", tmp_path / "clouds.tif")
    brightest = ndimage.maximum_filter(np.where(valid, band, 0), (1, 3, 3))
    cases.assert_same(result, np.where(valid, brightest, band))
    assert not result["valid"].values[expected].any()


def test_landsat_quality_bits(tmp_path, data, capsys):
    quality = stored(next((data / LANDSAT).glob("*QA_PIXEL.TIF")))
    result = written(tmp_path, "clean-mask", data / LANDSAT, "--bits", "shadow,5", "--buffer", 2)
    cases.assert_same(result[0], grown(quality & 0b110000 != 0, 2))
    assert command("clean-mask", data / LANDSAT, "-o", tmp_path / "other.tif") == 2
    assert "--bits cloud" in capsys.readouterr().err


def test_a_quality_band_keeps_clouds_out_of_a_reconstruction(tmp_path, data):
    path, quality = (data / f"scenes/landsat8_cloudy_{name}.tif" for name in ("7band", "bqa"))
    whole = bm.read(path)
    x, y = whole.x.values, whole.y.values
    for top in range(0, 560, 40):  # the first window that is partly cloudy
        valid = stored(quality)[top : top + 40, :48] < 2**15
        if 0.3 < valid.mean() < 0.9:
            break
    assert not valid.all()
    words = "--bands", 4, "--bounds", f"{x[0]},{y[top + 39]},{x[47]},{y[top]}", "--chunks", 16
    mask = "--mask", quality, "--mask-bits", 15
    result = written(tmp_path, "opening-by-reconstruction", path, *words, *mask)
    pixels = whole.values[3:4, top : top + 40, :48]
    expected = oracle.apply(lambda f: oracle.opening_by_reconstruction(f, 3), [pixels], [valid])
    cases.assert_same(result, expected)
    cases.assert_same(result["valid"], valid)
