"""`write` of a result that Dask changes afterwards: its memory, its plan and its time.

`python -m benchmarks.chains NAME INPUT OUTPUT` runs one, and prints its figures.
"""

import json
import shutil
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import psutil

import bandmorph as bm
from benchmarks.harness import Bench, Case, Row, agree, within
from benchmarks.processes import peak_memory, watch

_WORK: dict[str, Callable[[Any], Any]] = {
    "asf(x)": bm.asf,
    "asf(x) + 1": lambda x: bm.asf(x) + 1,
    "fill_holes(dem)": bm.fill_holes,
    "fill_holes(dem) - dem": lambda dem: bm.fill_holes(dem) - dem,
}


class _Figures(NamedTuple):
    seconds: float
    peak: int
    planned: int


def _write(name: str, source: Path, target: Path) -> _Figures:
    shutil.rmtree(target, ignore_errors=True)
    run = watch([sys.executable, "-m", "benchmarks.chains", name, source, target])
    return _Figures(*json.loads(run.stderr.splitlines()[-1]))


def _chain(raster: str, kind: str, bare: str, chain: str, bench: Bench) -> Iterator[Row]:
    side, turns = bench.size(6480, quick=1280), range(bench.size(5, quick=1))
    whole, tenth = (bench.file(raster, n, "tiled") for n in (side, round(side / 10**0.5)))
    with bench.scratch() as folder:
        target = folder / "out.zarr"
        _write(chain, tenth, target)  # compiles
        small = [_write(chain, tenth, target) for _ in turns]
        runs = [[_write(name, whole, target) for name in (bare, chain)] for _ in turns]
        agree(bm.read(target), _WORK[chain](bm.read(whole).values), "the chain in memory")
    plain, large = zip(*runs, strict=True)
    peak, work = max(run.peak for run in large), f"{chain}, {kind}, {side}²"
    for against, theirs, bound in (
        ("a tenth of the pixels", max(run.peak for run in small), 1.3),
        ("its plan", large[0].planned, 1),
    ):
        yield Row(f"{work}, peak memory", against, peak, theirs, within(bound), unit="bytes")
    ours, theirs = (statistics.median(run.seconds for run in each) for each in (large, plain))
    yield Row(work, bare, ours, theirs, within(1.5))


CASES = [
    Case("chains", "asf", partial(_chain, "four", "4×uint16", "asf(x)", "asf(x) + 1")),
    Case(
        "chains",
        "depth",
        partial(_chain, "dem", "float32", "fill_holes(dem)", "fill_holes(dem) - dem"),
    ),
]

if __name__ == "__main__":
    name, source, target = sys.argv[1:]
    scene, write = bm.read(source), bm.write
    start = time.perf_counter()
    plan = write(_WORK[name](scene), target).plan
    figures = time.perf_counter() - start, peak_memory(psutil.Process()), plan.memory
    print(json.dumps(figures), file=sys.stderr)
