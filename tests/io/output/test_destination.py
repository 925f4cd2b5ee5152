"""The promises that hold for both formats, on disk."""

import errno
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import psutil
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from bandmorph.errors import InputError, OutputBusyError, RunError
from bandmorph.io.output import Destination, recorded
from tests.io.output.writing import RECORD, fill, pixels_of, raster, tiles, write
from tests.jobs.support import wait_for

TILE = (32, 32)
OLD, NEW = raster(seed=1), raster(seed=2)
ORIGINS = [arguments[:3] for arguments in tiles(NEW, TILE)]


@pytest.fixture(params=["out.tif", "out.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param


def leave_unfinished(path, image, job="job", **options):
    with Destination(path, **options) as destination:
        sink = destination.begin(image, job=job, tile=TILE)
        for arguments in list(tiles(image, TILE))[:-1]:
            sink.write(*arguments)
    return sink


def files_of_tiles(sink):
    return sorted(file for file in Path(sink.folder.root, "tiles").rglob("*") if file.is_file())


def test_nothing_shows_until_the_commit_and_nothing_else_stays(path):
    path = path.parent / "new é" / "[a] folder" / path.name
    destination = Destination(path)
    assert not path.parent.parent.exists()
    with destination:
        sink = pickle.loads(pickle.dumps(destination.begin(NEW, job="job", tile=TILE)))
        with ThreadPoolExecutor(4) as pool:  # each tile twice, as when a worker is given up on
            list(pool.map(lambda arguments: sink.write(*arguments), [*tiles(NEW, TILE)] * 2))
        sink.assemble()
        sink.assemble()
        assert not path.exists()
        assert recorded(path) is None
        destination.commit()
    assert list(path.parent.iterdir()) == [path]
    assert_array_equal(pixels_of(path), NEW)
    assert recorded(path) == RECORD


def test_a_huge_lazy_template_is_not_read_and_the_sink_stays_small(path):
    def unreadable(shape, dtype):
        return da.zeros(shape, chunks=-1).map_blocks(
            lambda _: pytest.fail("read"), meta=NEW.data, dtype=dtype
        )

    size = (100_000, 100_000)
    valid = (("y", "x"), unreadable(size, bool))
    template = xr.DataArray(unreadable((13, *size), "u2"), {"valid": valid}, ("band", "y", "x"))
    with Destination(path) as destination:
        sink = destination.begin(template, job="job", tile=(1024, 1024))
        assert sink.extras == ("valid",)
        assert len(pickle.dumps(sink)) < 2000


def test_an_incomplete_output_cannot_be_published(path):
    leave_unfinished(path, NEW)
    with Destination(path) as destination:
        sink = destination.begin(NEW, job="job", tile=TILE)
        with pytest.raises(RunError, match=f"row 32, column 32 of {path} is missing"):
            sink.assemble()
        with pytest.raises(RunError, match="not assembled"):
            destination.commit()
    assert not path.exists()


def test_the_same_job_resumes(path):
    assert not leave_unfinished(path, NEW).resumed
    with Destination(path) as destination:
        sink = destination.begin(NEW.assign_attrs(bandmorph='{"run": 2}'), job="job", tile=TILE)
        assert sink.resumed
        assert [sink.holds(*origin) for origin in ORIGINS] == [True, True, True, False]
        sink.write(*list(tiles(NEW, TILE))[-1])
        sink.assemble()
        destination.commit()
    assert_array_equal(pixels_of(path), NEW)
    assert recorded(path) == {"run": 2}


@pytest.mark.parametrize(
    "change", [{"job": "other"}, {"tile": (32, 64)}, {"compress": "zstd"}, {"image": NEW[:2]}]
)
def test_any_other_job_starts_afresh(path, change):
    leave_unfinished(path, OLD)
    options = {"job": "job", "tile": TILE, "compress": None, "image": NEW, **change}
    with Destination(path, compress=options.pop("compress")) as destination:
        sink = destination.begin(options.pop("image"), **options)
        assert not sink.resumed
        assert not sink.holds((), 0, 0)


def test_a_late_worker_of_an_older_job_changes_nothing(path):
    late = leave_unfinished(path, OLD, job="older")
    with Destination(path) as destination:
        sink = destination.begin(NEW, job="job", tile=TILE)
        fill(sink, NEW, TILE)
        with pytest.raises(RunError, match="Every worker must reach"):
            fill(late, OLD, TILE)
        sink.assemble()
        destination.commit()
    with pytest.raises(RunError):
        fill(sink, OLD, TILE)
    assert_array_equal(pixels_of(path), NEW)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]],
    ids=["halved", "emptied", "one bit"],
)
@pytest.mark.parametrize("victim", ["tile", "receipt"])
def test_damage_is_noticed(path, damage, victim):
    sink = leave_unfinished(path, NEW)
    file = files_of_tiles(sink)[0]
    if victim == "receipt":
        file = Path(sink.folder.root, "receipts/0.0")
    file.write_bytes(damage(file.read_bytes().ljust(100)))
    assert [sink.holds(*origin) for origin in ORIGINS[:3]] == [False, True, True]


