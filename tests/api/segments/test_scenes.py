"""Segments of scenes: their size, their record, their files, and where their edges lie."""

import json

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import bandmorph as bm
from bandmorph.errors import InputError
from bandmorph.operators.segments import scales
from benchmarks import scenes
from benchmarks.borders import edge_odds
from tests import cases
from tests.api.support import command, described, written

SCENE = bm.demo_scene(600, noise=0)[:, :300]


def last_step(result):
    return json.loads(result.attrs["bandmorph"])["steps"][-1]


@pytest.mark.parametrize("operator", [bm.segment, bm.simplify])
def test_the_recorded_scale_gives_the_same_result(operator):
    fitted = operator(SCENE, "1ha")
    again = operator(SCENE.chunk(y=77, x=200), scale=last_step(fitted)["scale"])
    assert again.chunks[1:] == SCENE.chunk(y=77, x=200).chunks[1:]
    assert "size" not in last_step(again)
    cases.assert_same(again, fitted.values)
    cases.assert_same(operator(SCENE.chunk(y=77, x=200), 100), fitted.values)


def test_with_a_scale_nothing_is_computed():
    def refuse(block):
        raise AssertionError

    lazy = da.zeros((2, 600, 600), chunks=300).map_blocks(refuse, meta=np.empty((0, 0, 0)))
    assert bm.simplify(lazy, scale=1, min_size=4).shape == lazy.shape


def test_the_fit_finds_a_small_valid_part():
    large, valid = np.zeros((4, 3000, 3000), "uint16"), np.zeros((3000, 3000), bool)
    large[:, 1700:1900, 900:1100], valid[1700:1900, 900:1100] = SCENE[:, :200, :200], True
    results = [
        bm.segment(xr.DataArray(a, dims=SCENE.dims), 20, nodata=0)
        for a in (large, da.from_array(large, 900))
    ]
    assert last_step(results[0]) == last_step(results[1])
    assert 20 / 1.5 < valid.sum() / results[0].max() < 20 * 1.5


def test_the_fit_takes_either_byte_order():
    cases.assert_same(bm.segment(SCENE.values.astype(">u2")), bm.segment(SCENE.values))


def test_a_huge_fill_value_does_not_spoil_the_fit():
    pixels = SCENE.values.astype("float32")
    pixels[0, :200] = -3.4e38
    assert 100 / 1.5 < pixels[0].size / bm.segment(pixels).max() < 100 * 1.5


def test_islands_at_most_double_the_segments_of_the_mainland():
    valid = np.ones(SCENE.shape[1:], bool)
    valid[:, :200] = np.indices((300, 200)).sum(axis=0) % 2
    mainland = bm.segment(SCENE.values, 100, valid=valid)[0, :, 201:]
    assert 100 < mainland.size / len(np.unique(mainland)) < 250


def test_a_job_fits_once_and_a_dry_run_never(tmp_path, monkeypatch):
    fits, fit = [], scales.scale_for
    monkeypatch.setattr(scales, "scale_for", lambda *given: fits.append(1) or fit(*given))
    bm.write(SCENE, tmp_path / "scene.tif")
    job = tmp_path / "job.yaml"
    job.write_text("input: scene.tif\noutput: out/{stem}.tif\nsteps: [median, segment: 1ha]")
    assert command("run", job, "--dry-run") == 0
    assert not fits
    assert command("run", job) == 0
    assert len(fits) == 1
    cases.assert_same(bm.read(tmp_path / "out/scene.tif"), bm.segment(bm.median(SCENE)).values)


def test_scenes_with_nothing_to_merge():
    assert not bm.segment(np.zeros((9, 9)), nodata=0).any()
    assert (bm.segment(np.full((2, 300, 520), 7)) == 1).all()
    assert bm.segment(np.array([[3]])).tolist() == [[1]]
    assert bm.segment(np.arange(12).reshape(3, 4), "1e9").max() == 1


