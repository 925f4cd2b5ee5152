"""Names that could steer a terminal or forge a line of a log, and names that are not UTF-8."""

import logging
import os
import pickle
import shutil
import warnings
from pathlib import Path

import pytest
import zarr

import bandmorph as bm
from bandmorph.cli import main, options
from bandmorph.errors import printable, warn_of
from tests.cases import assert_same

SCENE = bm.demo_scene(32)
STEERING, ESCAPED = "a\x1b[2J\nb\x9b\u202e", r"a\x1b[2J\nb\x9b\u202e"
LATIN = os.fsdecode(b"caf\xe9")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("handlers", "level"):  # which --verbose sets
        log = logging.getLogger("bandmorph")
        monkeypatch.setattr(log, name, getattr(log, name))
    bm.write(SCENE, "scene.tif")
    Path("job.yaml").write_text("input: in/*\noutput: out/{stem}.tif\nsteps: erosion")
    Path("in").mkdir()


def test_plain_text_stays_and_escaping_twice_changes_nothing():
    assert printable(r"C:\Zürich\東京 1.tif") == r"C:\Zürich\東京 1.tif"
    assert printable(printable(STEERING + LATIN)) == ESCAPED + r"caf\xe9"


def test_errors_warnings_and_logs_are_escaped_in_python(caplog):
    with pytest.raises(bm.InputError) as raised:
        bm.read(f"{STEERING}.tif")
    assert f"{ESCAPED}.tif does not exist" in str(pickle.loads(pickle.dumps(raised.value)))
    with pytest.warns(UserWarning) as warned:
        warn_of([STEERING])
    assert str(warned[0].message) == ESCAPED
    for name in ("bandmorph", "bandmorph.jobs"):
        logging.getLogger(name).warning("%s", STEERING)
    assert caplog.messages == [ESCAPED] * 2


def test_each_fault_of_a_job_keeps_one_line():
    with pytest.raises(bm.InputError) as raised:
        bm.Job(input="a.tif", output="b.png", steps=[{"median": {STEERING: 1}}])
    first, second = str(raised.value).split("\n")
    assert ESCAPED in first
    assert "End it in .tif" in second


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("erosion in/{}.txt -o out.tif", 2),
        ("erosion scene.tif -o in/{}.tif", 2),
        ("erosion scene.tif -o out.tif --{}", 2),
        ("info in/{}.tif", 0),
        ("fit-order scene.tif --order bitmix -o {}.json", 0),
        ("run {}.yaml", 2),
        ("run job.yaml --dry-run", 1),
        ("run job.yaml", 1),
    ],
)
def test_commands_escape_names(words, code, capfd):
    shutil.copy("scene.tif", f"in/{STEERING}.tif")
    Path(f"in/{STEERING}2.txt").write_text("no raster")
    assert main([word.format(STEERING) for word in words.split()]) == code
    shown = "".join(capfd.readouterr())
    assert ESCAPED in shown
    assert "\nb\\x9b" not in shown
    assert shown.replace("\n", "").isprintable()


@pytest.mark.parametrize("more", [[], ["--verbose"]])
def test_what_libraries_say_is_escaped_too(more, monkeypatch, capfd):
    def fail(*_):
        warnings.warn(STEERING, stacklevel=1)
        raise OSError(STEERING) from KeyError("first")

    monkeypatch.setattr(options, "reading", fail)
    assert main(["erosion", "scene.tif", "-o", "out.tif", *more]) == 1
    shown = capfd.readouterr().err
    assert f"warning: {ESCAPED}\n" in shown
    assert f"OSError: {ESCAPED}" in shown
    assert ("KeyError: 'first'\n" in shown) == bool(more)


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_outputs_scratch_and_stores_take_names_that_are_not_utf8(suffix):
    stores = [f"{LATIN}.zarr", "plain.zarr"]
    for store, band in zip(stores, SCENE.values, strict=False):
        zarr.save_array(store, band)
    output = f"{LATIN}/{LATIN}{suffix}"
    assert main(["erosion", *stores, "-o", output, "--scratch", f"{LATIN}-tiles"]) == 0
    result = bm.read(Path(output).rename(f"out{suffix}"))
    assert_same(result.values, bm.erosion(SCENE.values[:2]))
    assert result.band.values.tolist() == [r"caf\xe9", "plain"]


@pytest.mark.parametrize("name", [f"{LATIN}.tif", f"{LATIN}/scene.tif", f"{LATIN}.nc"])
def test_what_gdal_and_netcdf_cannot_be_handed_is_refused_by_name(name):
    Path(LATIN).mkdir()
    SCENE.to_netcdf("scene.nc")
    shutil.copy(f"scene{Path(name).suffix}", name)
    with pytest.raises(bm.InputError, match=r"caf\\xe9.* is not UTF-8. Rename"):
        bm.read(name)


def test_a_job_does_the_other_scenes():
    for name in (LATIN, "plain"):
        shutil.copy("scene.tif", f"in/{name}.tif")
    bad, good = bm.Job.load("job.yaml").run().scenes
    assert (bad["status"], good["status"]) == ("failed", "done")
    assert r"caf\xe9.tif is not UTF-8" in bad["error"]
