"""Peak memory against the plan: every operator, order and layout, at two sizes.

Exits with 1 if any run passes its plan.
"""

import argparse
import itertools
import json
import math
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil

from bandmorph.pipeline.arrays.calls import deferred
from bandmorph.pipeline.runtime.process_tuning import tune_process
from benchmarks import rasters
from benchmarks.layouts import LAYOUTS
from benchmarks.processes import peak_memory, watch
from benchmarks.workloads import OPERATOR_NAMES, ORDER_NAMES, writer_for


class Job(NamedTuple):
    """`side` is that of the larger scene."""

    group: str
    name: str
    operator: str
    arguments: dict[str, Any]
    raster: str = "four"
    layout: str = "tiles"
    side: int = 3240
    output: str = "out.tif"
    threads: int = 1


def _jobs() -> Iterator[Job]:
    for name in OPERATOR_NAMES:
        yield Job(
            "Operators", name, name, {}, output="out.gpkg" if name == "regions" else "out.tif"
        )
    for order in ORDER_NAMES:
        operator, arguments = "median" if order == "graph" else "opening", {"order": order}
        yield Job("Orders", order.partition(":")[0], operator, arguments, "six", output="out.zarr")
    for layout in LAYOUTS:
        yield Job("Layouts", layout, "median", {}, layout=layout, side=4600, output="out.zarr")
    for name, operator, arguments, raster, side in (
        ("asf, 200 bands", "asf", {}, "cube", 1024),
        ("opening, 200 bands, auto", "opening", {"order": "auto"}, "cube", 1024),
        ("asf, 13 bands, marginal", "asf", {"order": "marginal"}, "thirteen", 2300),
        ("asf by rounds", "asf", {"convergence": "rounds"}, "four", 3240),
        ("area opening of 10⁴", "area_opening", {"area": 10**4}, "four", 4600),
        ("area opening of 10⁷", "area_opening", {"area": 10**7}, "four", 4600),
        ("median of 101²", "median", {"footprint": 101}, "four", 2300),
        ("vector median of 101²", "vector_median", {"footprint": 101}, "four", 200),
        ("vector median of disk 20", "vector_median", {"footprint": "disk:20"}, "four", 200),
        ("differential profile", "profile", {"kind": "differential"}, "four", 2300),
    ):
        yield Job("Hard cases", name, operator, arguments, raster, side=side)


def _stored(job: Job, side: int, scenes: Path, folder: Path) -> Path:
    """Mirrored up to size. Noise in the last two bits keeps the reflections from repeating."""
    layout, name = LAYOUTS[job.layout], "thirteen" if job.raster == "six" else job.raster
    path = folder / (re.sub(r"\W+", "-", f"{job.raster} {side} {job.layout}") + layout.suffix)
    if not path.exists():
        original = rasters.load(name, scenes / rasters.RASTERS[name].file)
        pixels = rasters.mirror(original[: 6 if job.raster == "six" else None], side)
        layout.write(path, pixels ^ np.random.default_rng(0).integers(0, 4, pixels.shape, np.uint8))
    return path


def _run(job: Job, source: str, folder: str) -> None:
    """In a process of its own, which is set up as the command's is."""
    tune_process()
    with dask.config.set(num_workers=job.threads):
        with deferred():
            reading = dict(LAYOUTS[job.layout].reading)
            writer = writer_for(job.operator, source, reading, **job.arguments)
        plan = writer.write(Path(folder, job.output), overwrite=True).plan
    print(json.dumps([peak_memory(psutil.Process()), plan.memory]), file=sys.stderr)


def _measure(job: Job, scenes: Path, folder: Path) -> list[tuple[int, int]]:
    """The peak and the plan, at one and at ten times the pixels."""
    sources = (_stored(job, n, scenes, folder) for n in (round(job.side / math.sqrt(10)), job.side))
    command = [sys.executable, "-m", "benchmarks.memory", "--one", json.dumps(job)]
    runs = [watch([*command, source, folder]).stderr for source in sources]
    return [tuple(json.loads(run.splitlines()[-1])) for run in runs]


def _line(*cells: object, figures: list[tuple[int, int]]) -> str:
    shares = (f"{peak >> 20:,} of {plan >> 20:,} ({peak / plan:.0%})" for peak, plan in figures)
    return f"| {' | '.join(map(str, [*cells, *shares]))} |"


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.memory", description=__doc__)
    parser.add_argument("scenes", type=Path, help="the folder of rasters, as for the benchmark")
    parser.add_argument("--only", default="", metavar="PATTERN", help="of group/name")
    # On four, tiles and not libraries make up most of a plan. On one, no idle thread hides a peak.
    parser.add_argument("--threads", type=int, default=4, help="default: %(default)s")
    options, measured = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        for job in (each._replace(threads=options.threads) for each in _jobs()):
            if re.search(options.only, f"{job.group}/{job.name}"):
                measured.append((job, _measure(job, options.scenes, Path(folder))))
                print(_line(job.group, job.name, figures=measured[-1][1]), flush=True)

    def share(entry: tuple[Job, list[tuple[int, int]]]) -> float:
        return max(peak / plan for peak, plan in entry[1])

    print("\nThe closest to its plan in each group:")
    for group, entries in itertools.groupby(measured, lambda entry: entry[0].group):
        job, figures = max(every := list(entries), key=share)
        print(_line(f"{group} ({len(every)})", job.name, figures=figures))
    over = [entry[0].name for entry in measured if share(entry) > 1]
    print(f"Over their plan: {', '.join(over) or 'none'}.")
    return 1 if over else 0


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        _run(Job(*json.loads(sys.argv[2])), *sys.argv[3:])
    else:
        sys.exit(main())
