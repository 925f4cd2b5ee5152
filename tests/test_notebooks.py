"""The manual's notebooks, in a real kernel."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import bandmorph as bm
from tests.jupyter import jupyter_home  # noqa: F401

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[1] / "docs/notebooks"


def execute(name, folder, line=None):
    """What a notebook prints, and its count of pictures. `line` replaces a cell of one line."""
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", 4)
    if line:
        (cell,) = (c for c in notebook.cells if c.source.startswith(line.partition("=")[0] + "="))
        assert "\n" not in cell.source
        cell.source = line
    settings = {"resources": {"metadata": {"path": folder}}, "timeout": 300, "startup_timeout": 120}
    NotebookClient(notebook, **settings).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    pictures = sum("image/png" in output.get("data", ()) for output in outputs)
    return "".join(output.get("text", "") for output in outputs), pictures


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs_and_is_run_here(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert f"test_{path.stem}" in globals()


def test_denoise(tmp_path):
    text, pictures = execute("denoise", tmp_path)
    assert "False spectra in our result: 0\n" in text and pictures == 5
    assert bm.read(tmp_path / "simplified.tif").shape == (4, 512, 512)


def test_profiles(tmp_path):
    text, pictures = execute("profiles", tmp_path)
    spectra, profile = map(float, re.findall(r"([\d.]+)% of test pixels", text))
    assert spectra < profile and pictures == 3


def test_profiles_of_the_users_own_files(tmp_path):
    scene = bm.demo_scene(64, seed=1)
    bm.write(scene, tmp_path / "a.tif")
    bm.write((scene[3] > 2500).astype("uint8") + 1, tmp_path / "b.tif")
    text, _ = execute("profiles", tmp_path, 'PATH, LABELS = "a.tif", "b.tif"')
    assert float(re.search(r"spectra: ([\d.]+)%", text)[1]) > 95


def test_cluster(tmp_path):
    """On a smaller mosaic, which is quick and still takes several tiles."""
    _, pictures = execute("cluster", tmp_path, "REPEATS = 2")
    mosaic, clean = (bm.read(tmp_path / f"{name}.zarr").values for name in ("mosaic", "clean"))
    assert (clean == bm.asf(mosaic, (3,))).all() and pictures == 3