def test_assembly_refuses_a_chunk_that_was_cut_short(path):
    with Destination(path) as destination:
        sink = destination.begin(NEW, job="job", tile=TILE)
        fill(sink, NEW, TILE)
        os.truncate(file := files_of_tiles(sink)[1], 100)
        with pytest.raises(RunError, match=f"{file}.*changed after it was written"):
            sink.assemble()


def test_a_tile_of_the_wrong_shape_type_or_place_is_refused(path):
    with Destination(path) as destination:
        sink = destination.begin(NEW, job="job", tile=TILE)
        pixels = NEW.values[:, :32, :32]
        for col, wrong in [(0, pixels[:2]), (0, pixels.astype("int16")), (16, pixels)]:
            with pytest.raises(ValueError, match="is not a tile"):
                sink.write((), 0, col, wrong, {})


def test_discarding_leaves_nothing(path):
    with Destination(path.parent / "a" / "b" / path.name) as destination:
        fill(destination.begin(NEW, job="job", tile=TILE), NEW, TILE)
        Path(destination.workspace, "scratch", "stage").mkdir(parents=True)
        destination.discard()
    assert not list(path.parent.iterdir())


def test_scratch_outlives_a_stop_and_a_new_job(path):
    for job in ("first", "second"):
        with Destination(path) as destination:
            stage = Path(destination.workspace, "scratch", "stage")
            if job == "first":
                stage.mkdir(parents=True)
            destination.begin(NEW, job=job, tile=TILE)
        assert stage.exists()


def test_replacing_needs_overwrite_and_the_old_output_stays_until_then(path):
    write(OLD, path)
    with pytest.raises(InputError, match="--overwrite"):
        Destination(path)
    leave_unfinished(path, NEW, overwrite=True)
    assert_array_equal(pixels_of(path), OLD)
    write(NEW[:, :20], path, overwrite=True)
    assert_array_equal(pixels_of(path), NEW[:, :20])
    assert list(path.parent.iterdir()) == [path]


def test_an_output_that_appears_meanwhile_is_not_replaced(path):
    late = Destination(path)
    write(OLD, path)
    with pytest.raises(InputError, match="--overwrite"), late:
        pass
    assert list(path.parent.iterdir()) == [path]


def test_a_store_replaced_half_way_is_put_back(tmp_path):
    path = write(OLD, tmp_path / "out.zarr")
    workspace = Path(Destination(path, overwrite=True).workspace)
    workspace.mkdir()
    path.rename(workspace / "previous")  # what a kill between the two renames leaves
    with Destination(path, overwrite=True):
        assert_array_equal(pixels_of(path), OLD)


def test_stale_sidecars_go(tmp_path):
    path = write(OLD, tmp_path / "out.tif")
    for suffix in (".aux.xml", ".ovr", ".msk", ".txt"):
        Path(f"{path}{suffix}").write_text("stale")
    write(NEW, path, overwrite=True)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["out.tif", "out.tif.txt"]


@pytest.mark.parametrize("folder", [False, True])
def test_what_is_not_a_raster_is_never_replaced(path, folder):
    if folder:
        path.mkdir()
    (path / "thesis.txt" if folder else path).write_text("years of work")
    with pytest.raises(InputError, match="never replaced"):
        Destination(path, overwrite=True)
    assert recorded(path) is None


def test_an_input_is_never_replaced_by_any_spelling(path, monkeypatch):
    write(OLD, path)
    folder = path.parent
    monkeypatch.chdir(folder)
    (folder / f"link{path.suffix}").symlink_to(path)
    (folder / "through").symlink_to(folder)
    spellings = [path.name, f"link{path.suffix}", f"through/{path.name}", path.as_uri()]
    spellings.append(f"../{folder.name}/./{path.name}")
    if path.is_file():
        (folder / "hard.tif").hardlink_to(path)
        spellings.append("hard.tif")
    else:
        spellings.append(f"{path}/")
    for spelling in spellings:
        for output, source in [(spelling, str(path)), (path, spelling)]:
            with pytest.raises(InputError, match="is the input"):
                Destination(output, overwrite=True, inputs=["other.tif", source])
    for source in (f'ZARR:"{path}":/band_data', f"vrt://{path}?bands=1"):
        with pytest.raises(InputError, match="is the input"):
            Destination(path, overwrite=True, inputs=[source])


