import json
import os
import shlex
import shutil
import threading

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.cli import main
from bandmorph.io.output import Destination, recorded
from bandmorph.io.storage.folders import open_folder
from bandmorph.jobs import dispatch, keys, stamps
from bandmorph.jobs.reading import Reading
from bandmorph.pipeline.arrays import fitting
from bandmorph.pipeline.staged import tasks
from tests.jobs.support import (
    JOB,
    ROOT,
    assert_filtered,
    job_file,
    job_in,
    pixels,
    saved_report,
    statuses,
    tree,
)
from tests.services import s3_bucket, s3_server  # noqa: F401

ALL_DONE = dict.fromkeys("abc", "done")
ALL_SKIPPED = dict.fromkeys("abc", "skipped")


def test_a_job_file_runs_from_any_folder_and_reports_each_scene(site, capsys):
    (site / "scenes/bad.tif").write_text("no raster")
    assert main(["run", job_file(site, JOB + "chunks: 32\nconvergence: rounds")]) == 1
    assert_filtered(site)
    report = saved_report(site)
    assert statuses(report) == ALL_DONE | {"bad": "failed"}
    assert report["counts"] == {"done": 3, "skipped": 0, "busy": 0, "failed": 1, "pending": 0}
    first, bad = report["scenes"][0], report["scenes"][2]
    assert "bad.tif as a raster" in bad["error"]
    assert bad["error"] in capsys.readouterr().err
    assert (first["pixels"], first["tiles"], first["reason"]) == (64 * 64, 4, "new")
    assert first["pixels_per_second"] == pytest.approx(64 * 64 / first["seconds"], rel=0.1)
    assert first["peak_memory"] > 50 << 20
    assert [step["changed_tiles"][0] for step in first["convergence"]] == [4] * 4
    assert sorted(path.name for path in (site / "clean").iterdir()) == ["a.tif", "b.tif", "c.tif"]
    sample = json.loads((ROOT / "tests/samples/jobs/report-v1.json").read_text())
    assert (report["format"], report["version"]) == (sample["format"], sample["version"])
    assert set(report) >= set(sample)
    assert set(first) >= set(sample["scenes"][0])


def test_a_pattern_matches_its_extension_in_any_case(site):
    (site / "scenes/a.tif").rename(site / "scenes/a.TIF")
    (site / "scenes/b.tif").rename(site / "scenes/b.Tif")
    assert statuses(job_in(site).run()) == ALL_DONE
    assert statuses(job_in(site, input=site / "scenes/*.TIF").run()) == ALL_SKIPPED


def test_a_rerun_opens_no_scene_and_starts_no_cluster(site, monkeypatch):
    job_in(site).run()
    before = tree(site)
    monkeypatch.delattr(Reading, "open")
    same = {"steps": [{"median": "3"}], "order": "BITMIX", "chunks": 16}
    report = job_in(site, **same, cluster={"scheduler": "not an address"}).run()
    assert (statuses(report), report.ok) == (ALL_SKIPPED, True)
    assert tree(site) == before


def test_a_rerun_redoes_what_changed(site):
    job_in(site).run()
    bm.write(bm.demo_scene(64, seed=9), site / "scenes/a.tif", overwrite=True)
    (site / "clean/b.tif").unlink()
    reasons = [scene["reason"] for scene in job_in(site).run().scenes]
    assert reasons == ["an input changed", "new", None]
    expected = bm.median(bm.demo_scene(64, seed=9).values)
    np.testing.assert_array_equal(pixels(site / "clean/a.tif"), expected)
    for change in ({"steps": ["opening"]}, {"order": "norm"}, {"nodata": None}, {"bands": [2, 1]}):
        planned = job_in(site, **change).run(dry_run=True)
        assert {scene["reason"] for scene in planned.scenes} == {"the job changed"}
    assert statuses(job_in(site).run(force=True)) == ALL_DONE


def test_files_behind_a_scene_count_as_its_input(site):
    import rasterio.shutil

    rasterio.shutil.copy(site / "scenes/a.tif", site / "view.vrt", driver="VRT")
    bm.write((bm.demo_scene(64)[:1] > 3000).astype("uint8"), site / "masks/view.tif")
    job = job_in(site, input=site / "view.vrt", mask=site / "masks/{stem}.tif")
    for changed in (None, "scenes/a.tif", "masks/view.tif"):
        if changed:
            os.utime(site / changed, (1, 1))
        assert [statuses(job.run())["view"] for _ in range(2)] == ["done", "skipped"]


