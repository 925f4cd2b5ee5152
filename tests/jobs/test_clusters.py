import contextlib
import os
import shutil
import signal
import socket
import ssl
import sys

import psutil
import pytest
from distributed import Client, LocalCluster

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.jobs import dispatch
from bandmorph.jobs.reading import Reading
from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
from bandmorph.pipeline.runtime.clusters.preflight import Needs
from tests.jobs.support import (
    JOB,
    assert_filtered,
    certificates,
    family,
    flags,
    job_file,
    job_in,
    listening,
    many_scenes,
    running,
    saved_report,
    statuses,
    wait_for,
)

pytestmark = pytest.mark.slow


def _crash_on(name):
    """Make a worker process die when it opens this scene, as a broken decoder would."""
    original = Reading.open
    Reading.open = lambda self, paths: os._exit(1) if name in paths[0] else original(self, paths)


def test_a_local_cluster_with_tls(site, monkeypatch, subtests):
    tls, before = certificates(site / "tls"), listening(family(os.getpid()))
    with ClusterOptions(workers=2, **tls).start() as runner:
        client, address = runner.client, runner.client.scheduler.address
        with subtests.test("nothing listens beyond loopback"):
            opened = listening(family(os.getpid())) - before
            assert len(opened) >= 8  # two for the scheduler; three for each worker and its nanny
            assert {each.ip for each in opened} == {"127.0.0.1"}
            assert all(name.startswith("tls://") for name in (address, *client.nthreads()))

        with subtests.test("small and large scenes share the workers"):
            bm.write(bm.demo_scene(128), site / "scenes/large.tif")
            (site / "scenes/bad.tif").write_text("no raster")
            monkeypatch.setattr(dispatch, "_WHOLE_BYTES", 64 << 10)
            report = bm.Job.load(job_file(site, JOB + "chunks: 64")).run()
            assert report.counts == {"done": 4, "skipped": 0, "busy": 0, "failed": 1, "pending": 0}
            assert_filtered(site, ["a", "b", "c", "large"])
            *small, large = (scene for scene in report.scenes if scene["status"] == "done")
            assert {scene["worker"] for scene in small} == set(client.nthreads())
            assert (large["worker"], large["tiles"]) == (None, 4)
            assert large["peak_memory"] > 50 << 20

        with subtests.test("a worker fits an order without waiting for itself"):
            keys = {"output": site / "pca/{stem}.tif", "input": site / "scenes/?.tif"}
            assert job_in(site, order="pca", steps=["opening"], **keys).run().counts["done"] == 3

        command = ["median", f"{site}/scenes/a.tif", "-o", f"{site}/out.tif", "--wait=1"]
        with subtests.test("a client without the right certificate is refused"):
            context = ssl.create_default_context(cafile=tls["tls_ca_file"])
            context.check_hostname = False
            plain = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 30)
            with plain, pytest.raises((ssl.SSLError, ConnectionError)):
                if not context.wrap_socket(plain).recv(1):
                    raise ConnectionResetError
            stranger = certificates(site / "other") | {"tls_ca_file": tls["tls_ca_file"]}
            assert main([*command, f"--scheduler={address}"]) == 2
            assert main([*command, f"--scheduler={address.replace('tls', 'tcp')}"]) == 2
            assert main([*command, f"--scheduler={address}", *flags(stranger)]) == 2
            assert not (site / "out.tif").exists()

        with subtests.test("a client with it is admitted"):
            assert main([*command, f"--scheduler={address}", *flags(tls), "--wait=60"]) == 0


def test_unusable_certificates_are_named(tmp_path):
    tls, other = certificates(tmp_path / "one"), certificates(tmp_path / "other")
    for wrong, message in (
        ({"tls_key": other["tls_key"]}, "Cannot use the TLS certificate"),
        ({"tls_ca_file": "missing.crt"}, "Cannot use the TLS authority"),
        ({"tls_ca_file": None}, "TLS needs --tls-ca-file"),
    ):
        with pytest.raises(bm.InputError, match=message), ClusterOptions(1, **tls | wrong).start():
            pass


@contextlib.contextmanager
def _scheduler(workers=0, **settings):
    """A scheduler in this process, and workers on its threads."""
    usual = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, processes=False, **usual, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


def _worker(address, name):
    options = ["--no-nanny", "--nthreads=1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    return [
        sys.executable,
        "-m",
        "dask",
        "worker",
        address,
        f"--name={name}",
        "--host=127.0.0.1",
        *options,
    ]


