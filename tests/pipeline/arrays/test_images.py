"""Every kind of input gives a result of its own kind."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.io import metadata
from bandmorph.pipeline.arrays.provenance import record_of
from bandmorph.pipeline.staged import in_memory
from tests.cases import assert_same

SCENE = bm.demo_scene(48)
PIXELS = SCENE.values
CLEAN = bm.asf(PIXELS)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "x", "band"), ("x", "band", "y")])
def test_data_arrays_keep_their_labels(lazy, dims):
    image = (SCENE.chunk(x=20, y=30, band=2) if lazy else SCENE).transpose(*dims).rename("scene")
    result = image.morph.asf()
    assert isinstance(result.data, da.Array) == lazy
    (step,) = record_of(result.attrs)["steps"]
    assert (step["operator"], step["sizes"], step["order"]["order"]) == ("asf", [3, 5], "bitmix")
    expected = SCENE.copy(data=CLEAN).transpose(*dims).rename("scene")
    xr.testing.assert_identical(result, expected.assign_attrs(bandmorph=result.attrs["bandmorph"]))
    assert "bandmorph" not in image.attrs


@pytest.mark.parametrize("lazy", [False, True])
def test_datasets_have_a_variable_per_band(lazy):
    dataset = (SCENE.chunk(x=20) if lazy else SCENE).to_dataset("band")
    dataset["red"].attrs["units"] = "DN"
    result = dataset.morph.asf()
    assert result["red"].attrs["units"] == "DN"
    assert_same(result.to_dataarray("band"), CLEAN)
    assert_same(bm.gradient(dataset).to_dataarray("band"), bm.gradient(PIXELS))
    assert_same(bm.gradient(dataset, norm=True)["norm"], bm.gradient(PIXELS, norm=True)[0])


def test_a_zarr_array_is_not_loaded():
    stored = zarr.create_array({}, data=np.zeros_like(PIXELS), chunks=(1, 16, 16))
    result = bm.asf(stored)
    stored[...] = PIXELS
    assert isinstance(result, da.Array)
    assert_same(result, CLEAN)
    assert_same(result[1:, 5:9], CLEAN[1:, 5:9])


def test_bands_of_different_types_are_refused():
    dataset = SCENE.to_dataset("band")
    with pytest.raises(bm.InputError, match=r"dataset\[\["):
        bm.erosion(dataset.assign(red=dataset["red"].astype("f4")))


@pytest.mark.parametrize("wrap", [np.array, da.from_array])
def test_bare_layouts(wrap):
    assert_same(bm.asf(wrap(PIXELS.transpose(1, 2, 0)), channel_axis=-1), CLEAN.transpose(1, 2, 0))
    assert_same(bm.asf(wrap(PIXELS[0])), bm.asf(PIXELS[:1])[0])
    assert_same(bm.asf(wrap(PIXELS.astype(">u2"))), CLEAN)
    assert_same(bm.asf(wrap(PIXELS[:, ::-1, ::-1])), CLEAN[:, ::-1, ::-1])
    assert_same(bm.asf(wrap(np.stack([PIXELS, CLEAN]))), np.stack([CLEAN, bm.asf(CLEAN)]))


def test_every_way_to_mark_pixels_invalid():
    valid = np.random.default_rng(0).random((48, 48)) < 0.8
    holed = PIXELS * valid
    expected = bm.median(holed, nodata=0)
    assert not np.array_equal(expected, bm.median(holed))
    scene = SCENE.copy(data=holed)
    for image, options in [
        (holed, {"valid": valid}),
        (holed, {"valid": da.from_array(valid, 20)}),
        (scene.assign_attrs(nodata=0), {}),
        (scene.assign_attrs(nodata=5).chunk(x=20), {"nodata": 0}),
        (scene.assign_coords(valid=(("x", "y"), valid.T)).chunk(y=20), {}),
        (scene.assign_coords(alpha=(("y", "x"), valid * np.uint8(3))), {}),
        (np.ma.masked_equal(holed, 0), {}),
    ]:
        assert_same(bm.median(image, **options), expected)
    assert_same(bm.median(scene.assign_attrs(nodata=0), nodata=None), bm.median(holed))
    for masked in (np.ma.masked_equal(holed, 0), da.ma.masked_equal(da.from_array(holed), 0)):
        assert_same(np.ma.getmaskarray(dask.compute(bm.median(masked))[0]), holed == 0)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("as_dataset", [False, True])
@pytest.mark.parametrize("nodata", [0, None, (0, 0, None, 7)])
def test_a_given_nodata_holds_for_later_steps_and_the_file(lazy, as_dataset, nodata, tmp_path):
    pixels = PIXELS * (np.random.default_rng(0).random((48, 48)) < 0.8)
    scene = SCENE.copy(data=pixels).assign_attrs(nodata=int(pixels.max()))
    scene = scene.chunk(x=20) if lazy else scene
    if as_dataset:
        scene = scene.to_dataset("band").map(lambda band: band.assign_attrs(scene.attrs))
    bm.write(bm.erosion(bm.dilation(scene, nodata=nodata)), tmp_path / "out.zarr")
    written = bm.read(tmp_path / "out.zarr")
    assert_same(written, bm.erosion(bm.dilation(pixels, nodata=nodata), nodata=nodata))
    assert metadata.nodata_of(written) == (nodata if np.ndim(nodata) else (nodata,) * 4)


def test_a_masked_result_fills_with_its_nodata():
    masked = np.ma.masked_equal(PIXELS, PIXELS[0, 0, 0])
    assert bm.erosion(masked).filled()[0, 0, 0] == PIXELS[0, 0, 0]
    assert bm.gradient(masked).filled()[0, 0, 0] == -(2**31)
    by_default = np.ma.masked_array(PIXELS, masked.mask)
    assert bm.erosion(by_default).fill_value == by_default.fill_value


def test_a_difference_has_its_own_nodata_and_no_offset(data):
    scene = bm.read(data / "formats/scale_offset.tif")
    result = bm.gradient(scene)
    assert result.attrs["nodata"] == -(2**31)
    assert_same(result["band_scale"], scene["band_scale"].values)
    assert not result["band_offset"].any()


def test_a_result_never_shares_memory_with_its_input():
    assert not np.shares_memory(bm.erosion(PIXELS, 1), PIXELS)


def test_large_arrays_are_shared_between_threads(monkeypatch):
    tiles, run = [], in_memory.run
    monkeypatch.setattr(in_memory, "run", lambda *a: tiles.append(a[1]) or run(*a))
    large = np.tile(PIXELS, (1, 24, 24))
    results = []
    for threads in (1, 4):
        with dask.config.set(num_workers=threads):
            results.append(bm.asf(large))
    assert_same(*results)
    assert np.prod(tiles[-1]) <= large[0].size / 4


def test_every_operator_is_a_function_and_a_method():
    for name, operator in OPERATORS.items():
        assert getattr(bm, name) is operator.function
        assert getattr(SCENE.morph, name).__wrapped__ is operator.function


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bm.erosion(PIXELS.astype(complex)), "no order"),
        (lambda: bm.erosion(PIXELS[0, 0]), r"\(y, x\)"),
        (lambda: bm.erosion(PIXELS[:, :0]), "must have pixels"),
        (lambda: bm.erosion(np.ones((20_000, 2, 3))), "channel_axis=-1"),
        (lambda: bm.erosion("scene.tif"), "bandmorph.read"),
        (lambda: bm.erosion(PIXELS, order="bitmx"), "bitmix"),
        (lambda: bm.erosion(PIXELS, nodata=-1), "no uint16 value"),
        (lambda: bm.erosion(PIXELS, nodata=(0, 0)), "2 values for 4 bands"),
        (lambda: bm.erosion(PIXELS, valid=PIXELS[0]), "boolean"),
        (lambda: bm.erosion(PIXELS, invalid="some"), "'any' or 'all'"),
        (lambda: bm.erosion(PIXELS, channel_axis=3), "channel_axis"),
        (lambda: bm.rank(PIXELS, 3, 50), "from 0 to 1"),
        (lambda: bm.asf(PIXELS, ()), "empty"),
        (lambda: bm.asf(PIXELS, connectivity=2), "4 or 8"),
        (lambda: bm.asf(PIXELS, max_rounds=3), "convergence='rounds'"),
        (lambda: bm.area_opening(PIXELS, 0), "from 1"),
        (lambda: bm.leveling(PIXELS, "asf"), "asf:N"),
        (lambda: bm.reconstruction(PIXELS[:2], PIXELS), "must match"),
        (lambda: bm.reconstruction(SCENE[:, 1:], SCENE[:, :-1]), "another grid"),
        (lambda: bm.erosion(SCENE, valid=SCENE[0, ::-1] > 0), "another grid"),
        (lambda: bm.reconstruction(SCENE[::-1], SCENE), "different orders"),
        (lambda: bm.leveling(SCENE, SCENE[::-1].to_dataset("band")), "different orders"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(bm.InputError, match=message):
        call()
