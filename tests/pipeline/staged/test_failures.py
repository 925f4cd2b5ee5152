"""Nothing lost: real processes, really killed, each compared with an undisturbed run."""

import os
import re
import shutil
import signal

import psutil
import pytest
import tifffile
from distributed import LocalCluster
from numpy.testing import assert_array_equal

import bandmorph as bm
from bandmorph.io.storage import remote
from tests.disks import disk  # noqa: F401
from tests.disturbing import (
    BANDMORPH,
    DASK,
    OUTPUT,
    PASSES,
    SCRATCH,
    TILES,
    Gate,
    asf,
    assert_finished,
    make_scene,
    run,
    undisturbed,
    wait_until,
)
from tests.services import s3_bucket, s3_server  # noqa: F401

LEFT = TILES - PASSES
STOPPED = "bandmorph: stopped. Run the same command again to resume.\n"


@pytest.fixture
def scene(tmp_path):
    return make_scene(tmp_path / "scene.tif")


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """Gives the input and the output of a job as `kill -9` left them. Each is killed only once."""
    remains = {}

    def killed(records, name):
        if (records, name) not in remains:
            folder = tmp_path_factory.mktemp("killed")
            scene, output = make_scene(folder / "scene.tif"), folder / "results" / name
            with Gate(records) as gate:
                job = gate.start(BANDMORPH + asf(scene, output))
                gate.holding()
                job.kill()
            remains[records, name] = scene, output, output.parent.rename(folder / "remains")
        scene, output, copy = remains[records, name]
        shutil.rmtree(output.parent, ignore_errors=True)
        shutil.copytree(copy, output.parent)
        return scene, output

    return killed


