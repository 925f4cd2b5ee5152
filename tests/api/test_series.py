"""Time series: slice by slice, and as a median composite."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import bandmorph as bm
from bandmorph.io import metadata
from tests import cases, oracle
from tests.api.support import SPECTRA, command, described, written
from tests.memory import peak_bytes


def slow_median(series, valid, order="bitmix", fill=None):
    """`valid` is (date, y, x), or (date, band, y, x) under the marginal order."""
    if order == "marginal":
        valid = np.broadcast_to(valid if valid.ndim == 4 else valid[:, None], series.shape)
        bands = range(series.shape[1])
        return np.concatenate([slow_median(series[:, [b]], valid[:, b], fill=fill) for b in bands])
    result = series[0].copy()
    codes = [oracle.codes(date, flags, order) for date, flags in zip(series, valid, strict=True)]
    for y, x in np.ndindex(series.shape[2:]):
        seen = sorted((date[y, x], number) for number, date in enumerate(codes) if (y, x) in date)
        if seen:
            result[:, y, x] = series[seen[(len(seen) - 1) // 2][1], :, y, x]
        elif fill is not None:
            result[:, y, x] = fill
    return result


@pytest.fixture
def series():
    """Five dates of three bands, and where they are clear. No date is at the first pixel."""
    random, scene = np.random.default_rng(1), described((20, 36))
    dates = random.integers(1, 255, (5, *scene.shape), np.uint8)
    clear = random.random((5, *scene.shape[1:])) < 0.6
    clear[:, 0, 0] = False
    times = np.arange("2024-05", "2024-10", dtype="M8[M]").astype("M8[ns]")
    array = scene.drop_vars("band_nodata").expand_dims(time=times).copy(data=dates)
    return array.assign_coords(valid=(("time", "y", "x"), clear))


@pytest.mark.parametrize(("bands", "dtype"), [*SPECTRA, (13, "uint16")])
def test_the_composite_equals_the_oracle(bands, dtype):
    for trial, order in enumerate(("bitmix", "marginal", "lexicographic", "bitmix", "marginal")):
        random, count = np.random.default_rng([bands, trial]), (1, 2, 7, 24, 5)[trial]
        tall = cases.image(random, bands, dtype, (count * 4, 9))
        options, valid = cases.validity(random, tall, order)
        pixels = tall.reshape(bands, count, 4, 9).swapaxes(0, 1)
        valid = np.moveaxis(valid.reshape(*valid.shape[:-2], count, 4, 9), -3, 0)
        if "valid" in options:
            options["valid"] = options["valid"].reshape(count, 4, 9)
        fill = options.get("nodata", np.nan)
        fill = fill if fill == fill else np.nan if pixels.dtype.kind == "f" else None
        expected = slow_median(pixels, valid, order, fill)
        for image in (pixels, cases.chunked(random, pixels, 3).rechunk({0: 5}), list(pixels)):
            cases.assert_same(bm.median_composite(image, order=order, **options), expected)


def test_every_kind_of_series(series):
    pixels, clear = series.values, series["valid"].values
    expected = slow_median(pixels, clear)
    plain = series.drop_vars("valid")
    for image, options in [
        (series, {}),
        (series.chunk(time=2, x=16, band=1), {}),
        (series.transpose("band", "x", "time", "y"), {}),
        (series.rename(time="date"), {"dim": "date"}),
        (plain, {"valid": series["valid"].transpose("y", "time", "x")}),
        ([series[0], series[1:].chunk()], {}),
        (list(plain), {"valid": list(clear)}),
    ]:
        result = bm.median_composite(image, **options)
        cases.assert_same(result.transpose("band", "y", "x"), expected)
        cases.assert_same(result["valid"], clear.any(axis=0))
        assert "time" not in result.coords and metadata.offsets_of(result) == (-1, 0, 3)

    dataset = series.drop_vars(["band_scale", "band_offset"]).to_dataset("band")
    cases.assert_same(dataset.morph.median_composite()["green"], expected[1])
    last = bm.median_composite(np.moveaxis(pixels, 1, -1), valid=clear, channel_axis=-1)
    cases.assert_same(last, np.moveaxis(expected, 0, -1))
    first = bm.median_composite(pixels.swapaxes(0, 1), valid=clear, channel_axis=0)
    cases.assert_same(first, expected)
    masked = np.ma.masked_array(pixels, np.broadcast_to(~clear[:, None], pixels.shape))
    for image in (masked, da.from_array(masked, 9, asarray=False)):
        (result,) = da.compute(bm.median_composite(image))
        cases.assert_same(result.data, expected)
        assert (result.mask == ~clear.any(axis=0)).all()
    one_band = bm.median_composite(pixels[:, 0], valid=clear, nodata=0)
    cases.assert_same(one_band, slow_median(pixels[:, :1], clear, fill=0)[0])


def test_a_band_that_no_date_has_stays_masked():
    dates = np.ma.masked_equal(np.uint8([[0, 4], [0, 6]]).reshape(2, 2, 1, 1), 0)
    result = bm.median_composite(dates, order="marginal", invalid="all")
    assert result[:, 0, 0].tolist() == [None, 4]


def test_filters_before_and_after_a_composite(series, tmp_path):
    def chain(image):
        return bm.asf(bm.median_composite(bm.opening(image), nodata=0), 3)

    expected = chain(series).values
    bm.write(chain(series.chunk(x=16)), tmp_path / "out.zarr", chunks=16)
    cases.assert_same(bm.read(tmp_path / "out.zarr"), expected)


def test_an_order_is_fitted_to_all_dates(series):
    series["valid"].values[0] = False
    order = bm.fit_order(series, "pca")
    expected = bm.median_composite(series, order=order).values
    for image in (series, list(series.chunk())):
        cases.assert_same(bm.median_composite(image, order="pca"), expected)
    assert (expected != bm.median_composite(series).values).any()
    assert (expected == series.values).all(axis=1).any(axis=0).all()


def test_other_dimensions_go_slice_by_slice(series, tmp_path):
    both = xr.concat([series, series.copy(data=255 - series.values)], "level")
    bm.write(both.isel(time=[0, 1]), tmp_path / "both.zarr")
    stored = bm.read(tmp_path / "both.zarr", chunks=16)
    for function, arguments in [
        (bm.opening, ("disk:20m",)),
        (bm.asf, (3,)),
        (bm.fill_holes, ()),
        (bm.profile, (3,)),
    ]:
        bm.write(function(stored, *arguments), tmp_path / "out.zarr", chunks=32, overwrite=True)
        result = bm.read(tmp_path / "out.zarr").compute()
        for level, time in np.ndindex(2, 2):
            cases.assert_same(result[level, time], function(both[level, time], *arguments).values)
    for image in (stored, both[:, :2], both[:, :2].chunk(time=1, y=8)):
        result = bm.median_composite(image).values
        for level in range(2):
            expected = slow_median(both.values[level, :2], series["valid"].values[:2])
            cases.assert_same(result[level], expected)


def test_dates_that_do_not_compare_are_refused(series):
    first, second = series[0], series[1]
    for image, options, message in [
        (first, {}, "--dim band"),
        (series, {"dim": "year"}, "Cannot find the dates"),
        (series.values, {"dim": "time"}, "come first"),
        (series.values[0, 0], {}, "A series is"),
        ([], {}, "empty"),
        ([first, second[:, 1:]], {}, "must match"),
        ([first, second.assign_coords(x=second.x + 10)], {}, "another grid"),
        ([first, second.assign_coords(band_offset=("band", [0.0, 0, 0]))], {}, "Harmonize"),
        ([first, second.assign_attrs(nodata=0)], {}, "different nodata"),
        ([first, second.assign_coords(band=["blue", "green", "red"])], {}, "different orders"),
        (series, {"valid": series["valid"].values[1:]}, "each of the 5 dates"),
        (series, {"order": "graph"}, "window"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            bm.median_composite(image, **options)


def test_commands_for_a_time_dimension_and_a_file_for_each_date(series, tmp_path):
    clear, plain = series["valid"].values, series.drop_vars("valid")
    bm.write(series, tmp_path / "series.zarr")
    result = written(tmp_path, "median-composite", tmp_path / "series.zarr", "--chunks", 16)
    cases.assert_same(result, slow_median(series.values, clear))
    cases.assert_same(result["valid"], clear.any(axis=0))
    assert metadata.transform_of(result) == metadata.transform_of(series)

    dates, masks = ([tmp_path / f"{name}{n}.tif" for n in range(3)] for name in ("date", "mask"))
    for n in range(3):
        bm.write(plain[n], dates[n])
        bm.write(~series["valid"][n].drop_vars("valid"), masks[n])
    result = written(tmp_path, "median-composite", *dates, "--nodata", 0, "--masks", *masks)
    cases.assert_same(result, slow_median(series.values[:3], clear[:3], fill=0))
    assert metadata.nodata_of(result) == (0, 0, 0) and "valid" not in result.coords
    assert command("median-composite", *dates, "-o", tmp_path / "x.tif", "--masks", masks[0]) == 2


def test_a_real_series_with_a_band_for_each_date(tmp_path, data):
    ndvi, clouds = (data / f"scenes/timeseries_{name}_68dates.tif" for name in ("ndvi", "clouds"))
    words = "median-composite", ndvi, "--dim", "band", "--chunks", 64
    result = written(tmp_path, *words, "--mask", clouds)
    seen = np.where(bm.read(clouds).values, np.nan, bm.read(ndvi).values)
    cases.assert_same(result[0], np.nanquantile(seen, 0.5, axis=0, method="lower"))
    assert metadata.band_names(result) == ("median",)


def test_tiles_shrink_with_the_number_of_dates(tmp_path):
    for count in (4, 200):
        zarr.create_array(
            path := tmp_path / f"{count}.zarr",
            shape=(count, 4, 2048, 2048),
            chunks=(1, 4, 128, 128),
            dtype="uint16",
            dimension_names=("time", "band", "y", "x"),
        )
        result = bm.median_composite(bm.read(path))
        for tile in (bm.plan(result).tile, result.data.chunksize[1:]):
            assert count * 8 * np.prod(tile) <= 64 << 20


@pytest.mark.slow
def test_the_composite_works_in_little_memory():
    pixels = np.random.default_rng(2).integers(0, 256, (100, 3, 500, 500), np.uint8)
    bm.median_composite(pixels[..., :2, :2])
    assert peak_bytes(lambda: bm.median_composite(pixels)) < pixels.nbytes / 8
