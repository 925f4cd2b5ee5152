"""The operators on regions, as commands and as the steps of a job."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rasterio import Affine

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.io.metadata.georeferencing import grid_of
from tests.io.inputs import write_raster
from tests.jobs.support import job_file, job_in, statuses, tree

pytestmark = pytest.mark.filterwarnings("ignore:.*masked pixels")

SCENE = bm.demo_scene(64, seed=0)  # scenes/a.tif, of 10 m
LEFT, _, _, TOP = grid_of(SCENE).bounds
LAKES = [{"calc": "ndvi < 0.3"}, "label"]


@pytest.fixture(scope="module")
def rasters():
    mask = bm.calc(SCENE, "ndvi < 0.3")
    return {"mask": mask, "labels": bm.label(mask), "red": SCENE[2:3]}


@pytest.fixture(scope="module")
def files(tmp_path_factory, rasters):
    folder = tmp_path_factory.mktemp("rasters")
    for name, raster in (rasters | {"shifted": SCENE[:1, 1:]}).items():
        bm.write(raster, folder / f"{name}.tif")
    return folder


@pytest.fixture(autouse=True)
def here(site, files, monkeypatch):
    shutil.copytree(files, site, dirs_exist_ok=True)
    monkeypatch.chdir(site)


def write_aoi(side, left=LEFT):
    """A square of `side` pixels in the scenes' top left corner."""
    right, bottom = left + 10 * side, TOP - 10 * side
    ring = [[left, TOP], [left, bottom], [right, bottom], [right, TOP], [left, TOP]]
    crs = {"type": "name", "properties": {"name": "EPSG:32633"}}
    Path("aoi.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [ring], "crs": crs})
    )


def assert_table(path, expected):
    found = pd.read_csv(path, index_col="label", float_precision="round_trip")
    assert len(found) > 1
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_index_type=False)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (
            "calc scenes/a.tif --expression 'same=red==r' --expression 'n = max(nir, r)' "
            "--rasters r=red.tif --dtype uint16 --raw",
            lambda r: np.stack([np.ones((64, 64)), SCENE[2:].max("band")]),
        ),
        ("calc scenes/a.tif --expression 'ndvi<=0.3'", lambda r: bm.calc(SCENE, "ndvi <= 0.3")),
        ("sieve mask.tif --area 0,2ha", lambda r: bm.sieve(r["mask"], 20)),
        ("label mask.tif --background none", lambda r: bm.label(r["mask"], background=None)),
        ("distance mask.tif --units m", lambda r: bm.distance(r["mask"], units="m")),
        ("clean-mask mask.tif --mask-buffer 20m", lambda r: bm.clean_mask(r["mask"], buffer=2)),
        ("majority mask.tif", lambda r: bm.majority(r["mask"])),
        ("watershed red.tif --markers labels.tif", lambda r: bm.watershed(r["red"], r["labels"])),
        (
            "filter-regions labels.tif --condition 'area > 2000'",
            lambda r: bm.filter_regions(r["labels"], "pixels > 20"),
        ),
        ("area-opening scenes/a.tif --area '0.25 ha'", lambda r: bm.area_opening(SCENE, 25)),
        (
            "area-profile scenes/a.tif --areas '4, 950 m2,0.002km2'",
            lambda r: bm.area_profile(SCENE, (4, 10, 20)),
        ),
    ],
)
def test_commands_equal_their_functions(words, expected, rasters):
    assert main([*shlex.split(words), "-o", "out.zarr"]) == 0
    np.testing.assert_array_equal(bm.read("out.zarr"), expected(rasters))


def test_the_mask_of_apply_mask_takes_the_options_of_masks(rasters):
    labels = rasters["labels"].values[0]
    for more, masked in (("", labels != 0), ("--mask-classes 1", labels == 1)):
        words = f"apply-mask red.tif --mask labels.tif -o out.zarr --overwrite {more}"
        assert main(words.split()) == 0
        np.testing.assert_array_equal(bm.read("out.zarr")["valid"], ~masked)


def test_the_regions_command_cuts_its_image_as_its_labels(rasters):
    write_aoi(48)
    words = "regions labels.tif --image scenes/a.tif --aoi aoi.geojson -o out.csv"
    assert main([*words.split(), "--dry-run"]) == 0
    assert not Path("out.csv").exists()
    assert main([*words.split(), "--preview", "out.png"]) == 0
    assert_table("out.csv", bm.regions(rasters["labels"][:, :48, :48], SCENE[:, :48, :48]))
    assert Path("out.png").stat().st_size


def test_options_on_bands_describe_the_image_of_plain_labels(rasters):
    labels, red = rasters["labels"], rasters["red"]
    missing = int(red.values[labels.values > 0][0])
    words = f"regions labels.tif --image scenes/a.tif --bands red --nodata {missing} -o out.csv"
    assert main(words.split()) == 0
    assert_table("out.csv", bm.regions(labels, red, nodata=missing))
    assert not bm.regions(labels, red).equals(bm.regions(labels, red, nodata=missing))


