"""Against a real Slurm whose node is this machine; `.ci/services` starts one."""

import os
import shutil
import subprocess

import psutil
import pytest
import yaml

from bandmorph.cli import main
from tests.jobs.support import (
    DEPLOY,
    ENVIRONMENT,
    JOB,
    assert_filtered,
    certificates,
    flags,
    job_file,
    listening,
    many_scenes,
    saved_report,
    wait_for,
)

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(
        not (os.environ.get("SLURM_CONF") and shutil.which("sbatch")),
        reason="needs Slurm on this machine, named in SLURM_CONF; .ci/services starts one",
    ),
]


def slurm(*command, **settings):
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | ENVIRONMENT, **settings
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def state(job):
    return slurm("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}")


def final_state(job):
    return wait_for(lambda: (now := state(job)) not in ("PENDING", "RUNNING", "COMPLETING") and now)


def processes_of(job):
    rows = slurm("scontrol", "listpids", job).splitlines()[1:]
    pids = [int(row.split()[0]) for row in rows]
    return [psutil.Process(pid) for pid in pids if pid > 0 and psutil.pid_exists(pid)]


def launching(site, **options):
    job = yaml.safe_load((DEPLOY / "slurm/workers.yaml").read_text())
    job["cluster"]["slurm"] |= {"jobs": 1, "cores": 1, "memory": "2GiB"} | options.pop("slurm")
    job["cluster"] |= {"interface": "lo", "wait": 180} | options
    return job_file(site, yaml.safe_dump(job))


def test_workers_in_jobs_of_their_own_with_tls_and_awkward_paths(site, monkeypatch):
    from bandmorph.jobs import dispatch

    awkward = "it's %j; $(touch ran) `touch ran`"
    tls, run, seen = certificates(site / awkward), dispatch.run, {}

    def observed(*arguments):
        (log,) = (site / awkward).glob("worker-*.log")
        seen["job"] = log.stem.removeprefix("worker-")
        seen["hosts"] = {each.ip for each in listening(processes_of(seen["job"]))}
        run(*arguments)

    monkeypatch.setattr(dispatch, "run", observed)
    monkeypatch.chdir(site)
    assert main(["run", launching(site, slurm={"log_folder": awkward}, **tls)]) == 0
    assert_filtered(site)
    assert saved_report(site)["scenes"][0]["worker"].startswith("tls://127.0.0.1:")
    assert seen["hosts"] == {"127.0.0.1"}
    assert final_state(seen["job"]) in ("CANCELLED", "COMPLETED")
    assert not (site / "ran").exists()


def test_a_refusal_by_slurm_is_passed_on(site, capsys):
    assert main(["run", launching(site, slurm={"queue": "nowhere"})]) == 2
    assert "invalid partition specified: nowhere" in capsys.readouterr().err


def test_an_allocation_that_is_cancelled_and_resubmitted(site):
    names = many_scenes(site)
    job = job_file(site, JOB.replace("*", "s*"), "the $job.yaml")
    submit = ["sbatch", "--parsable", "--ntasks=3", DEPLOY / "slurm/allocation.sbatch", job]
    first = slurm(*submit, cwd=site)
    try:
        wait_for(lambda: list(site.glob("clean/*.tif")) or state(first) == "FAILED")
        assert state(first) == "RUNNING", (site / f"slurm-{first}.out").read_text()
        hosts = {each.ip for each in listening(processes_of(first))}
    finally:
        slurm("scancel", first)
    assert hosts == {"127.0.0.1"}
    assert final_state(first) == "CANCELLED"
    finished = {path: path.stat().st_mtime_ns for path in site.glob("clean/*.tif")}
    assert 0 < len(finished) < len(names)
    assert saved_report(site, "the $job")["status"] == "stopped"

    second = slurm(*submit, *flags(certificates(site / "tls")), cwd=site)
    try:
        assert final_state(second) == "COMPLETED", (site / f"slurm-{second}.out").read_text()
    finally:
        slurm("scancel", "--quiet", second)
    assert saved_report(site, "the $job")["scenes"][-1]["worker"].startswith("tls://")
    counts = saved_report(site, "the $job")["counts"]
    assert (counts["skipped"], counts["done"]) == (len(finished), len(names) - len(finished))
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert sorted(path.name for path in (site / "clean").iterdir()) == [
        f"{name}.tif" for name in names
    ]
    assert_filtered(site, names[: len(finished) + 3])
