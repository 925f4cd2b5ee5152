import math
import tempfile
from fractions import Fraction

import dask
import dask.array as da
import numpy as np
import pytest
import skimage.color
import skimage.measure
import xarray as xr

import bandmorph as bm
from bandmorph.errors import InputError, RunError
from bandmorph.measures import false_pixels
from tests.memory import peak_bytes

measures = bm.measures
DTYPES = ["bool", "uint8", "int8", "int16", "uint32", "int64", "uint64", "float16", "float64"]


def pair(dtype, bands=3, shape=(13, 17), seed=0):
    """Two images from a few extreme values, so that zones and repeats are common."""
    rng = np.random.default_rng(seed)
    if dtype == "bool":
        levels = [False, True]
    elif np.dtype(dtype).kind == "f":
        levels = [0.0, -0.0, 0.1, -300.7, 6e4]
    else:
        levels = [np.iinfo(dtype).min, 1, np.iinfo(dtype).max - 1, np.iinfo(dtype).max]
    palette = rng.choice(np.array(levels, dtype), (bands, 40))
    weights = 0.5 ** np.arange(40) + 0.002
    before = palette[:, rng.choice(40, shape, p=weights / weights.sum())]
    after = np.where(rng.random(shape) < 0.3, palette[:, rng.integers(0, 40, shape)], before)
    return before, after, rng.random(shape) > 0.15


def chunked(array, seed):
    rng = np.random.default_rng(seed)
    cuts = [np.sort(rng.integers(0, length + 1, 5)) for length in array.shape[-2:]]
    sizes = [np.diff([0, *cut, n]).tolist() for cut, n in zip(cuts, array.shape[-2:], strict=True)]
    return da.from_array(array, (*[1] * (array.ndim - 2), *map(tuple, sizes)))


def spectra(image):
    return [tuple(row) for row in image.reshape(len(image), -1).T.tolist()]


