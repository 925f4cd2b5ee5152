"""Staged tiles are checked as they are read, freed by the workers, and kept for a later run."""

import itertools
import shutil
import threading
from unittest import mock

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.api.writing import Writer
from bandmorph.io.storage.folders import LocalFolder
from bandmorph.io.storage.scratch import Scratch
from bandmorph.pipeline.runtime.runners import Threads
from bandmorph.pipeline.staged.tasks import Work
from tests.cases import assert_same
from tests.disks import disk  # noqa: F401
from tests.pipeline.staged.support import stopped_at

SCENE = bm.demo_scene(96)


def flip(file, offset):
    content = bytearray(file.read_bytes())
    content[offset] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize("rim", [(0, 0), (1, 2), (3, 3), (9, 1)])
def test_no_flipped_bit_in_what_is_read_goes_unseen(rim, tmp_path):
    random = np.random.default_rng(sum(rim))
    scratch, planes = (
        Scratch(str(tmp_path), (16, 16), rim),
        random.integers(0, 256, (2, 13, 14), "u1"),
    )
    scratch.create_records("codes")
    seal, layout = scratch.write_tile("codes", (0, 0), planes), ((2, 16, 16), planes.dtype)
    rows = [slice(0, 1), slice(0, 3), slice(10, 13), slice(12, 13), slice(0, 13), slice(4, 9)]
    columns = [slice(0, 2), slice(0, 3), slice(11, 14), slice(13, 14), slice(0, 14), slice(4, 9)]
    for part in itertools.product(rows, columns):
        assert_same(
            scratch.read_tile("codes", (0, 0), layout, seal, part)[:, *part], planes[:, *part]
        )
        offset = random.choice(np.arange(2 * 16 * 16).reshape(2, 16, 16)[:, *part].ravel())
        flip(tmp_path / "codes/0.0.0", offset)
        with pytest.raises(bm.RunError, match=r"codes/0.0.0 is missing or damaged"):
            scratch.read_tile("codes", (0, 0), layout, seal, part)
        flip(tmp_path / "codes/0.0.0", offset)


@pytest.mark.parametrize(
    ("result", "pattern"),
    [
        (lambda scene: bm.opening_by_reconstruction(scene, 3), "*/*/codes/0.1.1"),
        (lambda scene: bm.opening_by_reconstruction(scene, 3, nodata=0), "*/*/valid/0.1.1"),
        (lambda scene: bm.erosion(scene + 1, 3), "inputs-*/*/0.1.1"),
        (lambda scene: bm.erosion(scene, 3) + 1, "results-0/*/results/*/0.1.1"),
    ],
)
def test_a_tile_that_is_damaged_during_a_run_ends_it_and_is_made_again(result, pattern, tmp_path):
    class Damaging(Threads):
        def run(self, *arguments):
            yield from super().run(*arguments)
            damage()

    def damage():
        for file in () if damaged else tmp_path.glob(f".*/scratch/{pattern}"):
            flip(file, 100)
            damaged.append(file)

    scene, damaged = SCENE.copy(), []
    scene[:, 40, 40] = 0
    bm.write(scene, tmp_path / "scene.tif")
    lazy, output = result(bm.read(tmp_path / "scene.tif")), tmp_path / "out.zarr"
    with pytest.raises(bm.RunError, match="missing or damaged"):
        Writer(lazy, Damaging(1), 32).write(output)
    assert damaged and not output.exists()
    bm.write(lazy, output, chunks=32)
    assert_same(bm.read(output).values, result(scene.values))


def test_the_workers_free_all_tiles_but_the_last_few(tmp_path):
    def noting(action):
        def noted(folder, key=""):
            if threading.current_thread() is threading.main_thread():
                left.append(len([*tmp_path.glob(f".*/scratch/*/{key or '*'}/codes/0*")]))
            action(folder, key)

        return noted

    left = []
    with (
        mock.patch.object(LocalFolder, "remove", noting(LocalFolder.remove)),
        mock.patch.object(LocalFolder, "remove_file", noting(LocalFolder.remove_file)),
    ):
        Writer(bm.asf(bm.demo_scene(160).chunk(), [3]), Threads(2), 16).write(tmp_path / "o.zarr")
    assert 0 < sum(left) <= 16 and len(left) < 20


@pytest.mark.namespaces
def test_a_retry_on_a_disk_that_is_still_full_keeps_the_finished_tiles(disk):  # noqa: F811
    result, output = bm.asf(bm.demo_scene(256).chunk(), [3]), disk.path / "out.zarr"
    with stopped_at(10, "/drafts/"):
        Writer(result, Threads(1), 64).write(output)
    ballast = disk.fill()
    with pytest.raises(bm.RunError, match=r"No space left|more scratch space"):
        Writer(result, Threads(1), 64).write(output)
    ballast.unlink()
    assert Writer(result, Threads(1), 64).write(output).resumed_tiles == 10
    assert_same(bm.read(output), result.values)


@pytest.mark.parametrize(("naming", "done", "needed"), [("/drafts/", 3, 6), ("receipts/", 3, 0)])
def test_a_resumed_job_asks_only_for_the_room_that_it_still_needs(naming, done, needed, tmp_path):
    bm.write(SCENE, tmp_path / "scene.tif")
    writer = Writer(bm.opening_by_reconstruction(bm.read(tmp_path / "scene.tif")), Threads(1), 32)
    output, tile_bytes = tmp_path / "out.zarr", writer.plan.scratch // writer.plan.tiles
    with stopped_at(done, naming):
        writer.write(output)

    def with_free(size):
        usage = shutil.disk_usage(tmp_path)._replace(free=size)
        return mock.patch.object(shutil, "disk_usage", return_value=usage)

    if needed:
        with with_free(needed * tile_bytes - 1), pytest.raises(bm.RunError, match="more scratch"):
            writer.write(output)
    with with_free(needed * tile_bytes):
        assert writer.write(output).resumed_tiles >= done


@pytest.mark.parametrize("error", [bm.InputError, bm.RunError, MemoryError, PermissionError])
def test_finished_tiles_survive_any_error_that_a_later_run_gets_past(error, tmp_path):
    writer = Writer(bm.opening_by_reconstruction(SCENE.chunk(), 3), Threads(1), 32)
    with mock.patch.object(Work, "write", side_effect=error), pytest.raises(error):
        writer.write(tmp_path / "out.zarr")
    assert writer.write(tmp_path / "out.zarr").resumed_tiles == 9


@pytest.mark.slow
def test_a_second_try_with_other_memory_keeps_the_tiles_of_the_first(tmp_path):
    bm.write(bm.demo_scene(512), tmp_path / "scene.tif")
    result, output = bm.asf(bm.read(tmp_path / "scene.tif"), [3]), tmp_path / "out.zarr"
    roomy = Writer(result, Threads(1))
    tight = Writer(result, Threads(1, int(Writer(result, Threads(1), 256).plan.memory / 0.8) + 9))
    assert tight.plan.tile < roomy.plan.tile
    with stopped_at(2, "/drafts/"):
        tight.write(output)
    summary = roomy.write(output)
    assert (summary.resumed_tiles, summary.plan.tile) == (2, tight.plan.tile)
    assert_same(bm.read(output), result.values)