def test_one_file_may_hold_both_the_labels_and_their_image(site, rasters):
    both = np.concatenate([rasters["labels"].values.astype("uint16"), rasters["red"].values])
    write_raster(site / "both.tif", both)
    assert main(["regions", "both.tif", "--bands", "1", "--image", "both.tif", "-o", "t.csv"]) == 0
    image = bm.read("both.tif")
    assert_table("t.csv", bm.regions(image[:1], image))


def test_a_raster_far_from_the_area_of_interest_lies_on_another_grid(capsys):
    write_aoi(32)
    bm.write(SCENE.assign_coords(x=SCENE.x + 5000), "far.tif")
    words = "regions labels.tif --image far.tif --aoi aoi.geojson -o out.csv"
    assert_refused(words.split(), "another grid", capsys)


def test_input_needs_no_quotes_in_yaml(site):
    for step in ("{input}", "{image: {input}}"):
        job = bm.Job.load(job_file(site, f"input: a.tif\noutput: a.csv\nsteps: [regions: {step}]"))
        assert job.to_dict()["steps"] == [{"regions": {"image": "{input}"}}]


def test_short_forms(site):
    text = """
        input: a.tif
        output: a.csv
        steps:
          - calc: max(ndwi, 0) > 0
          - calc: {expression: {b: value, a: not value}, rasters: {dem: "{stem}.dem.tif"}}
          - sieve: 5 HA
          - label: 4
          - label: {background: null}
          - filter_regions: |
              area > 200
              and elongation < 4
          - regions
    """
    assert bm.Job.load(job_file(site, text)).to_dict()["steps"] == [
        {"calc": {"expression": "max(ndwi, 0) > 0"}},
        {
            "calc": {
                "expression": {"b": "value", "a": "not value"},
                "rasters": {"dem": "{stem}.dem.tif"},
            }
        },
        {"sieve": {"area": "5ha"}},
        {"label": {"connectivity": 4}},
        {"label": {"background": None}},
        {"filter_regions": {"condition": "area > 200 and elongation < 4"}},
        {"regions": {}},
    ]


def test_input_names_the_scene_as_it_was_read_and_tables_never_become_scenes(site, rasters):
    job = job_in(
        site,
        input="scenes/*",
        output="scenes/{stem}.csv",
        bands=["nir", "red"],
        steps=[*LAKES, {"regions": "{input}"}],
    )
    assert statuses(job.run(dry_run=True)) == dict.fromkeys("abc", "pending")
    assert statuses(job.run()) == dict.fromkeys("abc", "done")
    assert_table("scenes/a.csv", bm.regions(rasters["labels"], SCENE[[3, 2]]))
    assert statuses(job.run()) == dict.fromkeys("abc", "skipped")


def test_a_changed_area_of_interest_or_second_raster_makes_an_output_stale(site):
    def run():
        (scene,) = job.run().scenes
        return scene["status"], scene["reason"]

    shutil.copy("red.tif", "image.tif")
    calc = {"calc": {"expression": "r < nir", "rasters": {"r": "red.tif"}}}
    steps = [calc, "label", {"regions": "image.tif"}]
    job = job_in(site, input="scenes/a.tif", output="a.csv", aoi="aoi.geojson", steps=steps)
    write_aoi(32)
    assert [run(), run()] == [("done", "new"), ("skipped", None)]
    for change in (lambda: write_aoi(48), Path("red.tif").touch, Path("image.tif").touch):
        change()
        assert run() == ("done", "an input changed")
    write_aoi(48, left=LEFT + 1000)
    with pytest.warns(UserWarning, match="a.csv is from an earlier run"):
        assert run() == ("skipped", "outside the area of interest")


def test_bands_in_another_sequence_are_another_job(site):
    for names, status in (("ab", "done"), ("ab", "skipped"), ("ba", "done")):
        bands = {name: {"a": "red", "b": "nir"}[name] for name in names}
        job = job_in(site, input="scenes/a.tif", steps=[{"calc": {"expression": bands}}])
        assert statuses(job.run()) == {"a": status}


def test_only_a_scene_outside_the_area_of_interest_is_skipped(site):
    write_aoi(32)
    for path in ("scenes/b.tif", "seeds/c.tif"):
        bm.write(SCENE.assign_coords(x=SCENE.x + 5000), path, overwrite=True)
    shutil.copy("scenes/a.tif", "seeds")
    job = job_in(site, aoi="aoi.geojson", steps=[{"reconstruction": "seeds/{name}"}])
    assert statuses(job.run(dry_run=True)) == {"a": "pending", "b": "skipped", "c": "failed"}
    assert statuses(job.run()) == {"a": "done", "b": "skipped", "c": "failed"}


