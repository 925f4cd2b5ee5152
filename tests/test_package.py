"""Installed outside the checkout, with no extra, the package runs the main job."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bandmorph as bm
from tests.cases import assert_same

ROOT = Path(__file__).parents[1]
NEWEST = os.environ.get("BANDMORPH_TEST_NEWEST_PYTHON")
pytestmark = pytest.mark.skipif(
    not (NEWEST and shutil.which("uv") and (ROOT / ".git").exists()),
    reason="needs uv, a git checkout, and BANDMORPH_TEST_NEWEST_PYTHON",
)
PYTHON_JOB = """
import importlib.resources, zarr, bandmorph as bm
assert importlib.resources.files(bm).joinpath("py.typed").is_file()
assert "site-packages" in bm.__file__
scene = bm.read("scene.tif", chunks=32)
assert (scene.morph.asf() == bm.read("clean.zarr")).all()
blosc = zarr.codecs.BloscCodec()
layout = {"chunks": (1, 8, 8), "shards": (1, 32, 32), "compressors": blosc}
zarr.create_array("3.zarr", data=scene.values, **layout)
assert (bm.read("3.zarr").values == scene.values).all()
try:
    bm.plot.before_after(scene, scene)
except bm.MissingExtraError as error:
    print(error)
"""


def run(*words, cwd):
    done = subprocess.run([*map(str, words)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("python", "resolution"),
    [(sys.executable, "lowest-direct"), (NEWEST, "highest")],
    ids=["lowest versions", "newest python"],
)
def test_from_a_wheel_and_from_a_git_url(python, resolution, tmp_path):
    def here(*words):
        return run(*words, cwd=tmp_path)

    scene, programs = bm.demo_scene(64), tmp_path / "env/bin"
    bm.write(scene, tmp_path / "scene.tif")
    here("uv", "build", "--wheel", "--out-dir", tmp_path, ROOT)
    here("uv", "venv", "--python", python, "env")
    install = "uv", "pip", "install", "--python", programs / "python"
    # Named here, the dependencies count as direct, and so can get their lowest versions.
    here(
        *install,
        "--resolution",
        resolution,
        "--only-binary",
        ":all:",
        "-r",
        ROOT / "pyproject.toml",
    )
    for source, output, options in [
        (next(tmp_path.glob("*.whl")), "clean.tif", ["--workers", 2]),
        (f"git+{ROOT.as_uri()}", "clean.zarr", []),
    ]:
        here(*install, "--reinstall-package", "bandmorph", source)
        here(programs / "bandmorph", "asf", "scene.tif", "-o", output, "--chunks", 32, *options)
        assert_same(bm.read(tmp_path / output), bm.asf(scene.values))
    assert 'pip install ".[plot]"' in here(programs / "python", "-c", PYTHON_JOB)
    if resolution == "lowest-direct":
        (lowest,) = re.findall(r'"numba>=(.*)"', (ROOT / "pyproject.toml").read_text())
        assert f"numba=={lowest}" in here("uv", "pip", "freeze", "--python", programs / "python")
