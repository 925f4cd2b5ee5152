"""A whole nightly job, from Sentinel-2 products to the outlines of lakes."""

import shutil
import signal
import subprocess
import sys

import geopandas
import numpy as np
import pytest

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.jobs import dispatch
from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
from benchmarks.lakes import JOB, by_peers
from tests.jobs.support import job_file, saved_report, statuses, tree

OUTPUT = "water/sentinel2_cloudy.gpkg"
# Runs the job until it has measured the regions of some tiles, in its last pass.
KILLED = """
import itertools, os, signal, sys
from bandmorph.cli import main
from bandmorph.io.storage.scratch import Scratch

def save_or_die(scratch, name, *record, save=Scratch.save, tiles=itertools.count(1)):
    save(scratch, name, *record)
    if name.endswith("indexes") and next(tiles) == 9:
        os.kill(os.getpid(), signal.SIGKILL)

Scratch.save = save_or_die
main(["run", sys.argv[1]])
"""


@pytest.fixture
def basin(data, tmp_path):
    shutil.copytree(data / "scenes/sentinel2_cloudy", tmp_path / "scenes/sentinel2_cloudy")
    shutil.copyfile(data / "basin.geojson", tmp_path / "basin.geojson")
    return tmp_path.resolve()


@pytest.fixture(scope="module")
def lakes(data):
    return by_peers(data / "scenes/sentinel2_cloudy", data / "basin.geojson")


def assert_lakes(path, lakes):
    found = geopandas.read_file(path)
    assert found.crs == lakes.crs
    assert list(found["label"]) == list(range(1, len(lakes) + 1))
    assert len(lakes) > 5
    assert found.geom_equals(lakes).all()
    np.testing.assert_allclose(found["area"], lakes.area)


def test_the_polygons_are_the_oracles_and_a_second_run_skips(basin, lakes, data, monkeypatch):
    (elsewhere,) = data.glob("products/S2A_MSIL1C_*.SAFE")
    shutil.copytree(elsewhere, basin / "scenes/tasman.SAFE")
    assert main(["run", job := job_file(basin, JOB)]) == 0
    assert_lakes(basin / OUTPUT, lakes)
    inside, outside = saved_report(basin)["scenes"]
    assert (inside["status"], inside["warnings"]) == ("done", None)
    assert (outside["status"], outside["reason"]) == ("skipped", "outside the area of interest")
    assert [path.name for path in (basin / "water").iterdir()] == ["sentinel2_cloudy.gpkg"]

    written = tree(basin / "water")
    monkeypatch.delattr(ClusterOptions, "start")
    assert main(["run", job, "--workers", "2"]) == 0
    assert set(statuses(saved_report(basin)).values()) == {"skipped"}
    assert tree(basin / "water") == written


@pytest.mark.slow
def test_after_a_kill_a_cluster_does_only_what_is_left(basin, lakes, monkeypatch):
    job = job_file(basin, JOB + "chunks: 208\ncluster: {workers: 2, memory_limit: 2GiB}")
    alone = job_file(basin, JOB + "chunks: 208", "alone.yaml")
    assert subprocess.run([sys.executable, "-c", KILLED, alone]).returncode == -signal.SIGKILL
    assert not (basin / OUTPUT).exists()
    measured = len(list((basin / "water").rglob("indexes/[0-9]*")))
    assert measured >= 9

    monkeypatch.setattr(dispatch, "_WHOLE_BYTES_OF_FEW", 0)  # so that the workers share its tiles
    (scene,) = bm.Job.load(job).run().scenes
    assert (scene["status"], scene["tiles"]) == ("done", 20)
    assert scene["resumed_tiles"] == 3 * 20 + measured  # three whole passes, and part of the last
    assert_lakes(basin / OUTPUT, lakes)
    assert [path.name for path in (basin / "water").iterdir()] == ["sentinel2_cloudy.gpkg"]
