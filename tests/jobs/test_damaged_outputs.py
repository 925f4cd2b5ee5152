"""A rerun redoes an output that has lost bytes, and no other."""

import json
import os
import random
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr

import bandmorph as bm
from bandmorph.io.output import published
from tests.io.output.writing import raster, write
from tests.jobs.support import ROOT, job_in, pixels


def job_for(site, name):
    job = job_in(site, input=site / "scenes/a.tif", output=site / name, chunks=32)
    job.run()
    return job


def rerun(job):
    (scene,) = job.run().scenes
    return scene["status"], scene["error"] or scene["reason"]


def masked_raster():
    image = raster((2, 40, 70), attrs={"nodata": 0})
    image[:, :32, :32] = 0  # a chunk of nodata alone
    return image.assign_coords(valid=image[0].variable > 9000)


@pytest.mark.parametrize("kept", [0, 6, 100, 1000, -5000, -1])
def test_a_job_redoes_a_cut_file(site, kept):
    job, output = job_for(site, "out.tif"), site / "out.tif"
    whole = output.read_bytes()
    output.write_bytes(whole[:kept])
    assert rerun(job) == ("done", "the output is cut short")
    assert output.read_bytes() == whole
    assert rerun(job) == ("skipped", None)


@pytest.mark.parametrize("lost", ["band_data/0.1.1", "band_data", "x/0", ".zmetadata", ".zattrs"])
def test_a_job_redoes_a_store_that_has_lost_a_part(site, lost):
    job, output = job_for(site, "out.zarr"), site / "out.zarr"
    whole = pixels(output)
    (output / lost).rename(site / "elsewhere")
    status, reason = rerun(job)
    assert status == "done" and "lost" in reason
    np.testing.assert_array_equal(pixels(output), whole)
    assert rerun(job) == ("skipped", None)


def test_what_users_add_to_an_output_is_no_damage(site):
    jobs = [job_for(site, name) for name in ("out.tif", "out.zarr")]
    with rasterio.open(site / "out.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.update_tags(checked="yes")
    store = xr.open_zarr(site / "out.zarr", chunks=None)
    store["notes"] = ("y", "x"), np.zeros(store.band_data.shape[1:], "uint8")
    store[["notes"]].to_zarr(site / "out.zarr", mode="a", write_empty_chunks=False)
    assert not (site / "out.zarr/notes/0.0").exists()
    assert [rerun(job) for job in jobs] == [("skipped", None)] * 2


def test_a_cut_file_of_another_maker_is_not_replaced(site):
    output = site / "out.tif"
    bm.write(bm.demo_scene(64), output)
    os.truncate(output, output.stat().st_size - 100)
    status, error = rerun(job_in(site, input=site / "scenes/a.tif", output=output))
    assert status == "failed" and "exists" in error


@pytest.mark.parametrize("compress", ["deflate", "none"])
def test_a_file_cut_anywhere_is_found(tmp_path, compress):
    path = write(masked_raster(), tmp_path / "out.tif", compress=compress)
    assert published.damage(str(path)) is None
    size = path.stat().st_size
    for kept in [*range(size - 1, size - 9, -1), *range(size - 9, 8, -97)]:
        os.truncate(path, kept)
        assert published.damage(str(path)), kept


@pytest.mark.parametrize("states_sizes", [True, False])
@pytest.mark.parametrize("compress", ["lz4", "zstd", "deflate", "none"])
def test_any_cut_chunk_is_found(tmp_path, compress, states_sizes):
    path, dice = write(masked_raster(), tmp_path / "out.zarr", compress=compress), random.Random(0)
    if not states_sizes:  # as earlier releases wrote it
        consolidated = json.loads((path / ".zmetadata").read_text())
        del consolidated["bandmorph_bytes"]
        (path / ".zmetadata").write_text(json.dumps(consolidated))
    chunks = sorted(set(path.glob("*/[0-9]*")) - {path / "spatial_ref/0"})
    assert {chunk.parent.name for chunk in chunks} >= {"band_data", "valid", "x", "y"}
    for chunk in chunks:
        assert published.damage(str(path)) is None
        whole = chunk.read_bytes()
        shows_any_cut = states_sizes or compress != "deflate"
        chunk.write_bytes(whole[: dice.randrange(len(whole)) if shows_any_cut else 0])
        assert chunk.parent.name in published.damage(str(path))
        chunk.write_bytes(whole)


def test_the_stored_sample_is_whole(tmp_path):
    store = shutil.copytree(ROOT / "tests/samples/output-v1.zarr", tmp_path / "out.zarr")
    assert published.damage(str(store)) is None
    next(store.glob("band_data/[0-9]*")).unlink()
    assert "band_data" in published.damage(str(store))
