"""The kernel cache, and kernels on processors other than this one."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bandmorph as bm
from bandmorph.operators.kernels.support import cache, compiler

pytestmark = pytest.mark.slow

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


NOTICE = "bandmorph: compiling kernels for this kind of image, once\n"
CACHE = "from bandmorph.operators.kernels.support import cache\n"


def test_processes_compile_a_kernel_once_between_them_even_without_flock(tmp_path):
    script = f"""{CACHE}cache._WAIT_SECONDS = 600
import fcntl
def flock(*_): raise OSError(524, "Unknown error")
fcntl.flock = flock{ERODE}"""
    processes = [start(script, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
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
from bandmorph.operators.kernels.support import tuning
from tests import cases, oracle
tuning.SMALL_PIXELS = 0
image = cases.image(np.random.default_rng(0), 3, "uint8", (20, 150))
expected = oracle.apply(
    lambda codes: oracle.asf(oracle.median(codes, 3), [3]), [image], [oracle.validity(image, 0)]
)
cases.assert_same(bm.asf(bm.median(image, nodata=0), [3], nodata=0), expected)
print("same")
"""
    process = start(script, cwd=Path(__file__).parents[2], NUMBA_CPU_NAME="generic")
    assert process.communicate()[0].removeprefix(NOTICE) == "same\n"


@pytest.mark.slow
def test_the_code_for_the_other_width_of_register_gives_the_same_bits(tmp_path):
    script = """
from bandmorph.operators.kernels.support import tuning, vectors
vectors.REGISTER_BYTES, tuning.SMALL_PIXELS = 96 - vectors.REGISTER_BYTES, 0
import numpy as np, bandmorph as bm
from tests import cases, oracle
image = cases.image(np.random.default_rng(0), 13, "uint16", (12, 128))
expected = oracle.apply(
    lambda codes: oracle.asf(oracle.median(codes, 3), [3]), [image], [oracle.validity(image)]
)
cases.assert_same(bm.asf(bm.median(image), [3]), expected)
print("same")
"""
    process = start(script, cwd=Path(__file__).parents[2], NUMBA_CACHE_DIR=str(tmp_path))
    assert process.communicate()[0].removeprefix(NOTICE) == "same\n"


def test_an_edit_to_any_kernel_file_is_compiled(tmp_path):
    package = tmp_path / "bandmorph"
    shutil.copytree(Path(bm.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    folder = package / "operators/kernels/deep/deeper"
    folder.mkdir(parents=True)
    head = "from bandmorph.operators.kernels.support.compiler import helper, kernel\n"
    caller = "from .callee import value\n@kernel\ndef call():\n    return value()\n"
    (folder / "caller.py").write_text(head + caller)
    script = "from bandmorph.operators.kernels.deep.deeper.caller import call; print(call())"
    for value in ("1", "22"):
        (folder / "callee.py").write_text(f"{head}@helper\ndef value():\n    return {value}\n")
        process = start(script, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert process.communicate()[0] == f"{NOTICE}{value}\n"


SMALL_KERNEL = """
from bandmorph.operators.kernels.statistics.tallies import make_set
import numpy as np
print(make_set(np.array([[7], [7], [8]], np.uint64))[1].tolist())
"""


@pytest.mark.parametrize(
    "loss",
    [
        "numba.core.compiler.CompileResult._rebuild",
        "numba.core.compiler.CompileResult._reduce",
        "numba.core.codegen.CPUCodegen.magic_tuple",
    ],
)
def test_a_private_name_that_numba_drops_costs_only_the_cache(loss, tmp_path):
    folder = {"NUMBA_CACHE_DIR": str(tmp_path)}
    if loss.endswith("_rebuild"):
        assert start(SMALL_KERNEL, **folder).communicate()[0].endswith("[True, False, True]\n")
    output = start(f"import numba; del {loss}{SMALL_KERNEL}", **folder).communicate()[0]
    assert output.count("cannot be cached") == 1
    assert output.endswith("[True, False, True]\n")


def test_python_is_told_once_why_it_waits_and_only_then(tmp_path):
    script = f"{SMALL_KERNEL}make_set(np.array([[7, 8]], np.uint64)[:, ::2])"
    for notices in (1, 0):
        output = start(script, NUMBA_CACHE_DIR=str(tmp_path)).communicate()[0]
        assert output.count(NOTICE) == notices and "Warning" not in output


def test_a_client_is_told_once_that_its_workers_compile(tmp_path):
    script = """
import sys, dask.array as da, bandmorph as bm
from distributed import Client
from bandmorph.pipeline.runtime.clusters.local import NO_DASHBOARD
def compile_one():
    from bandmorph.operators.kernels.support import cache
    import bandmorph.pipeline.lazy
    cache._explain_the_wait()
local = {"host": "127.0.0.1", "scheduler_kwargs": NO_DASHBOARD}
with Client(n_workers=2, threads_per_worker=1, **local) as client:
    sys.stderr = type("Marked", (), {"write": lambda _, text: print("client:", text)})()
    bm.erosion(da.zeros((4, 4), "uint8"))
    for worker in client.nthreads():
        client.submit(compile_one, workers=worker, pure=False).result()
    client.submit(int).result()
    sys.stderr = sys.__stderr__
"""
    output = start(script, NUMBA_CACHE_DIR=str(tmp_path)).communicate()[0]
    assert output.count(NOTICE) == output.count(f"client: {NOTICE}") == 1, output


def add(a, b):
    return a + b


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Says whether a run that uses a small kernel has to compile it."""
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path])
    monkeypatch.setattr(cache, "_writable_folder", lambda: tmp_path)
    monkeypatch.setattr(cache._Turns, "patient", True)

    def run():
        kernel = compiler.kernel(add)
        assert kernel(2, 3) == 5
        return bool(kernel.dispatcher._cache_misses)

    return run


def test_a_damaged_kernel_is_compiled_again_and_replaced(compiles, tmp_path):
    assert compiles()
    (path,) = tmp_path.iterdir()
    good = path.read_bytes()
    flipped = [good[:at] + bytes([good[at] ^ 4]) + good[at + 1 :] for at in (0, 900, len(good) - 9)]
    for damaged in [b"", good[:-1], *flipped]:
        path.write_bytes(damaged)
        assert compiles()
        assert not compiles()


@pytest.mark.parametrize("holder", ["alive", "on another host"])
def test_a_lock_that_is_never_released_is_waited_for_once(
    holder, compiles, tmp_path, monkeypatch, caplog
):
    from filelock import SoftFileLock

    monkeypatch.setattr(cache, "_QUIET_SECONDS", 0.05)
    monkeypatch.setattr(cache, "_WAIT_SECONDS", 0.1)
    assert compiles()
    (path,) = tmp_path.iterdir()
    marker = path.with_suffix(".lock")
    for _ in range(2):
        path.unlink()
        with contextlib.ExitStack() as held:
            if holder == "alive":
                held.enter_context(SoftFileLock(marker))
            else:
                marker.write_text("1\nanother-host\n")
            assert compiles()
        assert not compiles()
    (warning,) = [record for record in caplog.records if record.levelname == "WARNING"]
    assert warning.name == "bandmorph"
    assert str(marker) in warning.getMessage()
