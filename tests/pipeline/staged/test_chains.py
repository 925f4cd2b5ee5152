"""`write` stages our results wherever they lie in a Dask graph."""

import logging
import re
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import Client, get_task_stream

import bandmorph as bm
from bandmorph.io.sources import block_cache, stored
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.tiles import tile_work
from tests.cases import assert_same
from tests.memory import peak_bytes
from tests.pipeline.staged.support import stopped_at

SCENE = bm.demo_scene(96)
CHAINS = {
    "plus one": lambda x: bm.asf(x, [3]) + 1,
    "depth": lambda x: bm.fill_holes(x[:1]) - x[:1],
    "crop": lambda x: bm.asf(x, [3]).isel(y=slice(5, None), band=[2, 0]),
    "cast": lambda x: bm.median(x).astype("float32"),
    "one band": lambda x: bm.area_opening(x, 30)[1],
    "centred": lambda x: (y := bm.asf(x, [3])) - y.mean(("y", "x")),
    "twice": lambda x: bm.opening_by_reconstruction(bm.fill_holes(x) // 2, 5) + x,
    "two results": lambda x: bm.median(y := bm.asf(x, [3])) - y,
    "as a mask": lambda x: bm.median(x, valid=bm.fill_holes(x)[0] > 600),
    "dataset": lambda x: bm.asf(x.to_dataset("band"), [3])["red"] * 2,
}


@pytest.fixture
def scene(tmp_path):
    bm.write(SCENE, tmp_path / "scene.tif")
    return bm.read(tmp_path / "scene.tif", chunks=40)


@pytest.fixture
def evaluated(monkeypatch):
    """Counts the tiles on which an operator runs."""
    tiles, evaluate = Counter(), tile_work.evaluate_tile

    def counting(stage, grid, tile, fetch):
        tiles[tile] += bool(stage.operators) or stage.needs != stage.leaves
        return evaluate(stage, grid, tile, fetch)

    monkeypatch.setattr(tile_work, "evaluate_tile", counting)
    return tiles


def expected(name, scene):
    pixels = CHAINS[name](scene.compute()).values
    return pixels[None] if pixels.ndim == 2 else pixels


@pytest.mark.sweep
@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_is_staged_as_planned(name, scene, tmp_path, caplog, monkeypatch):
    result, counted, totals = CHAINS[name](scene), [], []
    start = Progress.__init__
    monkeypatch.setattr(Progress, "advance", lambda _, tiles=1, **_more: counted.append(tiles))
    monkeypatch.setattr(Progress, "__init__", lambda *a: totals.append(a[1]) or start(*a))
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("planning read pixels")):
        plan = bm.plan(result, chunks=32)
    with caplog.at_level(logging.INFO, "bandmorph"):
        summary = bm.write(result, tmp_path / "out.zarr", chunks=32)
    monkeypatch.undo()
    passes = re.findall(r"pass (\d+) of (\d+)", caplog.text)
    assert passes == [(str(n + 1), str(plan.passes)) for n in range(plan.passes)]
    assert plan.passes >= 3 and totals == [sum(counted)]
    assert summary.convergence or name == "cast"
    assert_same(bm.read(tmp_path / "out.zarr"), expected(name, scene))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.sweep
@pytest.mark.parametrize("name", CHAINS)
def test_a_rerun_filters_nothing_again(name, scene, tmp_path, evaluated):
    with stopped_at(3, "receipts/"), dask.config.set(num_workers=1):
        bm.write(CHAINS[name](scene), tmp_path / "out.tif", chunks=32)
    evaluated.clear()
    again = CHAINS[name](bm.read(tmp_path / "scene.tif", chunks=40))
    assert bm.write(again, tmp_path / "out.tif", chunks=32).resumed_tiles >= 9 + 3
    assert evaluated.total() == (9 - 3 if name == "as a mask" else 0)
    assert_same(bm.read(tmp_path / "out.tif"), expected(name, scene))


def test_the_scratch_of_the_plan_is_enough(scene, tmp_path):
    result = CHAINS["twice"](scene)
    with stopped_at(0, "ready"):
        bm.write(result, tmp_path / "out.zarr", chunks=32)
    files = [file for file in tmp_path.glob(".*/scratch/**/0.*.*") if file.is_file()]
    held = sum(file.stat().st_size for file in files)
    assert 3 * SCENE.nbytes <= held <= bm.plan(result, chunks=32).scratch


def test_a_damaged_result_is_made_again(scene, tmp_path):
    with stopped_at(3, "receipts/"):
        bm.write(CHAINS["plus one"](scene), tmp_path / "out.tif", chunks=32)
    tile = next(tmp_path.glob(".*/scratch/results-0/*/results/*/0.1.1"))
    tile.write_bytes(bytes(tile.stat().st_size))
    bm.write(CHAINS["plus one"](scene), tmp_path / "out.tif", chunks=32)
    assert_same(bm.read(tmp_path / "out.tif"), expected("plus one", scene))


def test_a_changed_function_of_the_same_name_mixes_with_no_old_tile(scene, tmp_path):
    def shifted(amount):
        return bm.asf(scene.data, [3]).map_blocks(lambda block: block + amount, name="shifted")

    with stopped_at(3, "receipts/"):
        bm.write(shifted(1), tmp_path / "out.tif", chunks=32)
    assert bm.write(shifted(2), tmp_path / "out.tif", chunks=32).resumed_tiles == 3 * 9
    assert_same(bm.read(tmp_path / "out.tif"), bm.asf(SCENE.values, [3]) + 2)


