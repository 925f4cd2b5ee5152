"""A whole nightly job, from Sentinel-2 products to the outlines of lakes."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rasterio.features
import rasterio.warp
from scipy import ndimage

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.jobs import dispatch
from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
from tests.jobs.support import job_file, saved_report, statuses, tree

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

JOB = """\
input: scenes/*
aoi: basin.geojson
mask_classes: [cloud, shadow]
mask_buffer: 300m
output: water/{stem}.gpkg
steps:
  - calc: ndwi > 0
  - sieve: 5ha
  - label
  - regions
"""
EIGHT = np.ones((3, 3))
OUTPUT = "water/sentinel2_cloudy.gpkg"
# Runs the job until it has measured the regions of some tiles, in its last pass.
KILLED = """
import itertools, os, signal, sys
from bandmorph.cli import main
from bandmorph.io.storage.scratch import Scratch

def save_or_die(scratch, name, *record, save=Scratch.save, tiles=itertools.count(1)):
    save(scratch, name, *record)
    if name.endswith("indexes") and next(tiles) == 9:
        os.kill(os.getpid(), signal.SIGKILL)

Scratch.save = save_or_die
main(["run", sys.argv[1]])
"""


@pytest.fixture
def basin(data, tmp_path):
    shutil.copytree(data / "scenes/sentinel2_cloudy", tmp_path / "scenes/sentinel2_cloudy")
    shutil.copyfile(data / "basin.geojson", tmp_path / "basin.geojson")
    return tmp_path.resolve()


def sieved(mask, valid, least):
    """GDAL leaves an island of nothing but small patches as it is. Here its largest one wins."""
    mask = rasterio.features.sieve(mask.astype("uint8"), least, mask=valid, connectivity=8) == 1
    area = np.zeros(mask.shape, int)
    for side in (valid & mask, valid & ~mask):
        patches, _ = ndimage.label(side, EIGHT)
        area[side] = np.bincount(patches.ravel())[patches[side]]
    islands, _ = ndimage.label(valid, EIGHT)
    for pixels in ndimage.value_indices(islands, ignore_value=0).values():
        if area[pixels].max() < least:
            mask[pixels] = mask[pixels][area[pixels].argmax()]
    return mask


@pytest.fixture(scope="module")
def lakes(data):
    """Each lake's outline, by NumPy, SciPy and GDAL."""
    bands = {}
    for name in ("B03", "B08", "SCL"):
        with rasterio.open(data / f"scenes/sentinel2_cloudy/{name}.jp2") as file:
            bands[name], crs, transform = file.read(1).astype(float), file.crs, file.transform
    green, nir, classes = bands.values()
    (feature,) = json.loads((data / "basin.geojson").read_text())["features"]
    outline = rasterio.warp.transform_geom("EPSG:4326", crs, feature["geometry"])
    inside = rasterio.features.geometry_mask([outline], green.shape, transform, invert=True)
    clear = ndimage.distance_transform_edt(~np.isin(classes, [3, 8, 9]), transform.a) > 300
    valid = inside & clear & (green != 0) & (nir != 0)
    water = sieved(green > nir, valid, least=int(np.ceil(50_000 / transform.a**2)))
    labels, count = ndimage.label(valid & water, EIGHT)
    parts = [[] for _ in range(count)]
    for part, label in rasterio.features.shapes(labels, labels > 0, transform=transform):
        parts[int(label) - 1].append(shapely.geometry.shape(part))
    return geopandas.GeoSeries(map(shapely.union_all, parts), crs=crs)


def assert_lakes(path, lakes):
    found = geopandas.read_file(path)
    assert found.crs == lakes.crs
    assert list(found["label"]) == list(range(1, len(lakes) + 1))
    assert len(lakes) > 5
    assert found.geom_equals(lakes).all()
    np.testing.assert_allclose(found["area"], lakes.area)


def test_the_polygons_are_the_oracles_and_a_second_run_skips(basin, lakes, data, monkeypatch):
    (elsewhere,) = data.glob("products/S2A_MSIL1C_*.SAFE")
    shutil.copytree(elsewhere, basin / "scenes/tasman.SAFE")
    assert main(["run", job := job_file(basin, JOB)]) == 0
    assert_lakes(basin / OUTPUT, lakes)
    inside, outside = saved_report(basin)["scenes"]
    assert (inside["status"], inside["warnings"]) == ("done", None)
    assert (outside["status"], outside["reason"]) == ("skipped", "outside the area of interest")
    assert [path.name for path in (basin / "water").iterdir()] == ["sentinel2_cloudy.gpkg"]

    written = tree(basin / "water")
    monkeypatch.delattr(ClusterOptions, "start")
    assert main(["run", job, "--workers", "2"]) == 0
    assert set(statuses(saved_report(basin)).values()) == {"skipped"}
    assert tree(basin / "water") == written


@pytest.mark.slow
def test_after_a_kill_a_cluster_does_only_what_is_left(basin, lakes, monkeypatch):
    job = job_file(basin, JOB + "chunks: 208\ncluster: {workers: 2, memory_limit: 2GiB}")
    alone = job_file(basin, JOB + "chunks: 208", "alone.yaml")
    assert subprocess.run([sys.executable, "-c", KILLED, alone]).returncode == -signal.SIGKILL
    assert not (basin / OUTPUT).exists()
    measured = len(list((basin / "water").rglob("indexes/[0-9]*")))
    assert measured >= 9

    monkeypatch.setattr(dispatch, "_WHOLE_BYTES_OF_FEW", 0)  # so that the workers share its tiles
    (scene,) = bm.Job.load(job).run().scenes
    assert (scene["status"], scene["tiles"]) == ("done", 20)
    assert scene["resumed_tiles"] == 3 * 20 + measured  # three whole passes, and part of the last
    assert_lakes(basin / OUTPUT, lakes)
    assert [path.name for path in (basin / "water").iterdir()] == ["sentinel2_cloudy.gpkg"]