def test_each_date_is_segmented_alone(side):
    series = xr.concat(
        [SCENE[:, :20, :30], SCENE[:, 90:110, 200:230].drop_vars(["y", "x"])],
        "time",
        join="override",
        coords="minimal",
        compat="override",
    )
    for operator in (bm.segment, bm.simplify):
        whole = operator(series, 10)
        scale = last_step(whole)["scale"]
        cases.assert_same(whole, np.stack([operator(date, scale=scale) for date in series]))
        cases.assert_same(operator(series.chunk(y=9, x=9), 10), whole.values)


@pytest.mark.parametrize(("chunks", "tile"), [(16, 256), ((64, 600), 256), (590, 600), (520, 512)])
def test_a_write_takes_tiles_that_keep_the_sequence(chunks, tile, tmp_path):
    chained = bm.simplify(
        bm.opening_by_reconstruction(SCENE.chunk(x=100), 3), scale=300, min_size=5
    )
    summary = bm.write(chained, tmp_path / "out.zarr", chunks=chunks)
    assert summary.plan.tile[1] == min(tile, 512)
    expected = bm.simplify(bm.opening_by_reconstruction(SCENE, 3), scale=300, min_size=5)
    cases.assert_same(bm.read(tmp_path / "out.zarr"), expected.values)


def test_the_commands_keep_what_describes_the_scene(tmp_path):
    bm.write(scene := described(), path := tmp_path / "scene.zarr")
    options = "--size", "0.2ha", "--min-size", 4, "--weights", "1,0.5,0"
    arguments = {"size": 20, "min_size": 4, "weights": [1, 0.5, 0]}
    simplified = written(tmp_path, "simplify", path, *options, name="out.zarr")
    cases.assert_same(simplified, bm.simplify(scene, **arguments).values)
    assert simplified.band_scale.values.tolist() == [0.5, 2, 4]
    assert command("segment", path, "-o", tmp_path / "out.tif", *options) == 0
    with rasterio.open(tmp_path / "out.tif") as file:
        cases.assert_same(file.read(), bm.segment(scene, **arguments).values)
        assert (file.nodata, file.scales, file.descriptions) == (0, (1,), ("label",))
        assert not file.read_masks(1)[:3].any() and file.crs == "EPSG:32633"
        assert json.loads(file.tags()["bandmorph"])["steps"][-1]["scale"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be a number from 1"),
        ({"size": "1ha"}, "no pixel size"),
        ({"min_size": -1}, "min_size must be"),
        ({"scale": -1}, "scale must be"),
        ({"scale": float("nan")}, "scale must be"),
        ({"weights": [1]}, "1 values for 2 bands"),
        ({"weights": [1, -1]}, "Each weight must be"),
        ({"weights": {0: 5, 1: 5}}, "weights is a list"),
        ({"weights": [0, 0]}, "All weights are 0"),
    ],
)
def test_bad_input_is_refused(options, message):
    for operator in (bm.segment, bm.simplify):
        with pytest.raises(InputError, match=message):
            operator(np.zeros((2, 3, 3)), **options)


def test_real_scenes_get_the_size_that_was_asked_for(data):
    for name, pixels, valid in scenes.load(data / "scenes"):
        for size in (25, 400):
            mean = valid.sum() / bm.segment(pixels, size, valid=valid).max()
            assert size / 1.5 < mean < size * 1.5, name


def test_edges_are_no_likelier_on_the_borders_of_squares(data):
    (scene,) = scenes.load(data / "scenes", {"": scenes.HELD_OUT["Landsat 8, clouds"]})

    def square_by_square(pixels, **options):
        labels = bm.segment(pixels, **options)
        rows, columns = np.indices(pixels.shape[1:]) // 256
        return 16 * labels + 4 * rows + columns

    assert 0.95 < edge_odds(scene) < 1.05
    assert edge_odds(scene, square_by_square) > 2


def test_a_size_beside_a_scale_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="size has no effect"):
        bm.segment(SCENE.chunk(), "1ha", scale=300)