def test_an_output_is_neither_inside_an_input_store_nor_around_an_input(tmp_path):
    store = write(OLD, tmp_path / "in.zarr")
    with pytest.raises(InputError, match="is inside the input"):
        Destination(store / "more" / "out.tif", inputs=[str(store)])
    with pytest.raises(InputError, match="contains the input"):
        Destination(store, overwrite=True, inputs=[str(store / "band_data")])
    Destination(tmp_path / "in.zarr2.tif", inputs=[str(store), str(tmp_path)])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.png", {}, r"\.tif.*\.zarr"),
        ("out.tif", {"compress": "jpeg"}, "deflate, zstd, lzw, none"),
        ("out.zarr", {"compress": "lzw"}, "lz4, zstd, deflate, none"),
        ("https://user:secret@localhost/out.tif", {}, "on disk or an s3://"),
        ("s3://key:secret@bucket/out.tif", {}, "credentials in the environment"),
    ],
)
def test_bad_names_and_options(name, options, message):
    with pytest.raises(InputError, match=message) as error:
        Destination(name, **options)
    assert "secret" not in str(error.value)


def test_a_folder_that_cannot_be_made_fails_at_once(path):
    obstacle = path.parent / "file"
    obstacle.write_text("")
    with (
        pytest.raises(InputError, match="Not a directory"),
        Destination(obstacle / "a" / path.name),
    ):
        pass
    assert list(path.parent.iterdir()) == [obstacle]


def test_the_longest_name(path):
    path = path.with_stem("n" * 250)
    assert_array_equal(pixels_of(write(NEW, path)), NEW)


def test_a_second_job_is_turned_away_until_the_first_is_killed(tmp_path):
    path = tmp_path / "out.tif"
    code = (
        "import sys; from bandmorph.io.output import Destination\n"
        "with Destination(sys.argv[1]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    (tmp_path / "link.tif").symlink_to(path)
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        assert holder.stdout.readline()
        for name in ("out.tif", "link.tif"):
            with pytest.raises(OutputBusyError, match=f"writing {path}.*process {holder.pid} on"):
                write(NEW, tmp_path / name)
        (process := psutil.Process(holder.pid)).suspend()
        try:
            wait_for(lambda: process.status() == psutil.STATUS_STOPPED)
            with pytest.raises(OutputBusyError, match=f"suspended.*kill -CONT {holder.pid}"):
                write(NEW, path)
        finally:
            holder.kill()
    assert_array_equal(pixels_of(write(NEW, path)), NEW)


def test_threads_of_one_process_are_kept_apart_too(path):
    with Destination(path), pytest.raises(OutputBusyError):
        write(NEW, path)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EINVAL, 524])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.warns(UserWarning, match="has no locks: run one job at a time"):
        assert_array_equal(pixels_of(write(NEW, tmp_path / "out.tif")), NEW)


def test_all_of_an_output_is_flushed_before_it_has_its_name_and_the_name_after(path, monkeypatch):
    path, flushed, fsync = path.parent / "new" / path.name, {False: set(), True: set()}, os.fsync

    def noted(descriptor):
        status = os.fstat(descriptor)
        flushed[path.exists()].add((status.st_ino, status.st_size))
        fsync(descriptor)

    def states(*paths):
        return {(each.stat().st_ino, each.stat().st_size) for each in paths}

    monkeypatch.setattr(os, "fsync", noted)
    write(NEW, path)
    assert flushed[False] == states(path, *path.rglob("*"))
    assert {inode for inode, _ in flushed[True]} == {up.stat().st_ino for up in path.parents[:2]}


def test_a_flush_that_fails_keeps_the_old_output_and_the_tiles(path, monkeypatch):
    def failing(_):
        raise OSError(number, os.strerror(number))

    write(OLD, path)
    monkeypatch.setattr(os, "fsync", failing)
    number = errno.EIO
    with pytest.raises(RunError, match="Input/output error"):
        write(NEW, path, overwrite=True)
    assert_array_equal(pixels_of(path), OLD)
    assert len(list(path.parent.glob(".*/job-*/receipts/*"))) == len(ORIGINS)
    number = errno.EINVAL  # a file system that offers no flush
    assert_array_equal(pixels_of(write(NEW, path, overwrite=True)), NEW)
