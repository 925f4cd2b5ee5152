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
    assert not [each.text for each in outputs if re.search("Warning|WARNING", each.get("text", ""))]
    pictures = sum("image/png" in output.get("data", ()) for output in outputs)
    return "".join(output.get("text", "") for output in outputs), pictures


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs_and_is_run_here(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    tests = (each.read_text("utf-8") for each in Path(__file__).parent.glob("test_*notebook*.py"))
    assert any(re.search(rf'execute\(\s*"{path.stem}"', text) for text in tests)


def test_denoise(tmp_path):
    text, pictures = execute("denoise", tmp_path)
    assert "False spectra in our result: 0\n" in text and pictures == 5
    expected = bm.simplify(bm.despike(bm.demo_scene()))
    assert (bm.read(tmp_path / "simplified.tif").values == expected.values).all()


def test_cluster(tmp_path):
    """On a smaller mosaic, which is quick and still takes several tiles."""
    _, pictures = execute("cluster", tmp_path, "REPEATS = 2")
    mosaic, clean = (bm.read(tmp_path / f"{name}.zarr").values for name in ("mosaic", "clean"))
    assert (clean == bm.asf(mosaic, (3,))).all() and pictures == 3
