"""What a tile costs the client and the scheduler, each in a process of its own.

Their work does not depend on a tile's size, so tiny tiles stand for those of a vast scene.
"""

import contextlib
import json
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from distributed import Client

import bandmorph as bm
from benchmarks import rasters
from benchmarks.harness import Bench, Row, agree, under
from benchmarks.processes import bandmorph, compile_kernels

_TILE, _WORKERS = 16, 2
_LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def _start(stack: contextlib.ExitStack, *words: object) -> psutil.Process:
    command = [sys.executable, "-m", "dask", *map(str, words), *_LOCAL]
    process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    stack.callback(process.kill)
    return psutil.Process(process.pid)


def _cluster(stack: contextlib.ExitStack, file: Path) -> tuple[str, psutil.Process]:
    scheduler = _start(stack, "scheduler", "--port", 0, "--scheduler-file", file)
    for _ in range(_WORKERS):
        _start(stack, "worker", "--scheduler-file", file, "--nthreads", 1, "--no-nanny")
    with Client(scheduler_file=file, timeout=60) as client:
        client.wait_for_workers(_WORKERS, timeout=60)
    return json.loads(file.read_text())["address"], scheduler


def _batches(address: str) -> int:
    with Client(address) as client:
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def costs(bench: Bench) -> Iterator[Row]:
    """Processor time, less that of a job of four tiles, which is start-up."""
    side = _TILE * bench.size(224, quick=16)
    compile_kernels(bench.original("rgb"), "asf")
    with bench.scratch() as folder, contextlib.ExitStack() as stack:
        address, scheduler = _cluster(stack, folder / "scheduler.json")

        def clocks() -> list[float]:
            ended = resource.getrusage(resource.RUSAGE_CHILDREN)
            return [ended.ru_utime + ended.ru_stime, sum(scheduler.cpu_times()[:2])]

        def spent(side: int) -> list[float]:
            source, options = bench.file("rgb", side, "zarr"), ("--chunks", _TILE, "--overwrite")
            before = clocks()
            bandmorph("asf", source, "-o", folder / "out.zarr", "--scheduler", address, *options)
            time.sleep(1)  # for the scheduler to forget the client
            return [after - each for after, each in zip(clocks(), before, strict=True)]

        _, start_up, earlier = spent(2 * _TILE), spent(2 * _TILE), _batches(address)
        whole, batches = spent(side), _batches(address) - earlier
        expected = bm.asf(rasters.mirrored(bench.original("rgb"), range(side), range(side)))
        agree(bm.read(folder / "out.zarr"), expected, "the scene filtered in memory")
    tiles = (side // _TILE) ** 2
    work = f"asf in {tiles:,} tiles, {_WORKERS} workers"
    for who, total, fixed in zip(("client", "scheduler"), whole, start_up, strict=True):
        each = (total - fixed) / tiles
        yield Row(f"{work}, processor time of the {who} for a tile", "", each, goal=under(0.005))
    yield Row(f"{work}, Dask tasks for a tile", "", batches / tiles, unit="count")
