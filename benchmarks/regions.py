"""From labels to a table on one thread, and to a GeoPackage as a command on all cores."""

import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
from rasterio import features
from skimage import measure

import bandmorph as bm
from benchmarks import rasters
from benchmarks.harness import Bench, Case, Row, agree, copy_seconds, faster, race
from benchmarks.processes import bandmorph, watch

_STATISTICS = ("mean", "std", "min", "max")
_PROPERTIES = (
    *("label", "area", "centroid", "bbox", "axis_major_length", "axis_minor_length"),
    *(f"intensity_{name}" for name in _STATISTICS),
)


def _patches(band: np.ndarray, least: int) -> np.ndarray:
    """The patches of four classes of brightness, of at least so many pixels."""
    classes = np.quantile(band, [0, 0.25, 0.5, 0.75]).searchsorted(band, "right").astype(np.uint8)
    return measure.label(features.sieve(classes, least), connectivity=1).astype(np.uint32)


def _table(bench: Bench) -> Iterator[Row]:
    image = bench.pixels("ten")
    interleaved = np.ascontiguousarray(np.moveaxis(image, 0, -1))
    for least in (25, 2500):
        labels = _patches(image[6], least)
        peer = partial(measure.regionprops_table, labels, interleaved, _PROPERTIES)
        ours, theirs = race([partial(bm.regions, labels, image)], [peer])
        agree(ours.result.pixels, theirs.result["area"], "scikit-image")
        for name in _STATISTICS:
            columns = ours.result[f"band7_{name}"], theirs.result[f"intensity_{name}-6"]
            agree(np.isclose(*columns).all(), True, f"scikit-image's {name}")
        work = f"regions, 10×uint16, {labels.max():,} regions"
        times = ours.seconds, theirs.seconds
        yield Row(work, "regionprops_table", *times, faster(5), faster(15), copy_seconds(image))


def _polygonize(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    watch(["gdal_polygonize.py", "-q", source, "-mask", source, target, "regions", "label"])


def _geopackage(size: int, bench: Bench) -> Iterator[Row]:
    """At 6144², two fifths of our command is start-up, a fifth is GDAL writing on one core, and a
    tenth is flushing the file. Tracing while GDAL writes gains little: pyogrio holds the GIL."""
    side = bench.size(size, quick=size // 12)
    labels = _patches(bench.pixels("ten", side)[6], 25)
    source = rasters.stored(labels[None], side, "tiled", bench.work / "labels")
    version = subprocess.check_output(["gdalinfo", "--version"], text=True).split()[1].rstrip(",")
    with bench.scratch() as folder:
        files = folder / "ours.gpkg", folder / "theirs.gpkg"
        command = partial(bandmorph, "regions", source, "-o", files[0], "--overwrite")
        ours, theirs = race([command], [partial(_polygonize, source, files[1])], seconds=20)
        found = (geopandas.read_file(file).sort_values("label").geometry for file in files)
        agree(*([each.area, each.length, *each.bounds.T.to_numpy()] for each in found), "GDAL")
    work = f"Labels to GeoPackage, {side}², {labels.max():,} regions"
    against = f"gdal_polygonize {version}"
    yield Row(work, against, ours.seconds, theirs.seconds, faster(1), faster(2))


CASES = [
    Case("regions", "table", _table),
    *(Case("regions", f"geopackage {size}", partial(_geopackage, size)) for size in (6144, 10980)),
]
