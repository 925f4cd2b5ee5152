"""Scratch that an earlier release left behind is resumed, and a late worker cannot spoil it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.io.scratch import Scratch
from bandmorph.operators.composition import Lattice
from bandmorph.operators.expression import Input, Marked, Marking
from bandmorph.operators.orders import as_order
from bandmorph.pipeline import tile_work
from bandmorph.pipeline.progress import Progress
from bandmorph.pipeline.runners import Threads
from bandmorph.pipeline.staged import StagedRun
from bandmorph.pipeline.staged_tasks import ArraySink, Work
from bandmorph.pipeline.stages import split
from bandmorph.pipeline.tiling import Grid
from tests.cases import assert_same

SAMPLE = Path(__file__).parents[1] / "samples/checkpoint-v1"
PIXELS = (np.arange(3 * 12 * 20).reshape(3, 12, 20) ** 2 % 251).astype(np.uint8)


class Unwritten(ArraySink):
    def holds(self, *place):
        return False


def job(folder, sizes):
    source = Input("sample", 3, PIXELS.dtype)
    image = Marked(source, Marking(((0,),) * 3, "any"))
    node = Lattice(as_order("bitmix")).asf(image, [bm.footprint(size) for size in sizes], True)
    shared = Grid.regular((), (12, 20), (12, 10)), {source: PIXELS}, Scratch(str(folder), (12, 10))
    sink = Unwritten(np.zeros_like(PIXELS))
    works = [Work(stage, *shared, sink) for stage in split([node], one_tile=False)]
    return StagedRun(works, Threads(1), Progress(0, show=False)), sink.array


def test_a_checkpoint_of_format_1_is_resumed(tmp_path):
    run, result = job(shutil.copytree(SAMPLE, tmp_path / "scratch"), [3])
    run.run(resume=True)
    assert run.resumed_tiles == 4
    assert_same(result, bm.asf(PIXELS, [3], nodata=0))


def test_a_worker_that_wakes_after_its_source_was_recycled_stores_nothing(tmp_path, monkeypatch):
    run, _ = job(tmp_path, [3])
    first, second, _ = run.works
    StagedRun([first], run.runner, run.progress).run()
    second.prepare()
    draft = tile_work.draft_tile

    def overtaken(*arguments):
        second.release(*first.stage.targets)
        return draft(*arguments)

    monkeypatch.setattr(tile_work, "draft_tile", overtaken)
    with pytest.raises(bm.RunError, match="missing or damaged"):
        second.draft((0, 0))
    assert second.check((0, 0)) == (False, False)
