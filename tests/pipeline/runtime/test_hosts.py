"""A scheduler and two workers as separate hosts, in network namespaces of the test's own."""

import contextlib
import shutil
import subprocess
import uuid

import pytest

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
)

pytestmark = pytest.mark.namespaces

ADDRESSES = {"head": "192.0.2.1", "a": "192.0.2.2", "b": "192.0.2.3"}
SCHEDULER = f"tcp://{ADDRESSES['head']}:8786"
# The least time that Dask can be given to notice a silent link. Its default is 30 s.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}


class Network(contextlib.ExitStack):
    """Each worker's host has a cable to a bridge on the head. None leads anywhere else."""

    def __init__(self):
        super().__init__()
        self._prefix = f"bandmorph-{uuid.uuid4().hex[:8]}"

    def build(self):
        for host in ADDRESSES:
            name = f"{self._prefix}-{host}"
            add = ["ip", "netns", "add", name]
            if not shutil.which("ip") or subprocess.run(add, capture_output=True).returncode:
                pytest.skip("needs iproute2, and the right to make network namespaces")
            self.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
            if host == "head":
                self.ip(host, "link add name wire type bridge")
            else:
                self.ip("head", f"link add name to-{host} type veth peer name wire netns {name}")
                self.ip("head", f"link set to-{host} master wire up")
            self.ip(host, f"address add {ADDRESSES[host]}/24 dev wire")
            self.ip(host, "link set wire up")
            self.ip(host, "link set lo up")

    def on(self, host):
        return ["ip", "netns", "exec", f"{self._prefix}-{host}"]

    def ip(self, host, words):
        subprocess.run([*self.on(host), "ip", *words.split()], check=True)

    def cut(self, host):
        self.ip("head", f"link set to-{host} down")


def start_cluster(network, gate):
    on_head = ["--host", ADDRESSES["head"], "--no-dashboard"]
    scheduler = gate.start([*network.on("head"), *DASK, "scheduler", *on_head], **IMPATIENT)
    for host in ("a", "b"):
        options = ["--host", ADDRESSES[host], "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command = [*network.on(host), *DASK, "worker", SCHEDULER, *options]
        gate.start(command, cwd=gate.folder, **IMPATIENT)
    gate.wait_until(
        lambda: gate.said(scheduler).count("Starting worker compute stream") == 2,
        "both workers have joined",
    )
    return scheduler


def test_a_job_outlives_the_cut_link_of_a_worker(tmp_path):
    make_scene(tmp_path / "scene.tif")
    with Network() as network, Gate(SCRATCH) as gate:
        network.build()
        scheduler = start_cluster(network, gate)
        words = asf("scene.tif", "out.tif", "--scheduler", SCHEDULER)
        job = gate.start([*network.on("head"), *BANDMORPH, *words], cwd=tmp_path)
        gate.holding(2)
        network.cut("a")
        gate.open()  # the lost worker still sees the disk, and goes on writing its tiles
        assert gate.outcome(job) == (0, "")
        removals = [line for line in gate.said(scheduler).splitlines() if "Remove worker" in line]
        assert len(removals) == 1 and ADDRESSES["a"] in removals[0]
        assert len(gate.lines("arrivals")) == 2 * TILES  # what it wrote is not made again
    assert_finished(tmp_path / "out.tif")


def test_a_command_that_loses_its_scheduler_says_so_and_resumes_elsewhere(tmp_path):
    scene, output = make_scene(tmp_path / "scene.tif"), tmp_path / "out.zarr"
    with Network() as network, Gate(OUTPUT) as gate:
        network.build()
        scheduler = start_cluster(network, gate)
        words = asf(scene, output, "--scheduler", SCHEDULER)
        job = gate.start([*network.on("head"), *BANDMORPH, *words])
        gate.holding(2)
        scheduler.kill()
        code, said = gate.outcome(job)
        assert code == 1 and "Run again to resume" in said and "Traceback" not in said
    assert not output.exists()
    assert run(asf(scene, output)) == (0, [0, 0, TILES - PASSES])
    assert_finished(output)
