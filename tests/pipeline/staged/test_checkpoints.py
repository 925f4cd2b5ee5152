"""Scratch that an earlier release left behind is resumed, and tiles are deleted once used."""

import itertools
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import bandmorph as bm
from bandmorph.api.writing import Writer
from bandmorph.io.storage.scratch import Scratch
from bandmorph.operators.composition import Lattice
from bandmorph.operators.expression import Input, Marked, Marking
from bandmorph.operators.orders import as_order
from bandmorph.pipeline.arrays.calls import deferred
from bandmorph.pipeline.runtime.progress import Progress
from bandmorph.pipeline.runtime.runners import Threads
from bandmorph.pipeline.staged.driver import Driver
from bandmorph.pipeline.staged.outputs import ArrayOutput
from bandmorph.pipeline.staged.tasks import Work
from bandmorph.pipeline.tiles import tile_work
from bandmorph.pipeline.tiles.grid import TileGrid
from bandmorph.pipeline.tiles.stages import split
from tests.cases import assert_same

SAMPLES = Path(__file__).parents[2] / "samples"
PIXELS = (np.arange(3 * 12 * 20).reshape(3, 12, 20) ** 2 % 251).astype(np.uint8)


def job(folder, sizes):
    source = Input("sample", 3, PIXELS.dtype)
    image = Marked(source, Marking(((0,),) * 3, "any"))
    node = Lattice(as_order("bitmix")).asf(image, [bm.footprint(size) for size in sizes], True)
    shared = (
        TileGrid.regular((), (12, 20), (12, 10)),
        {source: PIXELS},
        Scratch(str(folder), (12, 10), (2, 2)),
    )
    sink = ArrayOutput([np.zeros_like(PIXELS)])
    works = [Work(stage, *shared, sink) for stage in split([node], one_tile=False)]
    return Driver(works, Threads(1), Progress(0, 3, show=False)), sink.arrays[0]


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_is_resumed(version, tmp_path):
    sample = SAMPLES / f"checkpoint-v{version}"
    run, result = job(shutil.copytree(sample, tmp_path / "scratch"), [3])
    run.run(resume=True)
    assert run.resumed_tiles == 4
    assert_same(result, bm.asf(PIXELS, [3], nodata=0))


@pytest.mark.slow
@pytest.mark.parametrize("damaged", [False, True])
@pytest.mark.parametrize("stopped", [1, 2])
def test_used_tiles_are_deleted_and_not_missed_on_resuming(tmp_path, stopped, damaged):
    scene, output, passes = bm.demo_scene(160).chunk(), tmp_path / "out.zarr", []

    class Stopping(Threads):
        def run(self, function, shared, items, name, apart=False):
            if function is Work.turn:
                passes.append(len(items))
                if len(passes) == stopped + 1:
                    yield from super().run(function, shared, itertools.islice(items, 80), name)
                    raise KeyboardInterrupt
            yield from super().run(function, shared, items, name)

    writer = Writer(bm.asf(scene, [3]), Stopping(1), chunks=16)
    with pytest.raises(KeyboardInterrupt):
        writer.write(output)
    counts = [len(list(folder.glob("0.*"))) for folder in tmp_path.glob(".*/scratch/*/*/codes")]
    assert sorted(counts) == ([48, 80] if stopped == 1 else [37])
    if damaged:
        oldest = "scratch/*/*/codes/0.0.0" if stopped == 1 else "job-*/tiles/band_data/0.0.0"
        next(tmp_path.glob(f".*/{oldest}")).write_bytes(b"")
    writer.write(output)
    assert_same(bm.read(output), bm.asf(scene.values, [3]))
    if not damaged:
        assert passes[stopped + 1 :] == ([0, 20, 100] if stopped == 1 else [0, 0, 20])


def test_a_worker_that_wakes_after_its_source_was_recycled_stores_nothing(tmp_path, monkeypatch):
    run, _ = job(tmp_path, [3])
    first, second, _ = run.works
    Driver([first], run.runner, run.progress).run()
    second.prepare()
    draft = tile_work.draft_tile

    def overtaken(*arguments):
        drafts = list(draft(*arguments))
        second.free([(first.stage.targets[0].token, (0, 1))])
        return drafts

    monkeypatch.setattr(tile_work, "draft_tile", overtaken)
    with pytest.raises(bm.RunError, match="missing or damaged"):
        second.draft((0, 0))
    assert second.check((0, 0)) == (False, False)


@pytest.mark.parametrize("convergence", ["seams", "rounds"])
def test_a_write_that_format_1_left_half_done_is_resumed(convergence, tmp_path):
    """The sample has a finished area filter, and two of the three drafts that follow it."""

    def chain(image):
        opened = bm.area_opening(image, 9, nodata=0)
        return bm.fill_holes(opened, nodata=0, convergence=convergence)

    pixels = (np.arange(20 * 40).reshape(20, 40) ** 2 % 251).astype(np.uint8)
    sample = SAMPLES / "half-written-v1" / convergence
    shutil.copytree(sample, tmp_path / ".out.zarr.bandmorph/scratch")
    with deferred():
        result = chain(da.from_array(pixels[None], name="sample"))
    summary = bm.write(result, tmp_path / "out.zarr", chunks=(32, 16))
    assert summary.resumed_tiles == 3 + 2
    assert_same(bm.read(tmp_path / "out.zarr"), chain(pixels[None]))