def spoil(file, how):
    content = bytearray(file.read_bytes())
    if how == "cut short":
        del content[len(content) // 2 :]
    else:
        content[len(content) // 2 :] = bytes(len(content) - len(content) // 2)
    file.write_bytes(content)


def first(output, pattern):
    return min(output.parent.glob(f".*/{pattern}"))


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("records", "name", "passes"),
    [
        (SCRATCH, "out.tif", [LEFT, TILES, TILES]),
        (OUTPUT, "out.tif", [0, 0, LEFT]),
        (OUTPUT, "out.zarr", [0, 0, LEFT]),
    ],
)
def test_after_kill_9_only_unfinished_tiles_run(killed, records, name, passes):
    scene, output = killed(records, name)
    assert not output.exists()
    assert run(asf(scene, output)) == (0, passes)
    assert_finished(output)


@pytest.mark.slow
@pytest.mark.parametrize("records", [SCRATCH, OUTPUT])
@pytest.mark.parametrize("change", [{"size": 5}, {"more": ["--order", "lexicographic"]}])
def test_a_changed_parameter_starts_afresh(killed, records, change, tmp_path):
    scene, output = killed(records, "out.tif")
    for path in (output, tmp_path / "undisturbed.tif"):
        words = asf(scene, path, *change.get("more", ()), size=change.get("size", 3))
        assert run(words) == (0, [TILES] * 3)
    assert output.read_bytes() == (tmp_path / "undisturbed.tif").read_bytes()
    assert (bm.read(output).values != undisturbed()).any()


@pytest.mark.slow
def test_a_changed_input_starts_afresh_even_with_its_old_size_and_date(tmp_path):
    scene, other, output = (tmp_path / name for name in ("scene.tif", "other.tif", "out.zarr"))
    for seed, path in enumerate((scene, other)):
        bm.write(bm.demo_scene(256, seed=seed), path, compress="none")
    with Gate(OUTPUT) as gate:
        job = gate.start(BANDMORPH + asf(scene, output))
        gate.holding()
        job.kill()
    before = scene.stat()
    assert scene.write_bytes(other.read_bytes()) == before.st_size
    os.utime(scene, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(asf(scene, output)) == (0, [TILES] * 3)
    assert_finished(output, seed=1)


@pytest.mark.slow
def test_an_input_that_changes_under_a_job_gives_no_output(scene, tmp_path):
    output = tmp_path / "out.tif"
    with Gate(SCRATCH) as gate:
        job = gate.start(BANDMORPH + asf(scene, output))
        gate.holding()
        make_scene(scene, seed=1)
        gate.open()
        code, said = gate.outcome(job)
    assert code == 1 and f"{scene} has changed" in said
    assert not output.exists()
    assert run(asf(scene, output)) == (0, [TILES] * 3)
    assert_finished(output, seed=1)


@pytest.mark.sweep
@pytest.mark.parametrize("how", ["cut short", "zeroed"])
@pytest.mark.parametrize(
    ("records", "name", "pattern", "passes"),
    [
        (SCRATCH, "out.tif", "scratch/*/*/codes/0.0.0", [LEFT + 1, TILES, TILES]),
        (SCRATCH, "out.tif", "scratch/*/*/seams/0.0.0", [LEFT + 1, TILES, TILES]),
        (SCRATCH, "out.tif", "scratch/*/*/drafts/0.0", [LEFT + 1, TILES, TILES]),
        (OUTPUT, "out.tif", "scratch/*/*/codes/0.3.3", [TILES, 1, LEFT]),
        (OUTPUT, "out.tif", "scratch/*/*/patches/3.3", [0, 0, LEFT]),
        (OUTPUT, "out.tif", "job-*/tiles/0.0", [0, 0, LEFT + 1]),
        (OUTPUT, "out.zarr", "job-*/tiles/band_data/0.0.0", [0, 0, LEFT + 1]),
    ],
)
def test_a_half_written_chunk_is_made_again(killed, records, name, pattern, passes, how):
    scene, output = killed(records, name)
    spoil(first(output, pattern), how)
    assert run(asf(scene, output)) == (0, passes)
    assert_finished(output)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, 0), (signal.SIGINT, 2), (signal.SIGTERM, 1)]
)
def test_ctrl_c_and_sigterm_stop_cleanly_and_the_job_resumes(scene, tmp_path, number, workers):
    output = tmp_path / "out.tif"
    with Gate(SCRATCH) as gate:
        job = gate.start(BANDMORPH + asf(scene, output, *(["--workers", workers] * bool(workers))))
        held = gate.holding(workers or 1)
        # A terminal signals the whole group, and `kill` one process.
        (os.killpg if number == signal.SIGINT else os.kill)(job.pid, number)
        gate.open()
        assert gate.outcome(job) == (128 + number, STOPPED)
        wait_until(lambda: all(map(has_ended, held)), "no worker is left")
        finished = len(gate.lines("finished"))
    assert not output.exists()
    code, passes = run(asf(scene, output))
    assert code == 0 and passes[0] <= max(0, TILES - finished)
    assert_finished(output)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_running_tile(scene, tmp_path):
    output = tmp_path / "out.zarr"
    with Gate(SCRATCH) as gate:
        job = gate.start(BANDMORPH + asf(scene, output, "--workers", 2))
        os.kill(gate.holding(2)[0], signal.SIGKILL)
        gate.open()
        assert gate.outcome(job) == (0, "")
        assert len(gate.lines("arrivals")) == 2 * TILES + 1
    assert_finished(output)


@pytest.mark.slow
def test_workers_do_not_outlive_a_killed_command(scene, tmp_path):
    output = tmp_path / "out.tif"
    with Gate(OUTPUT) as gate:
        job = gate.start(BANDMORPH + asf(scene, output, "--workers", 1))
        (worker,) = gate.holding()
        job.kill()
        wait_until(lambda: has_ended(worker), "the worker has ended")
    assert run(asf(scene, output)) == (0, [0, 0, LEFT])
    assert_finished(output)


