import json

import pytest

import bandmorph as bm
from bandmorph.cli import main


@pytest.fixture(scope="module")
def files(data, tmp_path_factory):
    """A scene with a nodata collar, and its band-by-band median with the bands reversed."""
    before, after = data / "scenes/landsat_rgb.tif", tmp_path_factory.mktemp("out") / "after.tif"
    bm.write(bm.median(bm.read(before, bands=[3, 2, 1]), order="marginal"), after)
    return str(before), str(after)


def run(capsys, *words):
    code = main(["compare", *map(str, words)])
    return code, *capsys.readouterr()


def test_json_holds_the_measures(files, capsys):
    code, out, _ = run(capsys, *files, "--bands", "3,2,1", "--connectivity", "4", "--json")
    before, after = bm.read(files[0]).values[::-1], bm.read(files[1]).values
    expected = bm.measures.compare(before, after, nodata=0, connectivity=4)
    assert code == 0
    assert json.loads(out) == expected | {"order_cost": None}
    assert expected["pixels"] == (before != 0).all(axis=0).sum()
    assert 0 < expected["false_spectra"] < expected["changed"]


def test_the_table_leaves_out_what_does_not_apply(files, capsys):
    _, out, _ = run(capsys, *files, "--bands", "3,2", "--after-bands", "1,2")
    assert "False spectra" in out and " dB" in out
    assert "NCD" not in out and "Order cost" not in out


def test_an_infinite_figure_is_null_in_json(files, capsys):
    figures = json.loads(run(capsys, files[1], files[1], "--json")[1])
    assert (figures["snr"], figures["mae"], figures["changed"]) == (None, 0, 0)


def test_an_order_adds_its_cost(data, capsys):
    path = data / "formats/no_georeferencing.tif"
    figures = json.loads(run(capsys, path, path, "--order", "lexicographic", "--json")[1])
    assert figures["order_cost"] == bm.measures.order_cost(bm.read(path), "lexicographic")


def test_rasters_that_do_not_line_up_are_refused(files, data, capsys, tmp_path):
    code, _, error = run(capsys, files[0], data / "scenes/landsat7_olinda_6band.tif")
    assert code == 2 and "shapes" in error
    scene = bm.demo_scene()[:, :40, :40]
    with pytest.raises(bm.InputError, match="different grids"):
        bm.measures.mae(scene[:, 1:], scene[:, :-1])
    with pytest.raises(bm.InputError, match="same sequence"):
        bm.measures.mae(scene, scene[::-1])
