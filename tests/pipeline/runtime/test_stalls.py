"""A job that does not advance says why, and recovers or ends. Real processes, on a quick clock."""

import hashlib
import os
import re
import signal
import sys
import threading
import time

import psutil
import pytest
from distributed import Client, get_worker

import bandmorph as bm
from bandmorph.pipeline.runtime import stalls, worker_watch
from bandmorph.pipeline.runtime.clusters import joining
from bandmorph.pipeline.runtime.runners import Cluster, Threads
from tests.disturbing import SCRATCH, Gate, asf, assert_finished, make_scene

QUICK = {"LOOK_SECONDS": 0.25, "WARN_SECONDS": 1.0, "STUCK_SECONDS": 3.0}
QUIET = {"dashboard_address": "127.0.0.1:0", "set_as_default": False, "threads_per_worker": 1}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    for name, seconds in QUICK.items():
        monkeypatch.setattr(stalls, name, seconds)
    monkeypatch.setattr(worker_watch, "_PAUSED_SECONDS", 2.0)
    monkeypatch.setattr(worker_watch, "MEND_SECONDS", {"paused": 1.0, "frozen": 2.0})


def command(**seconds):
    code = (
        "from bandmorph import cli; from bandmorph.pipeline.runtime import stalls, worker_watch\n"
        f"vars(stalls).update({seconds}, LOOK_SECONDS=0.25)\n"
        "worker_watch.MEND_SECONDS['frozen'] = 3; raise SystemExit(cli.program())"
    )
    return [sys.executable, "-c", code]


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "bandmorph"]


def wait_for_lock(lock, seconds):
    lock.acquire(timeout=seconds)


def compute(_, seconds):
    block, end = bytes(1 << 20), time.monotonic() + seconds
    while time.monotonic() < end:
        hashlib.sha256(block)


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_a_tile_that_waits_is_named_and_a_slow_one_is_not(threads, caplog):
    (lock := threading.Lock()).acquire()
    with stalls.watched():
        list(Threads(threads).run(compute, None, [1.6], "test"))
        assert not warnings_in(caplog)
        list(Threads(threads).run(wait_for_lock, lock, [2.2], "test"))
    (warning,) = warnings_in(caplog)
    assert "It waits in test_stalls.wait_for_lock" in warning


@pytest.mark.slow
def test_a_wait_with_its_own_limit_is_named_and_not_cut_short(caplog, monkeypatch):
    monkeypatch.setattr(stalls, "STUCK_SECONDS", 1.0)
    errors = []
    with stalls.watched(errors.append), stalls.excused("the queue"):
        time.sleep(2.2)
    assert (warnings_in(caplog), errors) == (["Still waiting for the queue."], [])


@pytest.mark.slow
def test_a_command_whose_storage_never_answers_ends_and_resumes(tmp_path):
    scene, output = make_scene(tmp_path / "scene.tif"), tmp_path / "out.tif"
    with Gate(SCRATCH) as gate:
        words = command(WARN_SECONDS=2, STUCK_SECONDS=3) + asf(scene, output)
        code, said = gate.outcome(gate.start(words, GATE_NAP="60"))
        assert code == 1 and not output.exists()
        assert re.fullmatch(r"bandmorph: warning: .*gated_put.*\nbandmorph: error: .*\n", said)
    assert bm.write(bm.asf(bm.read(scene), [3]), output, chunks=64).resumed_tiles >= 5
    assert_finished(output)


@pytest.mark.slow
def test_a_frozen_local_worker_is_replaced(tmp_path):
    scene, output = make_scene(tmp_path / "scene.tif"), tmp_path / "out.tif"
    with Gate(SCRATCH) as gate:
        job = gate.start(command() + asf(scene, output, "--workers", 2))
        os.kill(gate.holding(2)[0], signal.SIGSTOP)
        gate.open()
        code, said = gate.outcome(job)
    assert code == 0
    assert re.search(r"warning: Worker \S+ has shown no sign of life .* Restarting it\.", said)
    assert_finished(output)


def hoard(_, item):
    """Leaves the worker above Dask's mark for pausing, and below that for killing."""
    worker = get_worker()
    if item and not hasattr(worker, "hoard"):
        limit = worker.memory_manager.memory_limit
        worker.hoard = b"x" * (int(0.87 * limit) - psutil.Process().memory_info().rss)
        while worker.status.name != "paused":
            time.sleep(0.05)
    return os.getpid()


def hold_pythons_lock(_, seconds):
    interval, end = sys.getswitchinterval(), time.monotonic() + seconds
    sys.setswitchinterval(1000)
    while time.monotonic() < end:
        pass
    sys.setswitchinterval(interval)


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=1, memory_limit="640MiB", host="127.0.0.1", **QUIET) as client:
        yield client


@pytest.mark.slow
@pytest.mark.xdist_group("stalls")
def test_a_slow_tile_that_stops_the_heartbeats_is_no_stall(client, caplog):
    assert list(Cluster(client).run(hold_pythons_lock, None, [4], "test")) == [(4, None)]
    assert not warnings_in(caplog)


@pytest.mark.slow
@pytest.mark.xdist_group("stalls")
def test_a_paused_worker_is_restarted_unless_it_holds_a_users_data(client, caplog, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(worker_watch, "_PAUSED_SECONDS", 60.0)  # a restart takes its time
        pids = dict(Cluster(client).run(hoard, None, [1, 0], "test"))
    assert pids[0] != pids[1]
    assert re.fullmatch(r"Dask has paused .* 640.00 MiB. Restarting it.", warnings_in(caplog)[0])
    data = client.scatter(42)
    with pytest.raises(bm.RunError, match=r"has paused .* --memory-limit 1\d{3}MiB, and run again"):
        list(Cluster(client).run(hoard, None, [1, 0], "test"))
    assert data.result() == 42
    client.restart()


@pytest.mark.slow
@pytest.mark.xdist_group("stalls")
def test_a_worker_whose_tile_waits_is_named(client, caplog, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(bm.RunError, match=r"Worker .* has neither computed nor moved data"):
        list(Cluster(client).run(lambda path, _: path.read_text(), pipe, [0], "test"))
    pipe.write_text("")
    assert re.search(r"It waits in \w+\.open", warnings_in(caplog)[0])


@pytest.mark.slow
def test_any_wait_for_a_cluster_without_workers_ends(caplog):
    with Client(n_workers=0, processes=False, **QUIET) as client:
        with pytest.raises(bm.RunError, match="has had no worker for 2 s"):
            list(Cluster(client).run(max, 1, [2], "test"))
        with pytest.raises(bm.RunError, match="no worker"), joining.watched(Cluster(client, 0.5)):
            client.submit(max, 1, 2).result()
    assert warnings_in(caplog)[0].startswith("The cluster has had no worker for")
