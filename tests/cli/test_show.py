from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.plot import sheet
from tests.plot.looking import caption, legend, scale, shown

SCENE = bm.demo_scene(64)
WEST = SCENE[:1].copy(data=np.broadcast_to(np.arange(64) < 20, (1, 64, 64)))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bm.write(SCENE, "scene.tif")
    bm.write(WEST, "west.tif")


@pytest.fixture
def show(monkeypatch):
    """Runs the command, and gives its figure, which is not rendered."""
    figures = []
    monkeypatch.setattr(sheet, "as_png", lambda figure: figures.append(figure) or b"")

    def run(words):
        assert main(["show", *words.split(), "-o", "picture.png", "--overwrite"]) == 0
        return figures[-1]

    return run


def test_the_command_a_path_and_an_array_give_one_picture():
    bands = ["nir", "red", "green"]
    assert main(["show", "scene.tif", "-o", "new/a.png", "--bands", ",".join(bands)]) == 0
    expected = bm.plot.show(SCENE, bands=bands, title="scene.tif")._repr_png_()
    assert Path("new/a.png").read_bytes() == expected
    assert bm.plot.show(Path("scene.tif"), bands=bands)._repr_png_() == expected


def test_bands_are_drawn_in_the_sequence_given(show):
    assert "red, green, blue as RGB" in caption(show("scene.tif"))
    assert "blue, green, red as RGB" in caption(show("scene.tif --bands blue,green,red"))
    assert "blue, green, red as RGB" in caption(bm.plot.show("scene.tif", bands="blue,green,red"))
    assert scale(show("scene.tif --bands nir"), 0)[0].startswith("nir")


def test_a_list_of_files_is_one_scene_and_a_dataset_no_stac_item():
    figure = bm.plot.show(["west.tif", "west.tif"])
    assert figure.axes[0].get_title() == "west.tif and 1 more"
    assert "red, green, blue" in caption(bm.plot.show(SCENE.to_dataset("band")))


def test_a_mask_hides_pixels(show):
    assert np.array_equal(shown(show("scene.tif --mask west.tif"), 0)[..., 3] == 0, WEST[0])


def test_outlines_come_from_polygons_or_a_raster_and_follow_a_crop(show):
    bm.write_regions(WEST.astype("uint8"), "west.gpkg")
    left, top = float(SCENE.x[0]), float(SCENE.y[0])
    for name in ("west.gpkg", "west.tif"):
        figure = show(f"scene.tif --outlines {name} --bounds {left},{top - 390},{left + 390},{top}")
        assert shown(figure, 0).shape[:2] == (40, 40)
        middle = (lines := shown(figure, 0, 1))[len(lines) // 2, :, 3]
        assert middle[len(middle) // 2] and not middle[3 * len(middle) // 4]
    assert shown(bm.plot.show("scene.tif", outlines="west.tif"), 0, 1).any()


def test_a_plain_band_gets_a_legend_if_it_has_few_values_and_else_a_colour_bar(show):
    classes = WEST.astype("uint8") + 1
    classes[0, 5, 5] = 200
    bm.write(classes, "classes.tif")
    assert list(legend(show("classes.tif"), 0)[1]) == ["1", "2", "200"]
    assert scale(show("classes.tif --kind values"), 0)
    for dtype, is_grey in (("uint16", True), ("float32", False)):
        bm.write(SCENE[3:].astype(dtype), f"{dtype}.tif")
        colours = shown(figure := show(f"{dtype}.tif"), 0)
        assert scale(figure, 0) and (colours[..., 0] == colours[..., 2]).all() == is_grey


def test_the_caption_gives_unnamed_bands_their_numbers_in_the_file(show):
    bm.write(SCENE.values, "plain.tif")
    assert "band 4, band 3, band 2 as RGB" in caption(show("plain.tif --bands 4,3,2"))


def test_true_colour_follows_the_sensor(show, data):
    assert "B3, B2, B1 as RGB" in caption(show(str(data / "scenes/landsat5_bands")))


def test_kind_and_title(show):
    bm.write(WEST.astype("uint8") * 7, "seven.tif")
    figure = show("seven.tif --kind labels --title West")
    assert (figure.axes[0].get_title(), legend(figure, 0)[0]) == ("West", "1 region")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("scene.tif -o a.jpg", "ends in .png"),
        ("scene.tif -o photo.png", "Pass --overwrite"),
        ("scene.tif -o scene.tif/a.png", "not a writable folder"),
        ("photo.png -o ./photo.png --overwrite", "never changed"),
        ("photo.vrt -o photo.png --overwrite", "never changed"),
        ("scene.tif --mask photo.png -o photo.png --overwrite", "never changed"),
        ("scene.tif --outlines photo.vrt -o photo.png --overwrite", "never changed"),
        ("scene.tif --bands red,nir -o a.png", "one band or three"),
        ("scene.tif --kind classes -o new/a.png", "Choose one"),
        ("scene.tif --outlines none.gpkg -o a.png", "does not exist"),
    ],
)
def test_a_bad_request_changes_no_file(words, message, capsys):
    Image.fromarray(np.eye(64, dtype="uint8")).save("photo.png")
    Path("photo.vrt").write_text(
        '<VRTDataset rasterXSize="64" rasterYSize="64"><VRTRasterBand dataType="Byte" band="1">'
        '<SimpleSource><SourceFilename relativeToVRT="1">photo.png</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["show", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
