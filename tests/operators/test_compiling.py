"""The kernel cache, and kernels on processors other than this one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bandmorph as bm

ERODE = """
import logging, numpy as np, bandmorph as bm
logging.basicConfig(level="INFO")
print(bm.erosion(np.array([[5, 5, 1, 5, 5]], np.uint8)).tolist(), bm.__file__)
"""


def start(script, prefix=(), cwd=None, **environment):
    return subprocess.Popen(
        [*prefix, sys.executable, "-c", script],
        env=os.environ | environment,
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def test_processes_compile_a_kernel_once_between_them(tmp_path):
    processes = [start(ERODE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    output = "".join(process.communicate()[0] for process in processes)
    assert output.count("[[5, 1, 1, 1, 5]]") == 2
    assert output.count("compiling the kernel _rectangle") == 1


@pytest.mark.namespaces
def test_a_read_only_install_and_home(tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"]).returncode:
        pytest.skip("needs root, to mount folders read-only")
    shutil.copytree(
        Path(bm.__file__).parent, tmp_path / "bandmorph", ignore=lambda *_: ["__pycache__"]
    )
    lock = 'mount --bind -o ro "$HOME" "$HOME" && cd "$HOME" && exec "$@"'
    home = dict.fromkeys(["HOME", "TMPDIR", "XDG_CACHE_HOME"], str(tmp_path))
    prefix = ["unshare", "-m", "sh", "-c", lock, "sh"]
    script = f"import tempfile; tempfile.tempdir = {str(tmp_path)!r}\n{ERODE}"
    output = start(script, prefix, NUMBA_CACHE_DIR="", **home).communicate()[0]
    assert f"[[5, 1, 1, 1, 5]] {tmp_path}" in output


def test_a_processor_without_wide_vectors_gives_the_same_bits():
    script = """
import numpy as np, bandmorph as bm
from tests import cases, oracle
image = cases.image(np.random.default_rng(0), 3, "uint8", (20, 150))
expected = oracle.apply(
    lambda codes: oracle.asf(oracle.median(codes, 3), [3]), [image], [oracle.validity(image, 0)]
)
cases.assert_same(bm.asf(bm.median(image, nodata=0), [3], nodata=0), expected)
print("same")
"""
    process = start(script, cwd=Path(__file__).parents[2], NUMBA_CPU_NAME="generic")
    assert process.communicate()[0] == "same\n"
