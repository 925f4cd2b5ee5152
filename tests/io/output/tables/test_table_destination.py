"""Tables follow the rules of every output."""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.errors import InputError, OutputBusyError, RunError
from bandmorph.io.output import TableDestination, published, recorded
from tests.disks import disk  # noqa: F401
from tests.io.output.tables.writing import SUFFIXES, read, rows, write
from tests.io.output.writing import CRS, RECORD

NEWER = {"run": 2}


@pytest.fixture(params=SUFFIXES)
def path(request, tmp_path):
    return tmp_path / "out! #1?" / f"a.{request.param}"


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_it_appears_only_when_committed_and_is_locked_until_then(path):
    with TableDestination(path) as destination:
        with pytest.raises(RunError, match="not written"):
            destination.commit()
        destination.stage([rows()], CRS, RECORD)
        assert list(path.parent.iterdir()) == [Path(destination.workspace)]
        assert recorded(path) is None
        with pytest.raises(OutputBusyError):
            write(path)
        destination.commit()
    assert contents(path.parent).keys() - {"a.csv.bandmorph.json"} == {path.name}
    assert recorded(path) == RECORD


def test_only_its_own_kind_is_replaced_and_only_if_asked_and_never_an_input(path):
    write(path)
    with pytest.raises(InputError, match="--overwrite"):
        TableDestination(path)
    with pytest.raises(InputError, match="an input is never changed"):
        TableDestination(path, overwrite=True, inputs=[str(path)])
    assert recorded(write(path, record=NEWER, overwrite=True)) == NEWER
    path.write_bytes(b"II*\0 a raster")
    with pytest.raises(InputError, match="never replaced"):
        TableDestination(path, overwrite=True)
    assert recorded(path) is None
    assert not published.is_stump(str(path))


def test_a_name_of_the_other_sort_is_explained(tmp_path):
    with pytest.raises(InputError, match=r"write_regions.*`regions`"):
        bm.write(np.ones((4, 4), "uint32"), tmp_path / "a.GPKG")
    with pytest.raises(InputError, match=r"\.gpkg, \.parquet or \.geojson"):
        TableDestination(tmp_path / "a.shp")


@pytest.mark.parametrize("error", [KeyboardInterrupt(), RunError("A worker died.")], ids=repr)
def test_a_failure_reaches_the_caller_and_leaves_the_old_file(path, error):
    def failing():
        yield rows(3)
        raise error

    before = contents(write(path).parent)
    with pytest.raises(type(error)) as caught, TableDestination(path, overwrite=True) as again:
        again.stage(failing(), CRS, NEWER)
    assert caught.value is error
    assert contents(path.parent) == before


def test_scratch_alone_outlasts_a_failure(tmp_path):
    with TableDestination(tmp_path / "a.csv") as destination:
        workspace = Path(destination.workspace)
        (workspace / "scratch/stage").mkdir(parents=True)
        destination.stage([rows()], CRS, RECORD)
    assert [entry.name for entry in workspace.iterdir()] == ["scratch"]
    write(tmp_path / "a.csv")
    assert not workspace.exists()


def test_it_is_flushed_before_it_has_its_name_and_the_name_after(path, monkeypatch):
    flushed = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: flushed.append((os.fstat(fd).st_ino, path.exists()))
    )
    write(path)
    assert (path.stat().st_ino, False) in flushed
    assert (path.parent.stat().st_ino, True) in flushed


@pytest.mark.namespaces
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_disk_that_fills_at_any_point_leaves_nothing(disk, suffix):  # noqa: F811
    table, path = rows(600), disk.path / f"a.{suffix}"
    size = write(path, table).stat().st_size
    for file in disk.path.iterdir():
        file.unlink()
    for room in (8192, size // 2, size - 16384, size - 4096):  # the index of a GeoPackage is last
        disk.leave_free(max(room, 4096))
        with pytest.raises(RunError, match=r"No space left.*Free some space"):
            write(path, table)
        assert not list(disk.path.iterdir())


def test_a_cut_is_noticed_wherever_it_is(path):
    whole = write(path, rows(200)).read_bytes()
    assert (published.damage(str(path)), published.is_stump(str(path))) == (None, False)
    last_line = whole.rindex(b"\n", 0, -1) + 1
    for kept in (4, 20, 99, len(whole) // 2, last_line, len(whole) - 2):
        path.write_bytes(whole[:kept])
        assert published.damage(str(path)) == "the output is cut short", kept
        assert published.is_stump(str(path))
        TableDestination(path, overwrite=True)
    path.write_bytes(b"")
    assert published.is_stump(str(path))


def test_a_record_beside_a_csv_file_vouches_for_no_other(tmp_path):
    path = write(tmp_path / "a.csv", rows(200))
    ours = path.read_bytes()
    for other in (b"label\n1\n", ours[:-2] + b"x\n", ours + b"1,2,3\n"):
        path.write_bytes(other)
        assert recorded(path) is None
        assert not published.is_stump(str(path))
    path.unlink()
    assert recorded(path) is None
    path.write_bytes(ours)
    assert recorded(path) == RECORD
    for damaged in ("", "[]", '{"files": [{"bytes": "1"}]}', '{"files": [3]}'):
        Path(f"{path}.bandmorph.json").write_text(damaged)
        assert (recorded(path), published.damage(str(path))) == (None, None)


def test_a_csv_file_keeps_its_record_if_a_job_dies_between_the_two_files(tmp_path):
    path = write(tmp_path / "a.csv", rows(3))
    old = path.read_bytes()
    write(path, rows(5), record=NEWER, overwrite=True).write_bytes(old)
    assert (recorded(path), published.damage(str(path))) == (RECORD, None)


def test_geojson_that_another_program_saved_is_not_taken_for_a_cut_file(tmp_path):
    path = write(tmp_path / "a.geojson")
    path.write_text(json.dumps(json.loads(path.read_text())))
    assert not published.is_stump(str(path))


def test_the_journal_of_an_old_geopackage_does_not_reach_the_new_one(tmp_path):
    path, journal = write(tmp_path / "a.gpkg"), tmp_path / "a.gpkg-wal"
    with closing(sqlite3.connect(path)) as database:
        database.executescript("PRAGMA journal_mode = WAL; DELETE FROM a")
        left_by_a_crash = journal.read_bytes()
    journal.write_bytes(left_by_a_crash)
    assert len(read(write(path, rows(5), overwrite=True))) == 5