def test_results_that_share_operators_share_their_passes(scene, tmp_path, evaluated):
    bm.write(CHAINS["two results"](scene), tmp_path / "out.tif", chunks=32)
    assert set(evaluated.values()) == {3}


def test_a_crop_stages_only_what_it_needs(tmp_path, evaluated):
    huge = da.ones((1, 20_000, 20_000), dtype="uint8", chunks=(1, 500, 500))
    bm.write(bm.erosion(huge + 1)[:, -300:, :300], tmp_path / "corner.tif", chunks=512)
    assert set(+evaluated) == {(38, 0), (39, 0)}
    assert (bm.read(tmp_path / "corner.tif") == 2).all()
    evaluated.clear()
    dates = xr.concat([SCENE, SCENE // 2, SCENE // 3], "time")
    bm.write(bm.asf(dates.chunk(time=1, y=48), [3])[1, :, :20], tmp_path / "date.tif", chunks=32)
    assert {tile[0] for tile in +evaluated} == {1}
    assert_same(bm.read(tmp_path / "date.tif"), bm.asf(dates[1], [3])[:, :20].values)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plus one", "depth", "crop", "centred"])
def test_memory_follows_the_chunk(name, tmp_path, monkeypatch):
    monkeypatch.setattr(block_cache, "CACHE_BYTES", 1 << 20)  # the real bound exceeds the scene
    tile, peaks = da.from_array(bm.demo_scene(256).values), []

    def write():
        monkeypatch.setattr(stored, "cache", block_cache.BlockCache())
        bm.write(result, tmp_path / "out.zarr", overwrite=True, chunks=256)

    for side in (3, 3, 7):  # the first compiles
        bm.write(da.tile(tile, (1, side, side)), tmp_path / "in.tif", overwrite=True)
        result = CHAINS[name](bm.read(tmp_path / "in.tif", chunks=256))
        with dask.config.set(num_workers=1):
            peaks.append(peak_bytes(write))
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize("form", [lambda a: a, lambda a: a.values, lambda a: a.values.T])
def test_a_write_from_memory_resumes_unless_a_pixel_changed(form, tmp_path):
    def stop():
        with stopped_at(4, "receipts/"), dask.config.set(num_workers=1):
            bm.write(form(SCENE.copy()), tmp_path / "out.zarr", chunks=16, overwrite=True)

    stop()
    assert bm.write(form(SCENE.copy()), tmp_path / "out.zarr", chunks=16).resumed_tiles == 4
    stop()
    changed = SCENE.copy()
    changed[0, 0, 0] += 1
    summary = bm.write(form(changed), tmp_path / "out.zarr", chunks=16, overwrite=True)
    assert summary.resumed_tiles == 0
    assert_same(bm.read(tmp_path / "out.zarr"), np.asarray(form(changed)))


def test_a_mask_in_memory_counts_as_it_was_at_the_call(scene, tmp_path):
    valid = SCENE.values[0] > 400
    with stopped_at(2, "receipts/"), dask.config.set(num_workers=1):
        bm.write(bm.asf(scene, [3], valid=valid.copy()), tmp_path / "out.tif", chunks=32)
    result, whole = bm.asf(scene, [3], valid=valid), bm.asf(SCENE.values, [3], valid=valid)
    valid[...] = True
    assert bm.write(result, tmp_path / "out.tif", chunks=32).resumed_tiles == 2 * 9 + 2
    assert_same(bm.read(tmp_path / "out.tif"), whole)


def test_a_chunk_of_another_type_is_converted_or_refused(scene, tmp_path):
    bm.write(scene.data.map_blocks(np.copy, dtype="int32"), tmp_path / "wider.tif")
    assert_same(bm.read(tmp_path / "wider.tif"), SCENE.values.astype("int32"))
    with pytest.raises(bm.InputError, match="of int16 gave a chunk of uint16"):
        bm.write(scene.data.map_blocks(np.copy, dtype="int16"), tmp_path / "other.tif")


def test_the_advice_for_a_wrongly_stated_type_works(scene, tmp_path):
    shifted = bm.median(scene).astype("float32").interp(x=scene.x.values[:-1] + 1)
    with pytest.raises(bm.InputError, match=r'Put \.astype\("float64"\) after it'):
        bm.write(shifted, tmp_path / "out.tif")
    bm.write(shifted.astype("float64"), tmp_path / "out.tif")
    assert_same(bm.read(tmp_path / "out.tif"), shifted.values)


def test_chunks_that_may_not_fit_are_in_the_plan_and_in_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("bandmorph.pipeline.runtime.runners.Threads.memory", lambda _: (1 << 29, 1))
    lazy = da.zeros((8, 2560, 2560), dtype="uint8", chunks=-1)[:1, :64, :64]
    assert bm.plan(lazy).memory > 1 << 29
    with pytest.warns(UserWarning, match="smaller chunks"):
        bm.write(lazy, tmp_path / "out.tif")


@pytest.mark.slow
def test_on_a_cluster_each_task_is_named_by_its_pass(scene, tmp_path):
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        with get_task_stream() as stream:
            bm.write(CHAINS["depth"](scene.persist()), tmp_path / "depth.zarr", chunks=16)
        bm.write(CHAINS["centred"](scene), tmp_path / "centred.zarr", chunks=32)
    names = " ".join({key_split(task["key"]) for task in stream.data})
    steps = (f"pass2_{action}-reconstruction" for action in ("draft", "reduce", "solve"))
    for name in ("pass1_stage", *steps, "pass3_write", "pass4_stage", "pass5_write", "assemble"):
        assert name in names
    for name in ("depth", "centred"):
        assert_same(bm.read(tmp_path / f"{name}.zarr"), expected(name, scene))
