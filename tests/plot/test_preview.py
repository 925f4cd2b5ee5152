import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.plot import sheet
from tests.plot.looking import caption, legend, scale, shown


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


@pytest.fixture
def preview(monkeypatch):
    """Runs a command, and gives the figure of its preview, which is not rendered."""
    figures = []
    monkeypatch.setattr(sheet, "as_png", lambda figure: figures.append(figure) or b"")
    classes = np.array([[1, 1, 1, 0, 2, 2], [1, 3, 1, 0, 2, 2], [1, 1, 1, 0, 0, 0]], "uint8")
    bm.write(bm.demo_scene(64)[:1, :3, :6].copy(data=classes[None]), "classes.tif")

    def run(words):
        assert main([*words.split(), "--preview", f"{len(figures)}.png"]) == 0
        return figures[-1]

    return run


def test_each_kind_of_raster_gets_its_own_key(preview):
    figure = preview("sieve classes.tif --area 2 -o sieved.tif")
    assert list(legend(figure, 1)[1]) == ["0", "1", "2", "3"]
    assert np.argwhere((shown(figure, 0) != shown(figure, 1)).any(axis=2)).tolist() == [[1, 1]]
    figure = preview("label classes.tif -o labels.tif")
    assert legend(figure, 1)[0] == "3 regions" and shown(figure, 0, 1).any()
    figure = preview("calc classes.tif --expression value>1 -o mask.tif")
    assert list(legend(figure, 1)[1]) == ["true", "false"]
    assert scale(preview("distance mask.tif --units m -o far.tif"), 1)[0] == "distance (m)"


@pytest.mark.parametrize(("name", "what"), [("a.gpkg", "outlines"), ("a.csv", "centroids")])
def test_a_table_is_drawn_over_its_input(preview, name, what):
    figure = preview(f"regions classes.tif -o {name}")
    assert f"3 {what} in yellow" in caption(figure)
    assert figure.axes[0].get_title() == name and shown(figure, 0, 1).any()


def test_an_empty_table_is_drawn_too(preview):
    bm.write(bm.read("classes.tif") * 0, "none.tif")
    for suffix in ("gpkg", "parquet", "geojson", "csv"):
        assert "nothing to outline" in caption(preview(f"regions none.tif -o none.{suffix}"))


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


def test_a_masked_scene_is_set_beside_its_clouds_in_a_stretch_for_the_ground(preview):
    scene, clouds = bm.demo_scene(64, noise=0), np.tri(64, k=-30, dtype=bool)
    bm.write(scene.where(~clouds, 20_000), "cloudy.tif")
    bm.write(scene[:1].copy(data=clouds[None]), "clouds.tif")
    figure = preview("apply-mask cloudy.tif --mask clouds.tif --masked-as-nodata -o clear.tif")
    before, after = shown(figure, 0), shown(figure, 1)
    assert (before[clouds] == 255).all() and not after[clouds, 3].any()
    assert after[~clouds, :3].max() == 255


def test_the_building_index_gets_a_scale_to_read_a_threshold_from(preview):
    assert scale(preview("building-index scene.tif --lengths 2,20 -o index.tif"), 1)[0] == "mbi"
