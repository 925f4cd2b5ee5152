"""A cluster takes items in batches, and gives each its own result."""

import numpy as np
import pytest
from distributed import Client, get_worker

import bandmorph as bm
from bandmorph.api.writing import Writer
from bandmorph.pipeline.runtime import batching
from bandmorph.pipeline.runtime.batching import Batches
from bandmorph.pipeline.runtime.runners import Cluster, Threads
from bandmorph.pipeline.staged.tasks import Work
from bandmorph.pipeline.tiles import tile_work
from tests.cases import assert_same


@pytest.fixture(scope="module")
def cluster():
    quiet = {"dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **quiet) as client:
        yield Cluster(client)


@pytest.mark.parametrize("length", [10, 100_000])
@pytest.mark.parametrize("function", [np.take, lambda table, item: item if item > 90 else None])
def test_each_item_gets_its_own_result(cluster, function, length):
    table = np.arange(length) ** 2
    items = range(min(length, 200))
    results = list(cluster.run(function, table, items, "test"))
    assert sorted(results) == [(item, function(table, item)) for item in items]


def test_the_first_tasks_go_to_all_workers(cluster):
    places = cluster.run(lambda *_: get_worker().address, None, range(4), "test")
    assert len({address for _, address in places}) == 2


@pytest.mark.parametrize(("seconds", "size"), [(9, 1), (0.45, 4), (0, 16)])
def test_batches_follow_the_pace_and_shrink_towards_the_end(seconds, size, monkeypatch):
    batches, sizes = Batches(range(200), queues=1), []
    while batches.waiting:
        monkeypatch.setattr(batching, "monotonic", lambda: 0)
        sizes.append(count := len((batch := batches.take(4)).items))
        monkeypatch.setattr(batching, "monotonic", lambda: seconds * count)
        batches.finish(batch)
    assert sizes[:3] == [1, size, size] and sizes[-3:] == [1] * 3
    assert sizes[1:] == sorted(sizes[1:], reverse=True) and sum(sizes) == 200


def test_batches_grow_when_a_large_cluster_waits_for_its_client(monkeypatch):
    batches, slots = Batches(range(200_000), queues=1), 6400
    for _ in range(6):
        monkeypatch.setattr(batching, "monotonic", lambda: 0)
        batch = batches.take(slots)
        monkeypatch.setattr(batching, "monotonic", lambda: slots * 0.005)
        batches.finish(batch)
    assert len(batch.items) == 16


@pytest.mark.parametrize("count", [0, 1, 2, 7, 300])
@pytest.mark.parametrize("queues", [1, 2, 5])
def test_every_item_is_in_one_batch_whichever_ends_first(count, queues):
    batches, running, taken = Batches(range(count), queues), [], []
    random = np.random.default_rng(count)
    while batches.waiting or running:
        while batches.waiting and len(running) < 2 * queues:
            running.append(batches.take(2 * queues))
        batches.finish(batch := running.pop(random.integers(len(running))))
        assert np.diff(batch.items).tolist() == [1] * (len(batch.items) - 1)
        taken += batch.items
    assert sorted(taken) == list(range(count))


def test_a_queue_goes_on_where_it_stopped_and_then_helps_another():
    batches = Batches(range(8), queues=2)
    first, second, taken = batches.take(16), batches.take(16), []
    assert (first.items, second.items) == ([0], [4])
    while batches.waiting:
        batches.finish(first)
        taken += (first := batches.take(16)).items
    assert taken == [1, 2, 3, 6, 7, 5]


def test_a_repeated_batch_spares_its_finished_tiles(cluster, tmp_path, monkeypatch):
    class Repeating(Cluster):
        def run(self, function, shared, items, name, apart=False):
            items = list(items)
            list(super().run(function, shared, items[:3], name))
            yield from super().run(function, shared, items, name, apart)

    def counting(stage, grid, tile, fetch):
        evaluated.append(tile)
        return evaluate(stage, grid, tile, fetch)

    evaluated, evaluate = [], tile_work.evaluate_tile
    monkeypatch.setattr(tile_work, "evaluate_tile", counting)
    scene = bm.demo_scene(64)
    Writer(bm.asf(scene.chunk(), [3]), Repeating(cluster.client), 16).write(tmp_path / "out.zarr")
    assert len(evaluated) == 3 * 16
    assert_same(bm.read(tmp_path / "out.zarr"), bm.asf(scene.values, [3]))


def test_the_plan_counts_the_tasks_that_run(tmp_path):
    class Counting(Threads):
        def run(self, function, *arguments):
            for outcome in super().run(function, *arguments):
                tasks.extend([outcome] if function is not Work.free else [])
                yield outcome

    tasks = []
    bm.write(bm.demo_scene(100), tmp_path / "scene.tif")
    summary = Writer(bm.asf(bm.read(tmp_path / "scene.tif")), Counting(1), 16).write(
        tmp_path / "out.zarr"
    )
    assert len(tasks) == summary.plan.tasks + 1  # the last one assembles the file