def test_a_scene_that_lacks_a_band_fails_alone(site):
    bm.write(SCENE[:2], "scenes/a.tif", overwrite=True)
    job = job_in(site, steps=[{"calc": "nir"}])
    assert statuses(job.run()) == {"a": "failed", "b": "done", "c": "done"}
    assert statuses(job.run()) == {"a": "failed", "b": "skipped", "c": "skipped"}


def assert_refused(words, message, capsys):
    before = tree(Path())
    assert main(words) == 2
    first, *pointer = capsys.readouterr().err.splitlines()
    assert message in first
    assert not pointer or (len(pointer), pointer[-1].strip()) == (2, "^")
    assert tree(Path()) == before


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"steps": LAKES}, "output: The output is a table, and label gives a raster"),
        ({"output": "{stem}.tif"}, "output: regions gives a table. End the output in .gpkg"),
        ({"steps": ["regions", "label"]}, "step 1: regions gives a table, which no step takes"),
        ({"steps": ["label", "regoins"]}, "Did you mean regions?"),
        ({"steps": ["label", "write_regions"]}, "the step regions writes polygons"),
        ({"compress": "zstd"}, "compress is for rasters"),
        ({"masked_as_nodata": True}, "masked_as_nodata is for rasters"),
        ({"mask_buffer": "300m"}, "mask_buffer: A mask buffer needs a mask"),
        ({"aoi": "missing.geojson"}, "aoi: "),
        ({"aoi": "red.tif"}, "aoi: "),
        ({"aoi": "a.geojson", "output": "{stem}.geojson"}, "a.geojson is also an input"),
        ({"steps": [{"calc": "__import__('os').getcwd()"}, "regions"]}, "calc > expression: "),
        ({"steps": [{"calc": "nri > 0"}, "regions"]}, "step 1: In the expression"),
        ({"steps": [*LAKES, {"filter_regions": "aera > 2"}, "regions"]}, "step 3: In the expr"),
        ({"steps": [*LAKES, {"regions": "shifted.tif"}]}, "step 3: "),
    ],
)
def test_a_wrong_job_gets_one_error_before_any_work(site, keys, message, capsys):
    usual = {"input": "scenes/*", "output": "{stem}.csv", "steps": [*LAKES, "regions"]}
    assert_refused(["run", job_file(site, json.dumps(usual | keys), "job.json")], message, capsys)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("label mask.tif -o out.gpkg", "The output is a table"),
        ("regions labels.tif -o out.tif", "regions gives a table"),
        ("regions labels.tif -o out.csv --compress zstd", "compress is for rasters"),
        ("regions labels.tif -o out.csv --image shifted.tif", "grid"),
        ("regions labels.tif -o aoi.geojson --aoi aoi.geojson --overwrite", "is the input"),
        ("label mask.tif -o out.tif --aoi aoi.geojson --bounds 0,0,1,1", "bounds"),
        ("calc mask.tif -o red.tif --expression value --rasters r=red.tif --overwrite", "input"),
        ("calc mask.tif -o out.tif --expression r --rasters red.tif", "Each needs a name"),
        ("calc mask.tif -o out.tif --expression value=1", "To compare, write =="),
        ("calc mask.tif -o out.tif --expression a=value --expression a=value", "given twice"),
        ("calc mask.tif -o out.tif --expression value.__class__", "at character"),
        ("apply-mask red.tif -o out.tif", "Name the mask"),
        ("sieve mask.tif -o out.tif --area 5acres", '"0.5ha"'),
    ],
)
def test_a_wrong_command_gets_one_error_before_any_work(words, message, capsys):
    write_aoi(32)
    assert_refused(words.split(), message, capsys)


def test_a_command_on_a_scene_outside_the_area_of_interest_is_an_error(capsys):
    write_aoi(32, left=LEFT + 1000)
    assert_refused(
        ["label", "mask.tif", "-o", "out.tif", "--aoi", "aoi.geojson"], "aoi.geojson", capsys
    )


def test_a_missing_extra_is_one_error(site, monkeypatch, capsys):
    for name in ("pyarrow", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, name, None)
    job = job_file(site, "input: scenes/*\noutput: '{stem}.parquet'\nsteps: label, regions")
    assert_refused(["run", job], ".[vector]", capsys)
    assert_refused(["regions", "labels.tif", "-o", "out.parquet"], ".[vector]", capsys)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    text = "input: scenes/*\noutput: '{stem}.tif'\npreview: '{stem}.png'\nsteps: label"
    assert_refused(["run", job_file(site, text)], ".[plot]", capsys)


@pytest.mark.parametrize(
    "operator", ["area-opening --area", "area-profile --areas", "sieve --area"]
)
def test_hectares_on_a_raster_in_degrees_are_an_error(operator, site, capsys):
    raster = write_raster(
        site / "world.tif",
        SCENE.values[:1],
        crs="EPSG:4326",
        transform=Affine(0.1, 0, 9, 0, -0.1, 45),
    )
    assert_refused([*operator.split(), "5ha", str(raster), "-o", "out.tif"], "degrees", capsys)
