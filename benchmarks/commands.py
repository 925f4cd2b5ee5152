"""Whole commands, from the start of Python to a finished file, on all cores."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask
import numpy as np
import rasterio

import bandmorph as bm
from benchmarks import rasters
from benchmarks.harness import (
    Bench,
    Case,
    Row,
    agree,
    copy_seconds,
    faster,
    race,
    within,
)
from benchmarks.processes import Run, bandmorph, watch

_DEPENDENCIES = "numpy, numba, dask.array, distributed, xarray, zarr, rasterio"
_SMALL = 256
_FURTHER_COUNTS = (4, 7)  # large work packs their codes into words of other sizes
_SCRIPTS = (
    ("scipy", "SciPy and scikit-image script", faster(18), faster(30)),
    ("itk", "OpenCV and ITK script", faster(3), faster(5)),
)


def script(name: str, source: Path, target: Path) -> Run:
    return watch([sys.executable, "-m", "benchmarks.scripts", name, source, target])


def _asf(source: Path, target: Path, **environment: str) -> Run:
    return bandmorph("asf", source, "-o", target, "--sizes", "3,5", "--overwrite", **environment)


def _pixels(path: Path) -> np.ndarray:
    with rasterio.open(path, num_threads="all_cpus") as file:
        return file.read()


def _whole_asf(bench: Bench) -> Iterator[Row]:
    """A third of our time is importing xarray, Dask and numba, on one core. Reading, staging and
    compressing take more of the rest than the kernels do. This ratio varies most between runs."""
    side = bench.size(6144, quick=512)
    source, work = bench.file("rgb", side, "tiled"), f"asf, 3×uint8, {side}², GeoTIFF to COG"
    with bench.scratch() as folder:
        names = [] if bench.ours_only else [name for name, *_ in _SCRIPTS]
        scripts = [partial(script, name, source, folder / f"{name}.tif") for name in names]
        ours = partial(_asf, source, folder / "ours.tif")
        own, *timings = race([ours], scripts, slow=bench.size(60, quick=0))
        seconds = {name: timing.seconds for name, timing in zip(names, timings, strict=True)}
        result = _pixels(folder / "ours.tif")
        for name, against, must, goal in _SCRIPTS:
            if name in seconds:
                agree(result, _pixels(folder / f"{name}.tif"), against)
            times = own.seconds, seconds.get(name)
            yield Row(work, against, *times, must, goal, copy_seconds(result))


def _striped(bench: Bench) -> Iterator[Row]:
    """Through the functions, so that start-up does not hide a difference."""

    def run(operator: str, source: Path, target: Path) -> None:
        with dask.config.set(scheduler="threads"):
            bm.write(getattr(bm, operator)(bm.read(source)), target, overwrite=True)

    side, layouts = bench.size(6144, quick=512), ("striped", "tiled")
    with bench.scratch() as folder:
        files = [(bench.file("rgb", side, layout), folder / f"{layout}.tif") for layout in layouts]
        for operator in ("opening", "asf"):
            striped, tiled = race([partial(run, operator, *pair) for pair in files], seconds=1)
            result = _pixels(files[0][1])
            agree(result, _pixels(files[1][1]), "the result from the tiled file")
            work, times = f"{operator}, 3×uint8, {side}², striped", (striped.seconds, tiled.seconds)
            yield Row(work, "ours on a tiled file", *times, within(1.5), copy=copy_seconds(result))


def _first_and_second(source: Path, folder: Path) -> tuple[Run, Run]:
    """The next two commands on the kernel cache in `folder`."""
    first, second = (
        _asf(source, folder / name, NUMBA_CACHE_DIR=str(folder / "cache"))
        for name in ("first.tif", "second.tif")
    )
    if "compiling" in second.stderr:
        raise RuntimeError("A second run must compile nothing.")
    agree(_pixels(folder / "second.tif"), _pixels(folder / "first.tif"), "the first run")
    return first, second


def _first_runs(name: str, bench: Bench) -> Iterator[Row]:
    """One cache starts empty, and meets each band count in turn. The best of a few such turns.

    Most of the wait is numba starting and typing the kernels, which fewer LLVM passes do not help.
    """
    pixels = bench.pixels(name, _SMALL)
    counts = [len(pixels), *_FURTHER_COUNTS]
    # Bands beyond the image's own are those again, upside down and then mirrored too.
    bands = np.concatenate([pixels, pixels[:, ::-1], pixels[:, ::-1, ::-1]])
    sources = [rasters.stored(bands[:n], _SMALL, "tiled", bench.work / name) for n in counts]
    turns = []
    for _ in range(bench.size(3, quick=1)):
        with bench.scratch() as folder:
            runs = [_first_and_second(source, folder) for source in sources]
        if "compiling" not in runs[0][0].stderr:
            raise RuntimeError("The first run must say that it compiles.")
        turns.append([[run.seconds for run in pair] for pair in runs])
    for count, (first, second) in zip(counts, np.min(turns, axis=0).tolist(), strict=True):
        work = f"asf, {count}×{pixels.dtype}, {_SMALL}²"
        if count == len(pixels):
            yield Row(f"{work}, first run", "its second run", first, second, within(3), within(2))
        else:
            work = f"{work}, first run after {len(pixels)} bands"
            yield Row(work, "its second run", first, second, within(1.5), within(1.1))


def _start_up(bench: Bench) -> Iterator[Row]:
    source, work = bench.file("rgb", _SMALL, "tiled"), f"asf, 3×uint8, {_SMALL}², kernels cached"
    with bench.scratch() as folder:
        _first_and_second(source, folder)
        run = partial(_asf, source, folder / "warm.tif", NUMBA_CACHE_DIR=str(folder / "cache"))
        imports = partial(watch, [sys.executable, "-c", f"import {_DEPENDENCIES}"])
        warm, floor = race([run], [imports], bench.size(4, quick=1))
    yield Row(work, "importing its dependencies", warm.seconds, floor.seconds, goal=within(1.5))


CASES = [
    Case("commands", "asf", _whole_asf),
    Case("commands", "striped", _striped),
    Case("commands", "start-up", _start_up),
    Case("commands", "first run uint8", partial(_first_runs, "rgb")),
    Case("commands", "first run uint16", partial(_first_runs, "thirteen")),
]
