import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import bandmorph as bm

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
JOB = """\
input: scenes/*.tif
output: clean/{stem}.tif
order: bitmix
steps:
  - median: {footprint: 3}
  - asf: {sizes: [3, 5]}
"""
# Programs that a test starts by name are those of this environment.
ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def job_file(folder, text=JOB, name="job.yaml"):
    (folder / name).write_text(text, encoding="utf-8")
    return str(folder / name)


def job_in(folder, **keys):
    usual = {
        "input": folder / "scenes/*.tif",
        "output": folder / "clean/{stem}.tif",
        "steps": ["median"],
    }
    return bm.Job(**(usual | keys))


def many_scenes(folder):
    """Enough scenes, named s*.tif, for a test to stop a run halfway."""
    names = [f"s{number:02}" for number in range(24)]
    for number, name in enumerate(names):
        shutil.copy(folder / f"scenes/{'abc'[number % 3]}.tif", folder / f"scenes/{name}.tif")
    return names


def flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def statuses(report):
    scenes = report["scenes"] if isinstance(report, dict) else report.scenes
    return {Path(scene["input"]).stem: scene["status"] for scene in scenes}


def saved_report(folder, name="job"):
    return json.loads((folder / f"{name}.report.json").read_text())


def pixels(path):
    return bm.read(path).compute(scheduler="synchronous").values


def assert_filtered(folder, names="abc"):
    """The outputs are those of JOB's steps, worked out in memory."""
    for name in names:
        expected = bm.asf(bm.median(pixels(folder / f"scenes/{name}.tif"), 3), (3, 5))
        np.testing.assert_array_equal(pixels(folder / f"clean/{name}.tif"), expected)


def tree(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def listening(processes):
    """The addresses on which these processes accept connections."""
    found = set()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {c.laddr for c in process.net_connections() if c.status == psutil.CONN_LISTEN}
    return found


def family(pid):
    parent = psutil.Process(pid)
    return [parent, *parent.children(recursive=True)]


@contextlib.contextmanager
def running(command, log, **environment):
    """A program that ends with the block, with all that it started."""
    with log.open("ab") as file:
        settings = {"stdout": file, "stderr": file, "cwd": log.parent}
        process = subprocess.Popen(command, env=os.environ | ENVIRONMENT | environment, **settings)
    try:
        yield process
    finally:
        for member in family(process.pid) if process.poll() is None else ():
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def certificates(folder):
    """A new authority and a certificate from it, named as in a Kubernetes secret."""
    import trustme

    folder.mkdir(parents=True)
    authority = trustme.CA()
    issued = authority.issue_cert("bandmorph.test")
    authority.cert_pem.write_to_path(folder / "ca.crt")
    issued.cert_chain_pems[0].write_to_path(folder / "tls.crt")
    issued.private_key_pem.write_to_path(folder / "tls.key")
    names = {"tls_ca_file": "ca.crt", "tls_cert": "tls.crt", "tls_key": "tls.key"}
    return {key: str(folder / name) for key, name in names.items()}
