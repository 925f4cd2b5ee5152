import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import bandmorph as bm
from bandmorph.cli import main


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bm.write(bm.demo_scene(64), "scene.tif")
    Image.fromarray(np.eye(64, dtype="uint8")).save("photo.png")
    Path("link.png").symlink_to("photo.png")
    Path("folder.png").mkdir()


def files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_the_preview_is_the_picture_of_input_and_output():
    Path("scene.tif").rename(name := r"$\nonsense{$.tif")
    assert main(["median", name, "-o", "out.zarr", "--preview", "new/out.PNG"]) == 0
    scene = bm.read(name)
    expected = bm.plot.before_after(scene, bm.median(scene), titles=(name, "out.zarr"))
    assert Path("new/out.PNG").read_bytes() == expected._repr_png_()


def test_overwrite_replaces_a_preview():
    words = "gradient scene.tif -o out.tif --norm --preview photo.png --overwrite"
    assert main(words.split()) == 0
    assert Image.open("photo.png").width > 1000


def test_a_dry_run_draws_nothing():
    before = files()
    assert main(["median", "scene.tif", "-o", "out.tif", "--preview", "a.png", "--dry-run"]) == 0
    assert files() == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("median scene.tif --preview out.jpg", "ends in .png"),
        ("median scene.tif --preview photo.png", "Pass --overwrite"),
        ("median scene.tif --preview folder.png --overwrite", "not a file"),
        ("median scene.tif --preview scene.tif/a.png", "not a writable folder"),
        ("median scene.tif --preview out.zarr/a.png", "overlap"),
        ("median photo.png --preview ./photo.png --overwrite", "never changed"),
        ("median photo.png --preview link.png --overwrite", "never changed"),
        ("median scene.tif --bands 1 --mask photo.png --preview link.png --overwrite", "never"),
        ("reconstruction grey.tif --seed photo.png --preview photo.png --overwrite", "never"),
    ],
)
def test_a_bad_preview_is_refused_before_any_work(words, message, capsys):
    bm.write(np.eye(64, dtype="uint8"), "grey.tif")
    before = files()
    assert main([*words.split(), "-o", "out.zarr"]) == 2
    assert message in capsys.readouterr().err
    assert files() == before


def test_a_missing_matplotlib_is_noticed_before_any_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["median", "scene.tif", "-o", "out.tif", "--preview", "a.png"]) == 2
    assert '".[plot]"' in capsys.readouterr().err and not Path("out.tif").exists()