def test_outputs_stay_up_to_date_when_the_folder_moves(site, tmp_path_factory):
    bm.Job.load(job_file(site)).run()
    moved = site.rename(tmp_path_factory.mktemp("elsewhere") / "[site] {stem}")
    assert statuses(bm.Job.load(moved / "job.yaml").run()) == ALL_SKIPPED
    assert str(site) not in json.dumps(recorded(moved / "clean/a.tif"))


def test_only_its_own_outputs_are_replaced_unless_asked(site):
    bm.write(bm.demo_scene(32), site / "clean/a.tif")
    job_in(site, input=site / "scenes/c.tif", output=site / "clean/b.tif").run()
    report = job_in(site).run()
    assert statuses(report) == {"a": "failed", "b": "failed", "c": "done"}
    assert "exists" in report.scenes[0]["error"]
    assert "was made from ../scenes/c.tif" in report.scenes[1]["error"]
    assert statuses(job_in(site, overwrite=True).run()) == ALL_DONE | {"c": "skipped"}


def test_a_stamp_of_a_later_format_is_refused(site, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(stamps, "FORMAT", 2)
        job_in(site, input=site / "scenes/a.tif").run()
    assert "Upgrade bandmorph" in job_in(site).run(dry_run=True).scenes[0]["error"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"output": "one.tif"}, "a.tif and .*b.tif would both be written to"),
        ({"output": "scenes/{name}", "overwrite": True}, "is also an input"),
        ({"preview": "one.png"}, "Tell them apart in preview"),
        ({"mask": "clean/b.tif", "overwrite": True}, "is also an input"),
        ({"input": "scenes/*.tiff"}, "No scene matches"),
        ({"report": "job.json"}, "is not a report"),
        ({"report": "job.json/report.json"}, "Name another place with report"),
        ({"steps": ["median", {"rank": {"footprint": 3, "quantile": 2}}]}, "step 2: .*quantile"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_any_scene(site, keys, message):
    usual = {"input": "scenes/*.tif", "output": "clean/{stem}.tif", "steps": ["median"]}
    path = job_file(site, json.dumps(usual | keys), "job.json")
    before = tree(site)
    with pytest.raises(bm.InputError, match=message):
        bm.Job.load(path).run()
    assert tree(site) == before


def test_outputs_beside_their_inputs_never_become_scenes(site):
    job = job_in(site, output=site / "scenes/{stem}_clean.tif")
    assert statuses(job.run()) == ALL_DONE
    (site / "scenes/a.tif").unlink()
    assert statuses(job.run()) == {"b": "skipped", "c": "skipped"}
    shutil.copy(site / "scenes/c.tif", site / "scenes/b_clean.tif")
    with pytest.raises(bm.InputError, match="is also an input"):
        job.run()


def test_a_dry_run_tells_what_would_happen_and_touches_nothing(site, capsys):
    path = job_file(site, JOB.replace("bitmix", "pca") + "cluster: {scheduler: not an address}")
    (site / "scenes/c.tif").write_text("no raster")
    before = tree(site)
    assert main(["run", path, "--dry-run"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == f"run  {site}/scenes/a.tif -> {site}/clean/a.tif (new; 4,096 pixels)"
    assert lines[2].startswith("fail")
    assert lines[3] == "2 to run, 0 to skip, 1 to fail"
    assert tree(site) == before


def test_odd_names_stay_text_in_outputs_reports_and_logs(site, capsys):
    names = ["$(touch x) {stem} <b>&amp;", "[1]*é'\"", "two\nlines\x1b[2J"]
    for old, new in zip("abc", names, strict=True):
        (site / f"scenes/{old}.tif").rename(site / f"scenes/{new}.tif")
    path = job_file(site)
    assert main(["run", path]) == 0
    assert sorted(path.name for path in (site / "clean").iterdir()) == [
        f"{name}.tif" for name in names
    ]
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert all(line.isprintable() for line in lines)
    assert all(line[:4].isdigit() or "compiling" in line for line in lines)
    assert main(["run", path]) == 0
    assert statuses(saved_report(site)) == dict.fromkeys(names, "skipped")


def test_json_logs_have_an_object_for_each_line(site, capsys):
    text = JOB.replace("scenes/*.tif", "[scenes/a.tif, gone.tif, late/*.tif]") + "log_format: json"
    assert main(["run", job_file(site, text), "--report", str(site / "r/{time}.json")]) == 1
    entries = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert (entries[0]["level"], entries[1]["event"]) == ("warning", "start")
    assert {e["status"] for e in entries if e["event"] == "scene"} == {"done", "failed"}
    assert json.loads(open(entries[-1]["report"]).read())["counts"]["failed"] == 1  # noqa: PTH123, SIM115
    assert main(["run", job_file(site, "steps: 1"), "--log-format", "json"]) == 2
    assert json.loads(capsys.readouterr().err)["event"] == "error"


def test_folders_of_band_files_are_scenes(site):
    scene = bm.demo_scene(64)
    for day in ("2024.06.01", "2024.06.02"):
        for band in scene.band.values[: 4 if day.endswith("1") else 3]:
            bm.write(scene.sel(band=[band]), site / f"days/t1/{day}/{day}_{band}.tif")
    (site / "days/t1/notes.txt").touch()
    patterns = ["*_nir.tif", "*_red.tif", "*_green.tif", "*_blue.tif"]
    keys = {"input": site / "days/*/*", "output": site / "out/{subpath}.zarr"}
    job = job_in(site, band_files=patterns, **keys)
    whole, partial = job.run().scenes
    np.testing.assert_array_equal(pixels(site / "out/t1/2024.06.01.zarr"), bm.median(scene[::-1]))
    assert "*_nir.tif matches 0 files" in partial["error"]
    assert (whole["status"], job.run().scenes[0]["status"]) == ("done", "skipped")


def test_a_folder_of_dates_gives_a_composite_with_a_mask_for_each_date(site):
    dates = [bm.read(site / f"scenes/{name}.tif").compute() for name in "abc"]
    for name, date in zip("abc", dates, strict=True):
        bm.write((date[:1] > 1000).astype("uint8"), site / f"masks/{name}.tif")
    keys = {"input": site / "scenes", "date_files": "*.tif", "mask": site / "masks/{name}"}
    job = job_in(site, steps=["median_composite"], nodata=0, **keys)
    assert statuses(job.run()) == {"scenes": "done"}
    series = np.stack(dates)
    expected = bm.median_composite(series, valid=series[:, 0] <= 1000, nodata=0)
    np.testing.assert_array_equal(pixels(site / "clean/scenes.tif"), expected)
    shutil.copy(site / "scenes/a.tif", site / "scenes/d.tif")
    assert statuses(job.run(dry_run=True)) == {"scenes": "failed"}  # the new date has no mask


def test_each_scene_can_have_a_preview(site):
    job = job_in(site, input=site / "scenes/a.tif", preview=site / "previews/{stem}.png")
    assert [statuses(job.run())["a"] for _ in range(2)] == ["done", "skipped"]
    assert (site / "previews/a.png").read_bytes().startswith(b"\x89PNG")
    (site / "previews/a.png").unlink()
    assert job.run(dry_run=True).scenes[0]["reason"] == "its preview is missing"


def test_a_step_is_judged_on_what_the_steps_before_it_give(site):
    steps = [{"gradient": {"norm": True}}, {"h_maxima": 20}]  # which takes one band
    assert job_in(site, steps=steps).run(dry_run=True).ok


def test_a_second_raster_is_found_for_each_scene(site):
    job_in(site, output=site / "seeds/{stem}.tif", steps=[{"erosion": 5}]).run()
    job_in(site, steps=[{"reconstruction": {"seed": site / "seeds/{stem}.tif"}}]).run()
    expected = bm.opening_by_reconstruction(pixels(site / "scenes/b.tif"), 5)
    np.testing.assert_array_equal(pixels(site / "clean/b.tif"), expected)


def test_the_order_of_a_job_is_fitted_once_to_each_scene(site, monkeypatch):
    scene, fit, fits = bm.read(site / "scenes/a.tif").compute(), fitting.fit, []
    order = bm.fit_order(scene, "pca")
    expected = bm.closing(bm.opening(scene, order=order), order=order)
    monkeypatch.setattr(fitting, "fit", lambda *a, **k: fits.append(a) or fit(*a, **k))
    job_in(site, steps=["opening", "closing"], order="pca").run()
    assert len(fits) == 3
    np.testing.assert_array_equal(pixels(site / "clean/a.tif"), expected)
    assert [step["order"] for step in recorded(site / "clean/a.tif")["steps"]] == [
        order.to_dict()
    ] * 2


def test_a_saved_order_lies_beside_the_job_and_its_contents_count(site):
    path = job_file(site, JOB.replace("bitmix", "order.json"))
    for order in ("bitmix", "lexicographic"):
        bm.fit_order(bm.demo_scene(16), order).save(site / "order.json")
        assert statuses(bm.Job.load(path).run(dry_run=order != "bitmix"))["a"] != "skipped"


def test_every_operator_is_a_step_with_the_example_from_its_help(site, monkeypatch):
    monkeypatch.chdir(site)
    for name, operator in OPERATORS.items():
        arguments = {}
        for part in f" {operator.example}".split(" --")[1:]:
            key, *value = shlex.split(part)
            arguments[key] = value[0] if value else True
        arguments |= {k: "scenes/b.tif" for k, v in arguments.items() if str(v).endswith(".tif")}
        others = {key: arguments.pop(key) for key in arguments.keys() - keys.of_step(name).keys()}
        others |= {"output": "{stem}.csv"} if name == "regions" else {}
        job = job_in(site, steps=[{name: arguments}], **others)
        assert list(job.to_dict()["steps"][0]) == [name]


@pytest.mark.parametrize("whole_bytes", [0, 1 << 20], ids=["tile by tile", "whole"])
def test_an_interrupted_run_resumes_from_its_tiles(site, monkeypatch, whole_bytes):
    monkeypatch.setattr(dispatch, "_WHOLE_BYTES_OF_FEW", whole_bytes)
    text = JOB.replace("*", "a") + "chunks: 16"
    output, calls = tasks.Work.write, []

    def interrupted(work, tile):
        calls.append(tile)
        if len(calls) > 6:
            raise KeyboardInterrupt
        return output(work, tile)

    with monkeypatch.context() as patch:
        patch.setattr(tasks.Work, "write", interrupted)
        assert main(["run", job_file(site, text)]) == 130
    assert (saved_report(site)["status"], statuses(saved_report(site))) == (
        "stopped",
        {"a": "pending"},
    )
    assert not (site / "clean/a.tif").exists()
    assert main(["run", job_file(site, text)]) == 0
    assert saved_report(site)["scenes"][0]["resumed_tiles"] >= 4 * 16 + 5
    assert_filtered(site, "a")


def test_a_rerun_removes_the_workspace_of_a_run_that_was_killed_after_publishing(site):
    job_in(site).run()
    whole = tree(site / "clean")
    (site / "clean/.a.tif.bandmorph/removed-0").mkdir(parents=True)
    (site / "clean/.a.tif.bandmorph/lock").touch()
    (site / "clean/.c.tif.bandmorph").mkdir()
    with Destination(site / "clean/b.tif", overwrite=True):
        (site / "clean/.b.tif.bandmorph/tile").touch()
        assert main(["run", job_file(site), "--dry-run"]) == 0
        assert len(list(site.glob("clean/.*"))) == 3
        assert statuses(job_in(site).run()) == ALL_SKIPPED
        assert sorted(path.name for path in site.glob("clean/.*/*")) == ["lock", "tile"]
    assert statuses(job_in(site).run()) == ALL_SKIPPED
    assert not list(site.glob("clean/.*"))
    assert tree(site / "clean") == whole


@pytest.mark.slow
def test_a_scene_that_another_run_holds_is_left_to_it(site):
    with Destination(site / "clean/b.tif"):
        report = job_in(site).run()
    assert (statuses(report), report.ok) == (ALL_DONE | {"b": "busy"}, True)
    assert statuses(job_in(site).run()) == ALL_SKIPPED | {"b": "done"}


@pytest.mark.slow
def test_overlapping_runs_do_each_scene_once(site):
    job, reports = bm.Job.load(job_file(site)), []
    runs = [threading.Thread(target=lambda: reports.append(job.run())) for _ in range(3)]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    assert [report.ok for report in reports] == [True] * 3
    assert sum(report.counts["done"] for report in reports) == 3
    assert_filtered(site)


@pytest.mark.s3
def test_a_batch_on_s3(site, s3_bucket):  # noqa: F811
    for name in "ab":
        bm.write(bm.read(site / f"scenes/{name}.tif"), f"{s3_bucket}/in/{name}.tif")
    job = bm.Job(
        input=f"{s3_bucket}/in/*.tif",
        output=f"{s3_bucket}/out/{{stem}}.tif",
        steps=["median"],
        report=f"{s3_bucket}/report.json",
    )
    assert statuses(job.run()) == {"a": "done", "b": "done"}
    bm.write(bm.read(site / "scenes/c.tif"), f"{s3_bucket}/in/b.tif", overwrite=True)
    workspace = open_folder(f"{s3_bucket}/out/.a.tif.bandmorph")
    workspace.put("tiles/0", b"left by a kill")
    assert statuses(job.run()) == {"a": "skipped", "b": "done"}
    assert workspace.get("tiles/0") is workspace.get("lock") is None
    expected = bm.median(pixels(site / "scenes/c.tif"))
    np.testing.assert_array_equal(pixels(f"{s3_bucket}/out/b.tif"), expected)
