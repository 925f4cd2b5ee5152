"""Checkpoints are found by name. Each name here is the one that format 1 gave, and never changes.

After adding a case, run `python -m tests.test_stored_names`. It only adds entries.
"""

import json
import os
import re
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import bandmorph as bm
from bandmorph._stored_names import stored_as
from bandmorph.io.folding import folded
from bandmorph.io.output import Destination
from bandmorph.io.sources import derived
from bandmorph.io.sources.base import Source, lazy, source_of
from bandmorph.pipeline.arrays.calls import deferred

PINNED = Path(__file__).parent / "samples/checkpoint-names-v1.json"


def named(name, bands, dtype="uint8"):
    """An input whose name no version of Dask changes."""
    return da.from_array(np.zeros((*bands, 32, 32), dtype), (*bands, 16, 16), name=name)


GREY, VALID = named("grey", [1]), named("valid", [], bool)
OPERATIONS = {
    "opening": lambda x: bm.opening(x, "disk:2", nodata=0),
    "median": lambda x: bm.median(x, valid=VALID),
    "graph order": lambda x: bm.erosion(x, order="graph"),
    "vector_median": bm.vector_median,
    "d_alpha": bm.d_alpha,
    "gradient": bm.gradient,
    "asf": bm.asf,
    "rounds": lambda x: bm.asf(x, convergence="rounds", max_rounds=9),
    "reconstruction": lambda x: bm.reconstruction(named("seed", [3]), x, nodata=0),
    "leveling": bm.leveling,
    "area_closing": lambda x: bm.area_closing(x, 9),
    "fill_holes": bm.fill_holes,
    "h_maxima": lambda x: bm.h_maxima(GREY, 3),
    "regional_minima": bm.regional_minima,
    "stack": bm.profile,
    "differential": lambda x: bm.profile(x, kind="differential"),
    "summary": lambda x: bm.profile(x, kind="summary"),
    "summary by band": lambda x: bm.profile(GREY, kind="summary"),
    "building_index": bm.building_index,
    "clean_mask": lambda x: bm.clean_mask(GREY, classes=[3], buffer=2),
    "calc": lambda x: bm.calc(x, "band(1) / band(3)", nodata=0),
    "calc with a mask": lambda x: bm.calc(x, "band(1) > 2", valid=VALID),
    "apply_mask": lambda x: bm.apply_mask(x, GREY),
    "despike": bm.despike,
    "fill_gaps": lambda x: bm.fill_gaps(x, max_distance=3, area=9, nodata=0),
    "segment": lambda x: bm.segment(x, scale=9, min_size=4),
    "simplify": lambda x: bm.simplify(x, scale=9),
    "codes": lambda x: bm.decode(bm.encode(x), bands=3, dtype="uint8"),
    "composite": lambda x: bm.median_composite([x, named("later", [3])]),
    "composite's mask": lambda x: (
        bm.median_composite(xr.DataArray(x, dims=("band", "y", "x")), dim="band", valid=VALID)[
            "valid"
        ].data
    ),
}


def names_of_results():
    """A result's name is a digest of its nodes' names, and part of the name of what follows."""
    image = named("sample", [3])
    for case, operation in OPERATIONS.items():
        with deferred():
            layers = operation(image).dask.layers
        yield case, sorted(name for name in layers if name.startswith("bandmorph-"))


@stored_as("Constant")
class Constant(Source):
    shape, dtype, block_shape = (2, 1, 8, 8), np.dtype("uint16"), (8, 8)

    def fill(self, out, index, rows, cols):
        out[...] = 1

    def settings(self):
        return ()


def names_of_views():
    part = Constant()
    for source in (
        derived.Stack([part, part]),
        derived.Described(part, (), [(0, 1.0, 0.0)]),
        derived.Plane(part),
        derived.Repeated(part, [0], (2, 3)),
        derived.AllNonZero([part]),
        derived.Everywhere(part),
        derived.Crop(part, slice(1, 4), slice(2, 5)),
        derived.Resampled(part, rasterio.Affine.scale(2), (4, 4), [0]),
        derived.Lowered(part, [1], [0]),
        source_of(folded(lazy(part, (8, 8)), 0)[0]),
    ):
        yield source.recipe()[0], lazy(source, (4, 4)).name[: len("read-") + 32]


def names_of_files(folder):
    """The text that is digested, since it holds the folder."""
    scene = bm.demo_scene(32)[:1]
    bm.write(scene, folder / "in.tif")
    bm.write(scene, folder / "in.zarr")
    xr.DataArray(scene.values, name="band", dims=scene.dims).to_netcdf(folder / "in.nc")
    for name in ("in.tif", "in.zarr", "in.nc"):
        os.utime(folder / name, ns=(1, 1))
        options = {"nodata": None} if name == "in.nc" else {}  # or NetCDF's default fill counts
        yield name, repr(source_of(bm.read(folder / name, **options).data).recipe())
    yield "mask", repr(source_of(bm.read_mask(folder / "in.tif", bits=[1]).data).recipe())
    for name in ("out.tif", "out.zarr"):
        with Destination(folder / name) as destination:
            yield name, repr(destination.begin(scene, job="job", tile=(16, 16)))


def names(folder):
    found = {**dict(names_of_results()), **dict(names_of_views())}
    for case, text in names_of_files(folder):
        text = re.sub(r"job-\w+|(?<=size=)\d+|(?<=')[0-9a-f]{32}", "…", text)
        found[case] = text.replace(str(folder), "FOLDER")
    return found


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_no_name_has_changed(tmp_path):
    assert names(tmp_path.resolve()) == json.loads(PINNED.read_text(encoding="utf-8"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        pinned = json.loads(PINNED.read_text(encoding="utf-8")) if PINNED.exists() else {}
        text = json.dumps(names(Path(temporary).resolve()) | pinned, indent=1, ensure_ascii=False)
    PINNED.write_text(text + "\n", encoding="utf-8")
