"""Lazy results: nothing computes early, chains fuse, and task counts stay small."""

import logging
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, wait

import bandmorph as bm
from bandmorph.operators.blocks import Block
from bandmorph.operators.kernels.codes.bits import BitMover
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.tiles.grid import TileGrid
from tests import cases
from tests.cases import assert_same

SCENE = bm.demo_scene(96)


def never(*arguments, **options):
    raise AssertionError("computed too early")


def test_a_huge_scene_is_planned_without_reading_it():
    scene = da.zeros((13, 100_000, 100_000), dtype="uint16", chunks=(13, 2048, 2048))
    with dask.config.set(scheduler=never):
        result = bm.asf(scene)
        plan = bm.plan(result, chunks=1024)
    assert result.shape == scene.shape
    assert plan.tiles == 98**2
    assert len(result.dask) - len(scene.dask) < 3.5 * 4 * scene.npartitions + scene.npartitions


def test_pixel_numbers_pass_32_bits():
    """Only the last tiles are computed, where a pixel's number is about 10¹⁰."""
    mask = np.full((1, 4, 16), 9, np.uint8)
    seed = np.zeros_like(mask)
    seed[0, 0, 0] = 7
    call = OperatorCall(mask, {})
    node = call.lattice.grow(call.node, call.node)
    grid = TileGrid((), (0, 99_996, 100_000), (0, 99_984, 99_992, 100_000))
    left, right = (
        node.draft([Block(mask[..., part]), Block(seed[..., part])], grid.place((1, column)))
        for column, part in ((1, slice(9)), (2, slice(8, None)))
    )
    values = node.solve([left.seam, right.seam], None, grid.tree[-1].place((0, 0)))
    assert values.vertices.min() > 2**32
    _, codes, lengths = node.patch(right.notes, values)
    assert codes.repeat(lengths, axis=1).tolist() == [[7] * 32]
    assert_same(
        bm.opening(da.ones((100_000,) * 2, dtype="u1", chunks=2000))[-2:, -2:],
        np.ones((2, 2), "u1"),
    )


@pytest.mark.parametrize("form", [lambda a: a, lambda a: a.T, lambda a: a.to_dataset("band")])
def test_a_chain_is_one_task_a_tile_and_encodes_once(form, monkeypatch):
    lazy, order = form(SCENE.chunk(x=48, y=48)), "bitmix:rotate"
    chain = bm.median(bm.opening(bm.closing(lazy, order=order), order=order), order=order)
    ours = [key for key in chain.__dask_graph__() if key[0].startswith("bandmorph-")]
    assert len(ours) == 4
    moves, move = set(), BitMover.__call__

    def counted(mover, source, out=None):
        if source.shape[1] > 1:
            moves.add(object())
        return move(mover, source, out)

    monkeypatch.setattr(BitMover, "__call__", counted)
    chain.compute()
    assert len(moves) == 2 * 4


def test_fusing_respects_changed_options_and_changed_pixels():
    pixels, nodata = SCENE.values, int(SCENE[0, 5, 5])
    first = bm.erosion(da.from_array(pixels, (4, 40, 40)))
    assert_same(bm.median(first, nodata=nodata), bm.median(bm.erosion(pixels), nodata=nodata))
    first[0] = 1
    assert_same(bm.median(first), bm.median(first.compute()))


def test_results_slice_pickle_and_persist():
    result, expected = bm.asf(da.from_array(SCENE.values, (4, 40, 40))), bm.asf(SCENE.values)
    assert_same(result[1, 30:50, 70:], expected[1, 30:50, 70:])
    assert_same(pickle.loads(pickle.dumps(result)), expected)
    assert_same(bm.erosion(result.persist()), bm.erosion(expected))


def test_rounds_run_only_the_tiles_that_rose(caplog):
    corridor = da.from_array(cases.serpentine(1, 40), 10)
    seed = np.arange(40)[None] == 0
    with caplog.at_level(logging.INFO, "bandmorph.rounds"):
        assert bm.reconstruction(seed, corridor, convergence="rounds").all()
    logged = [record.args[1] for record in caplog.records if record.name == "bandmorph.rounds"]
    assert logged == [4, 1, 1, 1]
    with pytest.raises(bm.ConvergenceError, match="after 3 rounds"):
        bm.reconstruction(seed, corridor, convergence="rounds", max_rounds=3)


@pytest.mark.slow
def test_on_a_cluster_lazily_by_rounds_and_written(tmp_path):
    expected, lazy = bm.asf(SCENE.values), SCENE.chunk(x=20, y=48)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        assert_same(bm.asf(lazy), expected)
        assert_same(bm.asf(lazy, convergence="rounds"), expected)
        client.get_task_stream()
        summary = bm.write(bm.asf(lazy), tmp_path / "out.zarr", chunks=32)
        assert len(client.get_task_stream()) >= summary.plan.tasks / 16
        with pytest.raises(bm.InputError, match="does not fit in int64"):
            bm.write(bm.gradient(da.from_array(np.array([[-(2**63), 5]]))), tmp_path / "bad.zarr")
    assert_same(bm.read(tmp_path / "out.zarr"), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


@pytest.mark.slow
def test_rounds_on_a_cluster_after_steps_that_dask_fuses():
    with Client(n_workers=1, processes=False, dashboard_address="127.0.0.1:0"):
        result = bm.asf(bm.median(SCENE.chunk(x=32, y=32)) + 1, [3], convergence="rounds")
        wait(result.data, timeout=60)  # the fault is a hang
        assert_same(result, bm.asf(bm.median(SCENE.values) + 1, [3]))


def test_a_numpy_argument_is_known_by_its_pixels_not_its_address():
    scene, valid = da.from_array(SCENE.values, 48), np.ones((96, 96), bool)
    whole = bm.erosion(scene, valid=valid)
    valid[::2] = False
    first, second = dask.compute(whole, bm.erosion(scene, valid=valid))
    assert_same(first, bm.erosion(SCENE.values))
    assert_same(second, bm.erosion(SCENE.values, valid=valid))
