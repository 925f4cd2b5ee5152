"""A local run has to fit the machine, or the cgroup that it is in."""

import re
import shlex

import psutil
import pytest

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.pipeline.runtime import machine, runners
from bandmorph.pipeline.runtime.clusters import options

ALL = psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("own", "limits", "expected"),
    [
        ("0::/", {"memory.max": 5}, 5),
        ("0::/", {"memory.max": "max"}, ALL),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 7, "c/memory.max": 1}, 7),
        ("4:memory:/slurm/job:1\n0::/", {"memory/slurm/job:1/memory.limit_in_bytes": 9}, 9),
        ("3:cpu,memory:/docker/id", {"memory/memory.limit_in_bytes": 3}, 3),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63}, ALL),
    ],
)
def test_the_least_limit_above_this_process_holds(own, limits, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | {"proc/self/cgroup": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert machine.machine_memory(tmp_path) == expected


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command on a large, blank scene, on a machine of 4 GiB."""
    for module in (runners, options):
        monkeypatch.setattr(module, "machine_memory", lambda: 4 << 30)
    band = '<VRTRasterBand dataType="UInt16" band="1"/>'
    scene = tmp_path / "scene.vrt"
    scene.write_text(f'<VRTDataset rasterXSize="32768" rasterYSize="32768">{band}</VRTDataset>')

    def run(name, words):
        code = main([name, str(scene), "-o", str(tmp_path / "out.tif"), *shlex.split(words)])
        return code, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    "words",
    [
        "--workers 1000",
        "--workers 1000 --memory-limit 512MiB",
        "--workers 4 --memory-limit 64GiB --chunks 8192",
        "--memory-limit 1TiB --chunks 16384",
    ],
)
def test_more_than_the_machine_has_is_refused_with_settings_that_work(command, words):
    code, said = command("asf", f"{words} --dry-run")
    assert code == 2 and "this machine or its cgroup has 4.00 GiB" in said
    for fix in re.search(r"would fit with (.*)\.$", said)[1].split(" or "):
        assert command("asf", f"{words} {fix} --dry-run") == (0, "")


def test_generous_limits_are_fine_where_the_plan_fits(command):
    assert command("asf", "--workers 4 --memory-limit 64GiB --dry-run") == (0, "")


def test_no_cluster_starts_whose_idle_workers_would_not_fit(command):
    with pytest.raises(bm.InputError, match="at most --workers 10"):
        options.ClusterOptions(workers=11).start().__enter__()
