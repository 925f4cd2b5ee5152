"""Absurd requests are refused at once, and what is within the limits takes work in proportion."""

import itertools
import json
import pickle
import re
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import bandmorph as bm
from bandmorph.io.storage import limits as stored
from bandmorph.jobs import documents, keys
from bandmorph.operators import limits
from bandmorph.operators.composition import Lattice
from bandmorph.operators.expression import Input, origins_of, walk
from bandmorph.operators.orders import as_order
from bandmorph.pipeline.staged import planning

IMAGE = np.zeros((3, 4, 4), np.uint8)
LAZY = bm.demo_scene(8).chunk()


def job(steps, **more):
    return bm.Job(**{"input": "a.vrt", "output": "b.tif", "steps": steps} | more)


def scene_of(bands):
    each = (
        f'<VRTRasterBand dataType="Byte" band="{n}"><Description>w{n}</Description></VRTRasterBand>'
        for n in range(1, bands + 1)
    )
    head = '<VRTDataset rasterXSize="8" rasterYSize="8">'
    Path("a.vrt").write_text(f"{head}{''.join(each)}</VRTDataset>")
    return "a.vrt"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("ask", "limit"),
    [
        (lambda: bm.asf(IMAGE, range(1, 10**15)), "16,384"),
        (lambda: bm.area_profile(IMAGE, itertools.count(1)), "16,384"),
        (lambda: bm.read(scene_of(1), bands=itertools.count(1)), "16,384"),
        (lambda: job(["median"] * 16385), "16,384"),
        (lambda: job([{"asf": range(1, 10**15)}]), "16,384"),
        (lambda: bm.erosion(IMAGE, 8192), "8191"),
        (lambda: bm.erosion(IMAGE, "disk:4096"), "8191"),
        (lambda: bm.erosion(IMAGE, 10**400), "8191"),
        (lambda: bm.clean_mask(IMAGE[0], buffer=10**400), "4095"),
        (lambda: bm.area_opening(IMAGE, 10**5000), r"1e\+18"),
        (lambda: bm.erosion(IMAGE, np.broadcast_to(True, (10**6, 10**6))), "268,435,456"),
        (lambda: bm.erosion(IMAGE, np.tile(np.eye(2, dtype=bool), (1025, 1024))), "2,097,152"),
        (lambda: bm.profile(da.zeros((16384, 4, 4), dtype="u1"), range(1, 40)), "1,048,576"),
        (lambda: bm.calc(IMAGE, "1+" * 10**6), "16,384"),
        (lambda: bm.calc(IMAGE, dict.fromkeys("abc", "1+" * 4000 + "1")), "16,384"),
        (lambda: bm.calc(IMAGE, "(" * 5000), "over 64 deep"),
        (lambda: bm.calc(IMAGE, "-" * 5000), "over 64 deep"),
        (lambda: bm.demo_scene(10**6), "65,536"),
        (lambda: job("median", cluster={"slurm": {"cores": 10**9}}), "65,536"),
    ],
)
def test_an_absurd_request_is_refused_with_its_limit(ask, limit):
    with pytest.raises(bm.InputError, match=limit):
        ask()


@pytest.mark.parametrize("spec", [8191, "disk:4095", "diamond:4095", "cross:4095", "line:8191,45"])
def test_the_largest_footprints_are_made(spec):
    assert bm.footprint(spec).reach == (4095, 4095)


def test_the_footprints_of_a_call_or_a_job_count_together(monkeypatch):
    monkeypatch.setattr(limits, "MOST_RUNS", 100)
    for _ in range(2):  # but those of the one before do not
        bm.asf(LAZY, [25] * 4)
        job([{"median": 25}] * 4)
    for ask in (lambda: bm.asf(LAZY, [25] * 5), lambda: job([{"median": 25}] * 5)):
        with pytest.raises(bm.InputError, match="over 100 runs"):
            ask()
    scene_of(1)
    with pytest.raises(bm.InputError, match=r"step 5: .* over 100 runs"):  # of 3 + 5 + 7 + 9 each
        job([{"leveling": "asf:3"}] * 9).run(dry_run=True)


def test_a_chain_ends_at_its_limit(monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_CHAIN", 9)
    image = bm.asf(LAZY, (3, 5))  # and one that finds the valid pixels
    with pytest.raises(bm.InputError, match="over 9 windows"):
        bm.erosion(image)


def test_many_steps_on_many_bands_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_BAND_STEPS", 12)
    scene_of(4)
    assert job(["median"] * 3).run(dry_run=True).ok
    assert "4 steps on 4 bands" in job(["median"] * 4).run(dry_run=True).scenes[0]["error"]


def lines_run(action):
    """A measure of work that, unlike time, is the same in every run."""
    count = itertools.count()

    def trace(frame, *_):
        next(count)
        return trace if "bandmorph" in frame.f_globals.get("__name__", "") else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return next(count)


def plan_steps(count):
    image = LAZY
    for _ in range(count):
        image = bm.opening_by_reconstruction(image)
    bm.plan(image)


def plan_bands(count):
    names = [f"W{n}" for n in range(count, 0, -1)]
    scene = bm.read(scene_of(count), bands=names)
    bm.plan(bm.median(scene, order=f"lexicographic:bands={'/'.join(names)}"))


@pytest.mark.parametrize(("plan", "count"), [(plan_steps, 40), (plan_bands, 100)])
def test_planning_grows_in_proportion(plan, count):
    plan(2)
    small, large = (lines_run(lambda n=n: plan(n)) for n in (count, 4 * count))
    assert large < 4.4 * small


def test_each_step_of_a_chain_is_recorded_whatever_came_between():
    first = bm.erosion(bm.erosion(LAZY, 3), 5)
    chains = bm.median(first, 7), bm.median(bm.dilation(first, 9), 11)
    records = (json.loads(each.attrs["bandmorph"])["steps"] for each in chains)
    assert [[step["footprint"] for step in steps] for steps in records] == [
        [3, 5, 7],
        [3, 5, 9, 11],
    ]


def test_a_long_chain_can_be_sent_to_a_worker():
    lattice, window = Lattice(as_order("bitmix")), bm.footprint(3)
    image, marker = (Input(name, 3, IMAGE.dtype) for name in "ab")
    for _ in range(300):  # two chains that read each other
        image, marker = lattice.leveling(image, marker), lattice.asf(marker, [window], True)
        marker = lattice.grow(image, marker)
    copy = pickle.loads(pickle.dumps(marker))
    assert walk([copy]) == walk([marker])
    assert origins_of([copy]) == tuple(node for node in walk([marker]) if isinstance(node, Input))


def test_the_manual_states_each_limit():
    manual = (Path(__file__).parents[1] / "docs/limits.md").read_text()
    stated = set(re.findall(r"\d[\d,]*\d", manual))
    named = [v for m in (limits, stored, documents) for k, v in vars(m).items() if k.isupper()]
    values = [v for v in named if isinstance(v, int)] + [planning.MOST_TILES, keys.MOST_OF_SLURM]
    assert {f"{value:,}" for value in values} <= stated