def test_workers_without_this_version_are_named_before_the_job(site, capsys):
    packages = {
        "bare": "raise ModuleNotFoundError('no such module')",
        "old": "__version__ = '0.0.1'",
    }
    with _scheduler(1) as (cluster, client), contextlib.ExitStack() as stack:
        address = cluster.scheduler_address
        for name, code in packages.items():
            (site / name).mkdir()
            (site / name / "bandmorph.py").write_text(code)
            stack.enter_context(running(_worker(address, name), site / name / "log"))
        client.wait_for_workers(3, timeout=120)
        single = ["median", f"{site}/scenes/a.tif", "-o", f"{site}/clean/a.tif"]
        for command in (single, ["run", job_file(site)]):
            assert main([*command, "--scheduler", address, "--wait=60"]) == 2
            bare, old, fix = capsys.readouterr().err.splitlines()[-3:]
            assert "Worker bare at tcp://127.0.0.1:" in bare
            assert "cannot import bandmorph" in bare
            assert old.startswith("Worker old at")
            assert old.endswith("has bandmorph 0.0.1.")
            assert f"Install bandmorph {bm.__version__}" in fix
    assert not (site / "clean").exists()
    assert saved_report(site)["status"] == "stopped"


@pytest.mark.namespaces
def test_a_worker_that_lacks_the_storage_is_named_before_the_job(site, capsys):
    if not (hasattr(os, "geteuid") and os.geteuid() == 0 and shutil.which("unshare")):
        pytest.skip("needs root and unshare, to give a worker disks of its own")
    for name in ("own", "fixed"):
        (site / name).mkdir()
    shutil.copy(site / "scenes/a.tif", site / "own")
    mounts = 'mount -t tmpfs none own && mount --bind -o ro fixed fixed && exec "$@"'
    with _scheduler(1) as (cluster, client):
        address = cluster.scheduler_address
        apart = ["unshare", "--mount", "sh", "-c", mounts, "sh", *_worker(address, "apart")]
        with running(apart, site / "log"):
            client.wait_for_workers(2, timeout=120)
            for scene, output, more, message in (
                ("own", "clean", [], f"cannot read the input {site}/own/a.tif"),
                ("scenes", "own/new", [], f"does not share the output folder {site}/own "),
                ("scenes", "fixed", [], f"cannot write to the output folder {site}/fixed"),
                ("scenes", "clean", ["--scratch", f"{site}/own"], "not share the scratch folder"),
            ):
                job = job_file(site, JOB.replace("scenes", scene).replace("clean", output))
                single = ["median", f"{site}/{scene}/a.tif", "-o", f"{site}/{output}/a.tif"]
                for command in (single, ["run", job]):
                    assert main([*command, *more, "--scheduler", address, "--wait=60"]) == 2
                    error = capsys.readouterr().err
                    assert error.count("Worker ") == 1
                    assert "Worker apart at" in error
                    assert message in error
    assert not list(site.rglob(".bandmorph-check*"))
    assert not (site / "clean").exists()


@pytest.mark.parametrize("whole_bytes", [0, 1 << 20], ids=["tile by tile", "whole"])
def test_a_run_ends_when_its_workers_are_gone_for_good(site, monkeypatch, whole_bytes):
    monkeypatch.setattr(dispatch, "_WHOLE_BYTES", whole_bytes)
    with _scheduler(1, threads_per_worker=1) as (cluster, client):
        run = dispatch.run

        def without_workers(*arguments):
            cluster.scale(0)
            client.sync(cluster._correct_state)
            run(*arguments)

        monkeypatch.setattr(dispatch, "run", without_workers)
        job = job_file(
            site, JOB + f"cluster: {{scheduler: '{cluster.scheduler_address}', wait: 2}}"
        )
        assert main(["run", job]) == 1
    report = saved_report(site)
    assert "has had no worker for 2 s" in report["error"]
    assert set(statuses(report).values()) == {"pending"}


def test_a_scene_that_kills_its_worker_fails_alone(site):
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        ClusterOptions(workers=1).start(Needs()) as runner,
    ):
        runner.client.register_worker_callbacks(lambda: _crash_on("b.tif"))
        report = bm.Job.load(job_file(site)).run()
    assert [scene["status"] == "failed" for scene in report.scenes] == [False, True, False]
    assert "Workers kept dying" in report.scenes[1]["error"]
    assert_filtered(site, "ac")


@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
def test_the_command_forks_its_workers_replaces_a_dead_one_and_leaves_none_behind(site):
    names = many_scenes(site)
    job = job_file(site, JOB.replace("*", "s*") + "cluster: {workers: 1}")

    def done():
        return len(list(site.glob("clean/*.tif")))

    with running([sys.executable, "-m", "bandmorph", "run", job], site / "log") as command:
        wait_for(done)
        (worker,) = (each for each in family(command.pid)[1:] if each.ppid() != command.pid)
        assert {each.ip for each in listening(family(command.pid))} == {"127.0.0.1"}
        worker.kill()
        before = done()
        wait_for(lambda: done() > before + 1)
        started = family(command.pid)
        for member in started:  # as systemd does, unless told otherwise
            member.send_signal(signal.SIGTERM)
        assert command.wait(120) == 143
        wait_for(lambda: not any(map(_is_alive, started)))
    assert done() < len(names)
    assert saved_report(site)["status"] == "stopped"
    assert_filtered(site, [path.stem for path in site.glob("clean/*.tif")])


def _is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