def zones(image, valid, connectivity):
    numbers = {spectrum: n + 1 for n, spectrum in enumerate(set(spectra(image)))}
    labels = np.array([numbers[s] for s in spectra(image)]).reshape(valid.shape) * valid
    return skimage.measure.label(labels, connectivity=connectivity // 4).max()


def false_map(before, after, valid):
    known = set(spectra(before[:, valid]))
    return np.array([s not in known for s in spectra(after)]).reshape(valid.shape) & valid


@pytest.fixture
def small_parts(monkeypatch, tmp_path):
    """Make even a small image spill to many scratch files."""
    monkeypatch.setattr(false_pixels, "PART_BYTES", 256)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("dtype", DTYPES)
def test_errors_match_their_definitions(dtype):
    before, after, valid = pair(dtype)
    old, new = ([Fraction(v) for v in x[:, valid].ravel().tolist()] for x in (before, after))
    errors = [abs(u - v) for u, v in zip(old, new, strict=True)]
    squares = sum(e * e for e in errors)
    tolerance = {"rel": 0 if before.itemsize <= 2 and dtype != "float16" else 1e-15, "abs": 0}
    expected = pytest.approx(float(sum(errors) / len(old)), **tolerance)
    assert measures.mae(before, after, valid=valid) == expected
    assert measures.mse(before, after, valid=valid) == pytest.approx(
        float(squares / len(old)), **tolerance
    )
    snr = 10 * math.log10(sum(v * v for v in old) / squares)
    assert measures.snr(before, after, valid=valid) == pytest.approx(snr, rel=1e-13)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("connectivity", [4, 8])
def test_flat_zones_match_labelling(dtype, connectivity):
    before, after, valid = pair(dtype, bands=5)
    options = {"valid": valid, "connectivity": connectivity}
    counts = [zones(image, valid, connectivity) for image in (before, after)]
    assert measures.flat_zones(chunked(before, len(dtype)), **options) == counts[0]
    reduction = measures.flat_zone_reduction(before, after, **options)
    assert reduction == pytest.approx(100 * (1 - counts[1] / counts[0]))


def test_zones_that_touch_only_at_the_corner_of_four_chunks():
    image = da.from_array(np.kron([[1, 2], [2, 1]], np.ones((2, 2), "uint8")), 2)
    assert measures.flat_zones(image) == 2
    assert measures.flat_zones(image, connectivity=4) == 4


def test_a_serpentine_is_one_zone_across_many_chunks():
    image = np.zeros((21, 20), "uint8")
    image[::2] = image[1::4, -1] = image[3::4, 0] = 1
    assert measures.flat_zones(da.from_array(image, (1, 4)), valid=image > 0) == 1


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("spill", [False, True])
def test_false_spectra_match_a_set(dtype, spill, request):
    scratch = request.getfixturevalue("small_parts") if spill else None
    before, after, valid = pair(dtype, bands=9)
    expected = false_map(before, after, valid)
    assert expected.any()
    images = chunked(before, 1), chunked(after, 2)
    np.testing.assert_array_equal(measures.false_spectra_map(*images, valid=valid), expected)
    assert measures.false_spectra(before, after, valid=valid) == expected.sum()
    assert scratch is None or not list(scratch.iterdir())


def test_a_spectrum_that_only_nodata_hides_is_false():
    before, after = np.array([[[1, 2, 3]]], "uint8"), np.array([[[3, 1, 3]]], "uint8")
    found = measures.false_spectra_map(before, after, valid=np.array([[True, True, False]]))
    assert found.tolist() == [[True, False, False]]


def test_only_the_marginal_order_makes_false_spectra():
    image = np.random.default_rng(0).integers(0, 256, (3, 20, 20), "uint8")
    assert measures.false_spectra(image, bm.median(image)) == 0
    assert measures.false_spectra(image, bm.median(image, order="marginal")) > 200


def test_a_full_scratch_disk_is_named(small_parts, monkeypatch):
    monkeypatch.setattr(false_pixels, "Path", FullDisk)
    with pytest.raises(RunError, match=r"No space.*TMPDIR"):
        measures.false_spectra(*pair("uint8")[:2])


class FullDisk(type(false_pixels.Path())):
    def open(self, mode):
        return open("/dev/full", mode)  # noqa: PTH123


@pytest.mark.slow
def test_counting_false_spectra_holds_only_parts_of_the_scene(monkeypatch):
    monkeypatch.setattr(false_pixels, "PART_BYTES", 2 << 20)
    measures.false_spectra(*pair("int64")[:2])
    before = da.random.default_rng(0).integers(0, 2**60, (2, 2400, 2400), chunks=(2, 240, 240)) * 2
    counts = []
    with dask.config.set(scheduler="sync"):
        peak = peak_bytes(lambda: counts.append(measures.false_spectra(before, before + 1)))
    assert set(counts) == {2400**2}
    assert peak < before.nbytes / 3


def test_ncd_matches_scikit_image():
    before, after = np.random.default_rng(0).integers(0, 256, (2, 3, 9, 9), "uint8")
    before[:, 0] //= 30  # the linear foot of both curves
    before[:, 0, 0] = 0
    old, new = (skimage.color.rgb2luv(x, channel_axis=0) for x in (before, after))
    expected = np.linalg.norm(old - new, axis=0).sum() / np.linalg.norm(old, axis=0).sum()
    ncd = measures.ncd(before, after)
    assert ncd == pytest.approx(expected, rel=2e-4)
    assert measures.ncd(before * np.uint16(257), after * np.uint16(257)) == pytest.approx(ncd)
    assert measures.ncd(before / 255, after / 255) == ncd
    assert measures.ncd(before * 4.0, after * 4.0, white=1020) == ncd


def test_no_chunking_or_scheduler_changes_a_digit(small_parts):
    from distributed import Client

    rng = np.random.default_rng(0)
    before = rng.random((3, 20, 23)) * 10.0 ** rng.integers(-9, 9, (20, 23))
    after = np.where(rng.random((20, 23)) < 0.5, before[:, ::-1], before * 0.9)
    options = {"valid": rng.random((20, 23)) > 0.1, "white": 1e8}
    whole = measures.compare(before, after, **options)
    assert whole["false_spectra"] > 0 and whole["ncd"] > 0
    assert measures.compare(chunked(before, 1), chunked(after, 2), **options) == whole
    with Client(processes=False, n_workers=2, dashboard_address=None):
        assert measures.compare(da.from_array(before, 9), after, **options) == whole


def test_every_kind_of_image_gives_the_same_figures():
    before, after, valid = pair("int16")
    expected = measures.compare(before, after, valid=valid)
    holed = xr.DataArray(np.where(valid, before, 7), dims=("band", "y", "x"), attrs={"nodata": 7})
    dataset = xr.Dataset({name: (("y", "x"), after[i]) for i, name in enumerate("abc")})
    masked = np.ma.array(before, mask=np.broadcast_to(~valid, before.shape))
    assert measures.compare(holed.chunk(x=5), dataset) == expected
    assert measures.compare(masked, after.astype("float32")) == expected
    last = [np.moveaxis(image, 0, -1) for image in (holed.values, after)]
    assert measures.compare(*last, nodata=7, channel_axis=-1) == expected


def test_each_date_of_a_series_is_an_image_of_its_own():
    first, second, _ = pair("uint8", bands=6)
    series = xr.DataArray(np.stack([first, second]), dims=("time", "band", "y", "x"))
    found = measures.false_spectra_map(series, series[::-1])
    everywhere = np.ones(first.shape[1:], bool)
    np.testing.assert_array_equal(found[0], false_map(first, second, everywhere))
    np.testing.assert_array_equal(found[1], false_map(second, first, everywhere))
    assert measures.flat_zones(series) == zones(first, everywhere, 8) + zones(second, everywhere, 8)
    assert measures.mae(series, series[::-1]) == measures.mae(first, second)


def test_limits():
    zeros, ones = np.zeros((2, 2)), np.ones((2, 2))
    assert measures.snr(zeros, zeros) == math.inf
    assert measures.snr(zeros, ones) == -math.inf
    assert measures.mae(ones * np.inf, ones * np.inf) == 0
    assert measures.mae(ones, ones * np.inf) == math.inf
    assert measures.mae(zeros, ones * 5e-324) == 5e-324
    assert measures.flat_zones(ones * np.nan) == 0
    assert measures.mae(np.array([[2**62 + 1]]), np.array([[2**62 + 2]])) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: measures.mae(x, x[:, 1:]), "shape"),
        (lambda x: measures.mae(x, x[1:]), "shape"),
        (lambda x: measures.mae(x, x, nodata=0), "no pixel"),
        (lambda x: measures.mae(x.astype("int64"), x.astype("float32")), "int64.*float32"),
        (lambda x: measures.ncd(x[1:], x[1:]), "three bands"),
        (lambda x: measures.ncd(x.astype("int16"), x.astype("int16")), "white"),
        (lambda x: measures.ncd(x, x, white=0), "white"),
        (lambda x: measures.flat_zones(x, connectivity=6), "4 or 8"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(np.zeros((3, 4, 4), "uint8"))