@pytest.mark.slow
def test_a_second_job_at_the_same_output_is_turned_away(scene, tmp_path, capsys):
    output = tmp_path / "out.zarr"
    with Gate(SCRATCH) as gate:
        job = gate.start(BANDMORPH + asf(scene, output))
        gate.holding()
        for rival in (asf(scene, output), asf(scene, output, "--overwrite", size=5)):
            assert run(rival) == (1, [])
            assert f"Another job is writing {output}" in capsys.readouterr().err
        gate.open()
        assert gate.outcome(job) == (0, "")
    assert_finished(output)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_a_corrupt_input_block_is_named_and_the_old_output_survives(scene, tmp_path, capsys, name):
    output = tmp_path / name
    assert run(asf(scene, output))[0] == 0
    with tifffile.TiffFile(scene) as file:
        last_block = file.pages[0].dataoffsets[-1]
    with scene.open("r+b") as file:
        file.seek(last_block)
        file.write(b"\xff" * 100)
    assert run(asf(scene, output, "--overwrite", size=5))[0] == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert str(scene) in message and re.search(r"rows \d+.*columns \d+", message)
    assert_array_equal(bm.read(output).values, undisturbed())
    assert run(asf(make_scene(scene), output, "--overwrite", size=5))[0] == 0
    assert_finished(output, size=5)


@pytest.mark.namespaces
@pytest.mark.parametrize(("records", "name"), [(SCRATCH, "out.zarr"), (OUTPUT, "out.tif")])
def test_a_full_disk_is_named_and_the_job_resumes(scene, disk, records, name):  # noqa: F811
    output = disk.path / name
    assert run(asf(scene, output, size=5))[0] == 0
    with Gate(records) as gate:
        job = gate.start(BANDMORPH + asf(scene, output, "--overwrite"))
        gate.holding()
        ballast = disk.fill()
        gate.open()
        code, said = gate.outcome(job)
    assert code == 1
    assert re.fullmatch(f"bandmorph: error: .*{disk.path}/.*No space left on device.*\n", said)
    assert_array_equal(bm.read(output).values, undisturbed(size=5))
    ballast.unlink()
    code, passes = run(asf(scene, output, "--overwrite"))
    assert code == 0 and passes[0 if records == SCRATCH else 2] <= LEFT
    assert_finished(output)


@pytest.mark.namespaces
def test_a_job_whose_scratch_cannot_fit_is_refused_and_leaves_nothing(scene, disk, capsys):  # noqa: F811
    disk.leave_free(2**16)
    assert run(asf(scene, disk.path / "new" / "out.tif")) == (2, [])
    assert "--scratch" in capsys.readouterr().err
    assert not list(disk.path.iterdir())


@pytest.mark.slow
def test_relative_paths_with_a_worker_in_another_folder(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Gate(OUTPUT) as gate, LocalCluster(n_workers=0, **local) as cluster:
        gate.open()
        address = cluster.scheduler_address
        options = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard"]
        options += ["--dashboard-address", "127.0.0.1:0"]
        gate.start([*DASK, "worker", address, *options], cwd=gate.folder)
        gate.wait_until(lambda: cluster.scheduler.workers, "the worker has joined")
        words = asf("scene.tif", "results/out.tif", "--scheduler", address, "--scratch", "staged")
        assert run(words)[0] == 0
        assert len(gate.lines("finished")) == TILES
    assert_finished(tmp_path / "results" / "out.tif")
    assert not list((tmp_path / "staged").iterdir())


@pytest.mark.s3
def test_s3_in_and_out_with_a_kill_between(s3_bucket):  # noqa: F811
    scene, output = make_scene(f"{s3_bucket}/scene.tif"), f"{s3_bucket}/out.zarr"
    with Gate(OUTPUT) as gate:
        job = gate.start(BANDMORPH + asf(scene, output))
        gate.holding()
        assert run(asf(scene, output)) == (1, [])
        job.kill()
    filesystem, prefix = remote.filesystem(s3_bucket)
    assert not filesystem.find(f"{prefix}/out.zarr")
    assert run(asf(scene, output)) == (0, [0, 0, LEFT])
    assert_finished(output)
    assert not [key for key in filesystem.find(prefix) if ".bandmorph" in key]
