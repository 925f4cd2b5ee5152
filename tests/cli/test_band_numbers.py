"""Bands count from 1, but from 0 in an order. Errors and help say which, and examples use names."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.cli import build_parser, main

ROOT = Path(__file__).parents[2]
SCENE = bm.demo_scene(64).assign_coords(band=["B02", "B03", "B04", "B08"])
NAMES = "B02 (blue), B03 (green), B04 (red), B08 (nir)."
FROM_1 = f"Bands count from 1 here. Give a number from 1 to 4, or a name: {NAMES}"
FROM_0 = (
    f"In an order, bands count from 0, not from 1. Give a number from 0 to 3, or a name: {NAMES}"
)
IN_CALC = f"bands count from 1, up to band(4). The bands are: {NAMES}"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bm.write(SCENE, "scene.tif")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("info scene.tif --bands 0", FROM_1),
        ("info scene.tif --bands -1", FROM_1),
        ("show scene.tif -o a.png --bands 0,1,2", FROM_1),
        ("compare scene.tif scene.tif --after-bands 5", FROM_1),
        ("median scene.tif -o a.tif --order lexicographic:bands=4/1", FROM_0),
        ("median scene.tif -o a.tif --order lexicographic:bands=green/1", FROM_0),
        ("median scene.tif -o a.tif --order bitmix:priority=-1", FROM_0),
        ("median scene.tif -o a.tif --order bitmix:bands=blue/green,priority=2", FROM_0),
        ("fit-order scene.tif -o a.json --order pca:bands=1/4", FROM_0),
        ("calc scene.tif -o a.tif --expression band(0)", IN_CALC),
        ("calc scene.tif -o a.tif --expression band(-1)", "band(1) for the first band"),
    ],
)
def test_a_command_says_how_bands_count(words, expected, capsys):
    assert main(words.split()) == 2
    assert expected in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("bands: [0, 1]\nsteps: [median]", FROM_1),
        ("order: ndvi:4/3\nsteps: [median]", FROM_0),
        ("steps: [calc: {expression: band(5)}]", IN_CALC),
    ],
)
def test_so_does_a_job(keys, expected, capsys):
    Path("job.yaml").write_text(f"input: scene.tif\noutput: out.tif\n{keys}\n")
    assert main(["run", "job.yaml", "--dry-run"]) != 0
    assert expected in "".join(capsys.readouterr())


def band_files():
    for name in SCENE.band.values:
        bm.write(SCENE.sel(band=[name]), f"{name}.tif")
        yield f"{name}.tif"


def as_zarr():
    bm.write(SCENE, "scene.zarr")
    return "scene.zarr"


TWINS = SCENE.assign_coords(band=["a", "a", "b", "c"])


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: bm.read(as_zarr(), bands=0), FROM_1),
        (lambda: bm.read(list(band_files()), bands=[5]), FROM_1),
        (lambda: bm.plot.show(SCENE, bands=[0]), FROM_1),
        (lambda: bm.plot.show(SCENE.values, bands=[0]), "here. Give a number from 1 to 4."),
        (lambda: bm.plot.show(TWINS, bands="a"), "from 1 to 4, or a name: b, c."),
        (lambda: bm.median(SCENE, order=bm.key_order(np.sum, bands=[4])), FROM_0),
        (lambda: bm.median(SCENE[:1].values, order="band:1"), "not from 1. Give the number 0."),
        (lambda: bm.key_order(np.sum, bands=1.5), "bands count from 0"),
        (lambda: bm.calc(TWINS, "a"), "band(1) or band(2). In an expression, bands count from 1"),
    ],
)
def test_so_does_a_function(call, expected):
    with pytest.raises(bm.InputError, match=re.escape(expected)):
        call()


def test_so_does_a_product(data):
    with pytest.raises(bm.InputError, match=r"count from 1 here.* B04 \(red\), .*SCL"):
        bm.read(data / "scenes/sentinel2_cloudy", bands=0)


def commands():
    return next(a.choices for a in build_parser()._actions if a.dest == "command")


def test_help_says_how_bands_count():
    firsts = {"bands": 1, "after_bands": 1, "expression": 1, "order": 0}
    pick_no_band = "compile bands", "decode bands", "decode order", "despike order"
    for name, parser in commands().items():
        for action in parser._actions:
            if action.dest in firsts and f"{name} {action.dest}" not in pick_no_band:
                assert f"count from {firsts[action.dest]}" in action.help, (name, action.dest)


def test_examples_name_their_bands():
    modules = bm, bm.plot, bm.measures
    texts = [inspect.getdoc(getattr(each, name)) for each in modules for name in each.__all__]
    texts += [parser.format_help() for parser in (build_parser(), *commands().values())]
    texts += [path.read_text() for path in (ROOT / "deploy").rglob("*") if path.is_file()]
    numbered = re.compile(r"\bband\(\d|(bands|priority)(=|: | )[\[(]?\d|(band|ndvi):\d")
    lines = (line for text in texts for line in str(text).splitlines())
    # `compile` and `decode` take a count of bands, with a type.
    assert [line for line in lines if numbered.search(line) and "dtype" not in line] == []
