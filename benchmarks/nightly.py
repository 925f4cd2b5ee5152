"""The nightly job on a Sentinel-2 product of full size: its memory, and its time beside reading."""

import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import rasterio.warp

from benchmarks import lakes, rasters
from benchmarks.harness import Bench, Case, Disagreement, Row, under, within
from benchmarks.processes import Run, bandmorph, watch

_BANDS = ("B02", "B03", "B04", "B08", "SCL")
_CRS, _LEFT, _TOP = "EPSG:32633", 499_980, 5_100_000
# The product's own. With pixels of 10 m its lakes would all be under 5 ha, and none be outlined.
_PIXEL = 120
# The basin's corners, as shares of the scene's width and height.
_BASIN = ((0.07, 0.04), (0.03, 0.76), (0.33, 0.97), (0.76, 0.94), (0.83, 0.32), (0.55, 0.02))


def _write_band(source: Path, target: Path, side: int) -> None:
    """Laid out as in the products that are served as COGs. The classification is half as fine."""
    step = 2 if source.stem == "SCL" else 1
    with rasterio.open(source) as file:
        pixels = rasters.mirrored(file.read(), range(0, side, step), range(0, side, step))
    _, height, width = pixels.shape
    size = _PIXEL * step
    grid = {"crs": _CRS, "transform": rasterio.Affine(size, 0, _LEFT, 0, -size, _TOP)}
    layout = {"tiled": True, "blockxsize": 1024 // step, "blockysize": 1024 // step}
    codec = {"compress": "deflate", "predictor": 2, "zlevel": 1, "num_threads": "all_cpus"}
    shape = {"width": width, "height": height, "count": 1, "dtype": pixels.dtype, "nodata": 0}
    with rasterio.open(target, "w", driver="GTiff", **shape, **grid, **layout, **codec) as file:
        file.write(pixels)


def _write_basin(path: Path, side: int) -> None:
    ring = np.array([*_BASIN, _BASIN[0]]) * (_PIXEL * side, -_PIXEL * side) + (_LEFT, _TOP)
    polygon = {"type": "Polygon", "coordinates": [ring.tolist()]}
    feature = {"type": "Feature", "geometry": rasterio.warp.transform_geom(_CRS, 4326, polygon)}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))


def _site(bench: Bench, side: int) -> Path:
    """A folder with the job, its basin, and the product mirrored up to `side`. It is made once."""
    site, product = bench.work / "nightly" / str(side), bench.sources["clouds"].parent
    if not (site / "job.yaml").exists():
        (site / "scenes/product").mkdir(parents=True, exist_ok=True)
        for band in _BANDS:
            _write_band(product / f"{band}.jp2", site / f"scenes/product/{band}.tif", side)
        _write_basin(site / "basin.geojson", side)
        (site / "job.yaml").write_text(lakes.JOB)
    return site


def _job(site: Path) -> Run:
    shutil.rmtree(site / "water", ignore_errors=True)
    run = bandmorph("run", site / "job.yaml", "--workers", 2, "--memory-limit", "2GiB")
    if run.workers != 2:
        raise RuntimeError(f"{run.workers} worker processes ran, not 2: one was restarted.")
    return run


def _check(site: Path) -> None:
    ours = geopandas.read_file(site / "water/product.gpkg").geometry
    theirs = lakes.by_peers(site / "scenes/product", site / "basin.geojson")
    if not len(ours) == len(theirs) > 0 or not ours.geom_equals(theirs).all():
        raise Disagreement(f"SciPy and GDAL find {len(theirs)} lakes, unlike our {len(ours)}")


def _reading(site: Path) -> float:
    files = [site / f"scenes/product/{band}.tif" for band in _BANDS]
    command = [sys.executable, "-m", "benchmarks.scripts", "read", *files]
    return min(watch(command).seconds for _ in range(2))


def _nightly(bench: Bench) -> Iterator[Row]:
    """Starting the command and its workers takes two fifths of the time, and decoding a fifth of
    the rest. The sieve and the labels each stage their tiles in scratch."""
    side = bench.size(10980, quick=3000)
    small, large = (_site(bench, 2 * round(side * share**0.5 / 2)) for share in (0.1, 1))
    _job(small)  # compiles
    _check(small)
    reading, tenth, whole = _reading(large), _job(small), _job(large)
    (scene,) = json.loads((large / "job.report.json").read_text())["scenes"]
    work, against = f"The nightly job, Sentinel-2, {side}², 2 workers", "reading its bands, GDAL"
    yield Row(f"{work}, peak memory of one", "", whole.peak, must=under(2 << 30), unit="bytes")
    peaks = whole.peak, tenth.peak
    yield Row(f"{work}, peak memory", "a tenth of the pixels", *peaks, within(1.3), unit="bytes")
    yield Row(work, against, whole.seconds, reading, goal=within(2))
    yield Row(f"{work}, less start-up", against, scene["seconds"], reading)


CASES = [Case("nightly job", "lakes", _nightly)]
