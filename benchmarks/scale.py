"""Scenes in many tiles: the cost of seams, memory, workers and planning."""

import shutil
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

import bandmorph as bm
from benchmarks import many_tiles, rasters
from benchmarks.commands import script
from benchmarks.hard_inputs import serpentine
from benchmarks.harness import (
    Bench,
    Case,
    Row,
    agree,
    copy_seconds,
    faster,
    race,
    timed,
    under,
    within,
)
from benchmarks.processes import Run, bandmorph, compile_kernels

_LIMIT = 2 << 30
_ASF_PASSES = 5
_MERGING = ("segment", "simplify")
_TENTH = "a tenth of the pixels"
# A virtual machine hands freed pages back to its host within seconds. Until then they are ten
# times as cheap to use, so without a rest each job's time would depend on the job before.
_REST_SECONDS = 10


def _side(bench: Bench) -> int:
    return bench.size(10980, quick=1024)


def _check_filtered(original: np.ndarray, operator: str, written: Any) -> None:
    """Filtering commutes with mirroring, so away from the far edges the output must be the mirrored
    result of the original raster, filtered whole in memory."""
    side, period = written.shape[-1], max(original.shape[1:])
    end = (side // period - 1) * period
    if end <= 0:
        original, end = rasters.mirrored(original, range(side), range(side)), side
    expected = getattr(bm, operator)(original)
    for start in {0, max(0, end - 1100)}:
        span = range(start, min(start + 1100, end))
        window = written[:, span.start : span.stop, span.start : span.stop]
        agree(window, rasters.mirrored(expected, span, span), "the scene filtered in memory")


def _check_merged(original: np.ndarray, operator: str, written: Any) -> None:
    """Merging does not, so this takes the whole scene in memory."""
    span = range(written.shape[-1])
    expected = getattr(bm, operator)(rasters.mirrored(original, span, span))
    for top in span[::1024]:
        agree(written[:, top : top + 1024], expected[:, top : top + 1024], "the scene in memory")


def _filter(bench: Bench, operator: str, source: Path, target: Path, *options: Any) -> Run:
    """Run a command, check its output and delete it."""
    run = bandmorph(operator, source, "-o", target, *options)
    check = _check_merged if operator in _MERGING else _check_filtered
    check(bench.original("thirteen"), operator, bm.read(target))
    shutil.rmtree(target) if target.is_dir() else target.unlink()
    return run


def _on_cluster(
    bench: Bench, side: int, workers: int, *options: Any, cog: bool = False, operator: str = "asf"
) -> Run:
    source = bench.file("thirteen", side, "tiled" if cog else "zarr")
    time.sleep(bench.size(_REST_SECONDS, quick=0))
    with bench.scratch() as folder:
        cluster = "--workers", workers, "--memory-limit", "2GiB"
        run = _filter(bench, operator, source, folder / f"out{source.suffix}", *cluster, *options)
    if run.workers != workers:
        raise RuntimeError(f"{run.workers} worker processes ran, not {workers}: one was restarted.")
    return run


def _bounded(side: int, route: str, run: Run) -> Iterator[Row]:
    work = f"asf, 13×uint16, {side}², {route}, 2 workers"
    yield Row(f"{work}, no restart", "", run.seconds)
    yield Row(f"{work}, peak memory of one", "", run.peak, must=under(_LIMIT), unit="bytes")


def _memory_growth(side: int, route: str, whole: list[Run], tenth: list[Run]) -> Row:
    peaks = (max(run.peak for run in runs) for runs in (whole, tenth))
    work = f"asf, 13×uint16, {side}², {route}, 2 workers, peak memory"
    return Row(work, _TENTH, *peaks, within(1.3), unit="bytes")


def _zarr_on_cluster(bench: Bench) -> Iterator[Row]:
    """Start-up would flatter the first ratio and dilute the second, so it is taken off both.

    Medians count, since a best run needs luck on one core, or on two at once.
    """
    side, route = _side(bench), "Zarr to Zarr"

    def turns(side: int, chunks: int, *clusters: int) -> list[list[Run]]:
        sequence = clusters * bench.size(3, quick=1)
        runs = [_on_cluster(bench, side, workers, "--chunks", chunks) for workers in sequence]
        return [[run for run in runs if run.workers == workers] for workers in clusters]

    def net(runs: list[Run]) -> float:
        seconds = statistics.median(run.seconds for run in runs) - start_up[runs[0].workers]
        if seconds <= 0:
            raise RuntimeError("A job took no longer than starting up: the machine is not idle.")
        return seconds

    compile_kernels(bench.original("thirteen"), "asf")
    start_up = {1: 0.0, 2: 0.0}  # in a quick run there is little else
    for runs in () if bench.quick else turns(128, 64, 1, 2):
        start_up[runs[0].workers] = statistics.median(run.seconds for run in runs)
    chunks = bench.size(1024, quick=256)
    (tenth,), (one, two) = turns(round(side / 10**0.5), chunks, 2), turns(side, chunks, 1, 2)
    yield from _bounded(side, route, sorted(two)[len(two) // 2])
    yield _memory_growth(side, route, two, tenth)
    work = f"asf, 13×uint16, {side}², {route}, 2 workers, less start-up"
    yield Row(work, _TENTH, net(two), net(tenth), within(11))
    yield Row(work, "1 worker", net(two), net(one), faster(1.7))


def _cog_on_cluster(bench: Bench) -> Iterator[Row]:
    side, route, chunks = _side(bench), "GeoTIFF to COG", bench.size(1024, quick=256)
    tenth, whole = (
        _on_cluster(bench, length, 2, "--chunks", chunks, cog=True)
        for length in (round(side / 10**0.5), side)
    )
    yield from _bounded(side, route, whole)
    yield _memory_growth(side, route, [whole], [tenth])


def _segments_on_cluster(bench: Bench) -> Iterator[Row]:
    """Times include start-up, and fitting the scale."""
    side, chunks = _side(bench), bench.size(1024, quick=256)
    compile_kernels(bench.original("thirteen"), "asf,segment,simplify")
    asf = _on_cluster(bench, side, 2, "--chunks", chunks)
    for operator in _MERGING:
        tenth, whole = (
            _on_cluster(bench, length, 2, "--chunks", chunks, operator=operator)
            for length in (round(side / 10**0.5), side)
        )
        work = f"{operator}, 13×uint16, {side}², Zarr to Zarr, 2 workers"
        yield Row(work, "asf", whole.seconds, asf.seconds, goal=within(3))
        yield Row(f"{work}, peak memory of one", "", whole.peak, must=under(_LIMIT), unit="bytes")
        yield Row(f"{work}, peak memory", _TENTH, whole.peak, tenth.peak, within(1.3), unit="bytes")


def _against_copy(bench: Bench) -> Iterator[Row]:
    side = _side(bench)
    source, sample = bench.file("thirteen", side, "zarr"), bench.pixels("thirteen")
    copy = copy_seconds(sample) * (side / bench.side) ** 2
    with bench.scratch() as folder:
        target, plain = folder / "out.zarr", []
        for _ in range(2):  # the first also brings the input into the page cache
            plain.append(script("copy", source, target).seconds)
            shutil.rmtree(target)
        for operator, goal in (("opening", within(1.5)), ("asf", within(4))):
            compile_kernels(sample, operator)
            seconds = _filter(bench, operator, source, target).seconds
            work = f"{operator}, 13×uint16, {side}², Zarr to Zarr, threads"
            yield Row(work, "a plain Dask copy", seconds, min(plain), goal=goal, copy=copy)


def _seams(real: bool, bench: Bench) -> Iterator[Row]:
    """On real imagery, seams take a third of the time. A tile floods about 3.5% of its pixels, at
    some 150 ns each, and three quarters of those do rise, so there is little to skip. Copying halos
    and joining the result take another tenth."""
    side = bench.size(8192, quick=512)
    pixels = bench.pixels("rgb", side) if real else serpentine(side)

    def run(image: da.Array) -> np.ndarray:
        return bm.opening_by_reconstruction(image, 15).compute()

    images = [da.from_array(pixels, (3, n, n), name=False) for n in (side // 8, side)]
    # Five runs each: faulting in fresh memory can make the one tile five times as slow.
    tiled, whole = race([partial(run, image) for image in images], slow=np.inf)
    agree(tiled.result, whole.result, "the result in one tile")
    work = f"Opening by reconstruction 15, {side}², 64 tiles, {'real' if real else 'serpentine'}"
    must, goal = (within(1.6), within(1.3)) if real else (within(5), None)
    yield Row(work, "one tile", tiled.seconds, whole.seconds, must, goal, copy_seconds(pixels))


def _small_chunks(bench: Bench) -> Iterator[Row]:
    """One band, in which a path winds through every chunk many times, from a seed at its start.

    Dask's own work on so many small chunks takes three times as long as the single tile.
    """
    mask = serpentine(bench.side)[0]
    seed = np.zeros_like(mask)
    seed[0, 0] = mask[0, 0]

    def run(chunk: int) -> np.ndarray:
        lazy = (da.from_array(image, chunk, name=False) for image in (seed, mask))
        return bm.reconstruction(*lazy).compute()

    tiled, whole = race([partial(run, chunk) for chunk in (bench.side // 8, bench.side)])
    agree(tiled.result, mask, "the whole path")
    agree(whole.result, mask, "the whole path")
    work = f"Reconstruction, uint8 serpentine, {bench.side}², chunks of {bench.side // 8}"
    yield Row(
        work, "one tile", tiled.seconds, whole.seconds, within(5), within(2), copy_seconds(mask)
    )


def _planning(bench: Bench) -> Iterator[Row]:
    def tasks_per_tile_and_pass(path: Path) -> float:
        result = bm.asf(bm.read(path)).data
        return len(dict(result.__dask_graph__())) / result.npartitions / _ASF_PASSES

    side = bench.size(100_000, quick=20_000)
    with bench.scratch() as folder:
        paths = {n: folder / f"{n}.zarr" for n in (side // 5, side)}
        for length, path in paths.items():
            rasters.empty_zarr(path, 13, length, np.dtype("uint16"))
        small, large = (timed(partial(tasks_per_tile_and_pass, path)) for path in paths.values())
    work = f"Planning asf, 13×uint16, {side}²"
    yield Row(f"{work}, with all its tasks", "", large.seconds, must=under(10))
    work, counts = f"{work}, tasks per tile and pass", (large.result, small.result)
    yield Row(work, f"the same of {side // 5}²", *counts, within(1.1), unit="count")


CASES = [
    Case("scale", "seams real", partial(_seams, True)),
    Case("scale", "seams serpentine", partial(_seams, False)),
    Case("scale", "seams small chunks", _small_chunks),
    Case("scale", "planning", _planning),
    Case("scale", "many tiles", many_tiles.costs),
    Case("scale", "copy", _against_copy),
    Case("scale", "cluster zarr", _zarr_on_cluster),
    Case("scale", "cluster cog", _cog_on_cluster),
    Case("scale", "cluster segments", _segments_on_cluster),
]
