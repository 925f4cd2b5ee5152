"""With Dask's array expressions on, commands, jobs and `write` give the same bits."""

import os
import subprocess
import sys

import numpy as np
import pytest

import bandmorph as bm

pytestmark = pytest.mark.slow

SCENE = bm.demo_scene(96)
JOB = "{input: scene.tif, output: job.tif, mask: mask.tif, chunks: 32, steps: [median, asf]}"
SCRIPT = """
import dask.array as da, pytest, rioxarray, xarray, zarr, bandmorph as bm
from bandmorph.cli import main
assert da.array_expr_enabled()
for words in (
    "asf scene.tif -o command.tif --chunks 32 --preview command.png",
    "asf scene.tif -o cluster.zarr --chunks 32 --workers 1 --mask mask.tif",
    "median scene.tif -o fitted.tif --order pca",
    "median-composite scene.tif -o composite.tif --dim band --mask mask.tif",
    "compare scene.tif command.tif",
    "info scene.tif",
    "run job.yaml",
):
    assert main(words.split()) == 0, words
scene = bm.read("scene.tif", chunks=40)
clean = bm.asf(scene)
assert bm.plan(bm.median(clean), chunks=32).passes == 5
bm.write(clean, "written.tif", chunks=32)
assert len(bm.write(clean[1, 5:] - scene[1, 5:], "chain.tif", chunks=32).convergence) == 4
bm.write(clean.data - clean.data.max(), "reduced.tif", chunks=32)
bm.write(clean.compute(), "computed.tif")
bm.write(bm.asf(scene, convergence="rounds"), "rounds.tif")
for name, image in [
    ("scene.tif", scene.data),
    ("scene.tif", rioxarray.open_rasterio("scene.tif", chunks=32).data),
    ("cluster.zarr", xarray.open_zarr("cluster.zarr")["band_data"].data),
    ("cluster.zarr", zarr.open_array("cluster.zarr/band_data")),
]:
    with pytest.raises(bm.InputError, match="an input is never changed"):
        bm.write(bm.erosion(image)[:, 1:], name, overwrite=True)
"""


def test_array_expressions_change_no_bit(tmp_path):
    pixels, valid = SCENE.values, SCENE.values[0] < 1000
    bm.write(SCENE, tmp_path / "scene.tif")
    bm.write(SCENE[:1] >= 1000, tmp_path / "mask.tif")
    (tmp_path / "job.yaml").write_text(JOB)
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    clean = bm.asf(pixels)
    for name, expected in {
        **dict.fromkeys(["command.tif", "written.tif", "computed.tif", "rounds.tif"], clean),
        "cluster.zarr": bm.asf(pixels, valid=valid),
        "fitted.tif": bm.median(pixels, order="pca"),
        "composite.tif": np.where(valid, np.sort(pixels, axis=0)[1:2], pixels[:1]),
        "job.tif": bm.asf(bm.median(pixels, valid=valid), valid=valid),
        "chain.tif": (clean - pixels)[1:2, 5:],
        "reduced.tif": clean - clean.max(),
    }.items():
        assert np.array_equal(bm.read(tmp_path / name), expected), name  # Dask may widen a type
    assert f"{bm.measures.flat_zones(clean):,}" in done.stdout
