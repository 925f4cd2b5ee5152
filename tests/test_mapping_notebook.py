"""The mapping notebook: in a real kernel on its demo, and in this process on users' files."""

import re
from pathlib import Path

import geopandas
import nbformat
import numpy as np
import pytest
import rasterio
from rasterio.features import rasterize
from rasterio.transform import Affine

import bandmorph as bm
from tests.jupyter import jupyter_home  # noqa: F401
from tests.plot.looking import legend
from tests.test_notebooks import FOLDER, execute

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

CELLS = [
    c.source for c in nbformat.read(FOLDER / "mapping.ipynb", 4).cells if c.cell_type == "code"
]
GRID = {"crs": "EPSG:32633", "transform": Affine(20, 0, 500000, 0, -20, 5200000)}
ROWS, COLUMNS = np.indices((96, 96))
# Two large classes, and a rare one in four places.
TRUTH = np.where(COLUMNS < 60, 10, 311)
TRUTH[(ROWS % 48 // 4 == 6) & (COLUMNS % 40 // 4 == 7)] = 20
COLLAR = ROWS + COLUMNS < 30


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, pixels, dtype="uint16", **profile):
    pixels = np.reshape(pixels, (-1, *np.shape(pixels)[-2:])).astype(dtype)
    size = dict(zip(("count", "height", "width"), pixels.shape, strict=True))
    with rasterio.open(name, "w", dtype=dtype, **size, **(GRID | profile)) as file:
        file.write(pixels)


def save_scene(**profile):
    noise = np.random.default_rng(0).integers(0, 20, (4, *TRUTH.shape))
    spectra = np.array([TRUTH == 10, TRUTH == 20, TRUTH == 311, TRUTH > 10]) * 900 + 100
    save("scene.tif", (spectra + noise) * ~COLLAR, nodata=0, **profile)


def run(cells=CELLS, files=("scene.tif", "labels.tif")):
    """Run cells with one line changed, and give the names that they define."""
    assert cells[0].count("= None, None") == 1
    names = {}
    for cell in [cells[0].replace("= None, None", f"= {files!r}"), *cells[1:]]:
        exec(cell, names)
    return names


def percentages(text):
    """The held-out accuracy, and the share of the commonest class."""
    return [float(figure) for figure in re.findall(r"([\d.]+)%", text)]


def test_the_demo_delivers_a_coloured_map_and_named_polygons(tmp_path):
    text, pictures = execute("mapping", tmp_path)
    accuracy, commonest = percentages(text)
    assert pictures == 3 and accuracy > 95 and commonest < 60
    with rasterio.open("mapping/cover.tif") as file:
        assert (file.crs, file.transform) == (GRID["crs"], Affine(10, 0, 5e5, 0, -10, 5.2e6))
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.colormap(1)[1] == (0x30, 0x70, 0xC0, 255)
        cover = file.read(1)
    assert "<Category>water</Category>" in Path("mapping/cover.tif.aux.xml").read_text()
    assert ((cover == 1) == (bm.demo_scene(noise=0).values[3] < 800)).mean() > 0.999
    polygons = geopandas.read_file("mapping/cover.gpkg")
    assert set(polygons["name"]) == {"water", "road", "roof", "crop", "soil"}
    assert polygons.crs == GRID["crs"] and polygons["hectares"].min() >= 0.1
    assert np.allclose(polygons["hectares"], polygons.area / 1e4)


@pytest.mark.parametrize(("dtype", "nodata"), [("uint16", 255), ("float32", np.nan)])
def test_nodata_is_neither_mapped_nor_learnt_and_a_rare_class_shows(dtype, nodata, capsys):
    save_scene()
    is_labelled = ROWS % 8 == 1  # the rest would be the commonest class by far
    save("labels.tif", np.where(is_labelled, TRUTH, nodata), dtype, nodata=nodata)
    before = {name: Path(name).read_bytes() for name in ("scene.tif", "labels.tif")}
    names = run([*CELLS[:-1], f"figure = {CELLS[-1]}"])
    assert {name: Path(name).read_bytes() for name in before} == before

    with rasterio.open("mapping/cover.tif") as file:
        assert {"crs": file.crs, "transform": file.transform} == GRID
        cover, colours = file.read(1, masked=True), file.colormap(1)
    assert (cover.mask == COLLAR).all() and (cover == TRUTH).all()
    shown = legend(names["figure"], 0)[1]
    assert list(shown) == ["class 10", "class 20", "class 311", "invalid"]
    assert shown["class 20"] == colours[20][:3] and len(set(shown.values())) == 4

    polygons = geopandas.read_file("mapping/cover.gpkg")
    pairs = zip(polygons.geometry, polygons["class"], strict=True)
    assert (rasterize(pairs, TRUTH.shape, transform=GRID["transform"]) == cover.filled(0)).all()
    assert polygons.query("name == 'class 20'")["hectares"].tolist() == [0.64] * 4

    counts = np.unique(TRUTH[is_labelled & ~COLLAR], return_counts=True)[1]
    assert names["accuracy"]["labelled pixels"].tolist() == counts.tolist()
    assert percentages(capsys.readouterr().out)[1] == round(100 * counts.max() / counts.sum(), 1)


def test_labels_that_cannot_be_learnt_score_low_although_the_map_fits_them(capsys):
    """Each field has a random spectrum and class, and holds several objects."""
    random = np.random.default_rng(0)
    fields = random.integers(100, 4000, (5, 12, 12)).repeat(16, 1).repeat(16, 2)
    save("scene.tif", fields[:4] + random.integers(0, 20, fields[:4].shape))
    save("labels.tif", labels := fields[4] % 4 + 1)
    names = run(CELLS[:-1])
    assert (names["cover"].values[0] == labels).mean() > 0.95
    assert percentages(capsys.readouterr().out)[0] < 55


def test_without_a_crs_areas_are_in_pixels(capsys, recwarn):
    save_scene(crs=None, transform=None)
    save("labels.tif", TRUTH, crs=None, transform=None)
    run(CELLS[:-1])
    assert "areas are in pixels" in capsys.readouterr().out
    assert not [each for each in recwarn if "'crs'" in str(each.message)]
    polygons = geopandas.read_file("mapping/cover.gpkg")
    assert "hectares" not in polygons and polygons["pixels"].sum() == (~COLLAR).sum()


@pytest.mark.parametrize(
    ("labels", "profile", "message"),
    [
        (TRUTH * 0, {}, "no labelled pixel"),
        (TRUTH * 0 + 255, {"nodata": 255}, "no labelled pixel"),
        (COLLAR * (1 + ROWS % 2), {}, "no labelled pixel where the scene has data"),
        (np.where(TRUTH == 10, 1, 255), {"nodata": 255}, "only one class"),
        (ROWS * COLUMNS, {}, "over 100 classes"),
        ([TRUTH, TRUTH], {}, "one band of class numbers"),
        (TRUTH[1:], {}, "another grid"),
        (TRUTH, {"transform": GRID["transform"] @ Affine.translation(3, 0)}, "another grid"),
        (TRUTH, {"crs": "EPSG:32634"}, "another grid"),
    ],
)
def test_the_first_cell_explains_bad_labels(labels, profile, message):
    save_scene()
    save("labels.tif", labels, **profile)
    with pytest.raises(ValueError, match=message):
        run(CELLS[:1])
    assert not Path("mapping").exists()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (("scene.tif", None), "Name both files"),
        ((None, "scene.tif"), "Name both files"),
        (("scene.tif", "none.tif"), r"none\.tif does not exist"),
        (("scene.tif", "./mapping/cover.tif"), "would replace LABELS"),
    ],
)
def test_the_first_cell_explains_a_file_that_cannot_serve(files, message):
    save_scene()
    with pytest.raises(ValueError, match=message):
        run(CELLS[:1], files)
