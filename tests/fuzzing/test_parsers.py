"""A few hundred damaged inputs for each parser, and those that once got the better of one."""

import json
import os
from pathlib import Path

import pytest

import bandmorph as bm
from tests.fuzzing.running import fuzz
from tests.fuzzing.targets import TARGETS, Target

# The harness forks on purpose, and its children start no cluster.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

CASES = 250
LONG = 200_000


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_damaged_inputs_are_read_or_refused(name):
    good = len(TARGETS[name].samples())
    assert fuzz(TARGETS[name], range(good)) == ({"accepted": good}, [])
    counts, findings = fuzz(TARGETS[name], range(good, good + CASES))
    assert [(number, outcome) for number, _, _, outcome in findings] == []
    assert counts["accepted"] and counts["refused"]


def spin(_):
    while True:
        pass


def refuse_at_length(_):
    raise type("Unabridged", (bm.InputError,), {"__str__": lambda _: "x" * LONG})


@pytest.mark.parametrize(
    ("check", "outcome"),
    [
        (lambda _: os.abort(), "ends the process"),
        (spin, "takes too long"),
        (lambda _: bytearray(2 << 30), "MemoryError"),
        (lambda _: {}["key"], "KeyError"),
        (refuse_at_length, "an unreadable message"),
    ],
)
def test_the_harness_reports_each_kind_of_fault_and_goes_on(check, outcome):
    target = Target(lambda: {"a": b"", "b": b""}, None, check)
    counts, findings = fuzz(target, range(2), seconds=0.3)
    assert not counts
    assert [found.startswith(outcome) for *_, found in findings] == [True, True]


def job(**keys):
    return json.dumps({"input": "a.tif", "output": "b.tif", "steps": "median"} | keys)


def area(ring, crs=None):
    return json.dumps({"type": "Polygon", "coordinates": [ring], "crs": crs})


def outcome_of(name, path, content):
    """Under the harness's caps, since a parser may take hours or end the process."""
    samples = TARGETS[name].samples()
    content = content(samples[path]) if callable(content) else content.encode()
    counts, findings = fuzz(TARGETS[name]._replace(samples=lambda: {path: content}), range(1))
    return next(iter(counts)) if counts else findings[0][-1]


def swapped(old, new):
    def damage(content):
        assert old in content
        return content.replace(old, new, 1)

    return damage


def claiming_2_gib(chunk):
    return chunk[:7] + b"\x7f" + chunk[8:]


ALIASES = f"input: [&a {'x' * LONG}{', *a' * 5000}]\noutput: b.tif\nsteps: median\n"
DIMENSIONS = b"\0\0\0\x0a\0\0\0\x03"  # the tag of their list, and their number
X_ALONG = b"x\0\0\0\0\0\0\x01\0\0\0"  # a variable's name and rank, before its dimension
VAST_UNIT = "+proj=merc +to_meter=1e300"
FOUND = {
    "x along y": ("netcdf3", "CLASSIC.nc", swapped(X_ALONG + b"\x02", X_ALONG + b"\x01")),
    "a huge chunk of Zarr 2": ("blosc", "0.zarr/0.0", claiming_2_gib),
    "a huge chunk of Zarr 3": ("blosc", "3.zarr/c/0/0", claiming_2_gib),
    "aliases that repeat a long text": ("jobs", "a.yaml", ALIASES),
    "spaces in a job that is not ASCII": ("jobs", "a.yaml", f"é{' ' * LONG}x"),
    "carriage returns": ("jobs", "a.yaml", "\r" * LONG + "x"),
    "half a character in a path": ("jobs", "a.json", job(output="\ud800.tif")),
    "many lines in a list": ("jobs", "a.json", job(steps=[{"asf": "line:" * (LONG // 5)}])),
    "a long length": ("footprints", "a", f"disk:{'1' * LONG}x"),
    "a long angle": ("footprints", "a", f"line:9,{'1' * LONG}x"),
    "an infinite angle": ("footprints", "a", f"line:9,{'9' * 400}"),
    "a long name": ("orders", "a", "x" * LONG),
    "a vast unit": ("geojson", "a", area([[5e5, 5e6], [0, 5e6], [5e5, 0]], VAST_UNIT)),
    "a ring of many turns": ("geojson", "a", area([[-170, 46], [0, 46], [170, 47]] * 500)),
    "blank lines": ("mtl", "a_MTL.txt", "\n" * LONG + "x"),
    "a scale that is no number": ("mtl", "a_MTL.txt", swapped(b"2.75e-05", b"nan")),
    "a scale without its offset": ("mtl", "a_MTL.txt", swapped(b"ADD_BAND_1", b"OTHER")),
    "too many dimensions": (
        "netcdf3",
        "CLASSIC.nc",
        swapped(DIMENSIONS, DIMENSIONS[:4] + b"\x7f" * 4),
    ),
    "a long name of a dimension": (
        "netcdf3",
        "CLASSIC.nc",
        swapped(b"\0\x04time", b"\x01\x04time"),
    ),
}


@pytest.mark.parametrize("finding", FOUND)
def test_what_fuzzing_has_found_is_refused(finding):
    assert outcome_of(*FOUND[finding]) == "refused"


def test_a_line_at_a_tiny_angle_is_read_back_from_its_name():
    line = bm.footprint("line:9,0.0000001")
    assert bm.footprint(line.name) == line


def test_half_a_character_in_a_products_name_is_escaped():
    samples = TARGETS["mtl"].samples()
    Path("a_MTL.json").write_bytes(swapped(b'"LC08"', rb'"LC\ud800"')(samples["a_MTL.json"]))
    assert bm.read("a_MTL.json").attrs["product"] == r"LC\ud800"
