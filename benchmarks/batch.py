"""Many small scenes in one job: against a command for each, a rerun, and the workers' memory."""

import json
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bandmorph as bm
from benchmarks.harness import Bench, Case, Row, agree, faster, within
from benchmarks.processes import bandmorph, compile_kernels

_SIDE = 256
_JOB = {"input": "scenes/*.tif", "output": "clean/{stem}.tif", "steps": ["asf"]}


def _prepare(bench: Bench, folder: Path, count: int) -> list[Path]:
    """Scenes that all differ, and the job file."""
    scene = bm.read(bench.file("rgb", _SIDE, "tiled")).compute()
    scenes = [folder / f"scenes/{number:03}.tif" for number in range(count)]
    for number, path in enumerate(scenes):
        bm.write(scene.roll(x=number), path, progress=False)
    (folder / "job.json").write_text(json.dumps(_JOB))
    compile_kernels(scene.values, "asf")
    return scenes


def _reported(folder: Path, status: str) -> list[dict[str, Any]]:
    scenes = json.loads((folder / "job.report.json").read_text())["scenes"]
    if any(scene["status"] != status for scene in scenes):
        raise RuntimeError(f"Not every scene of the job was {status}.")
    return scenes


def _memory(scenes: list[dict[str, Any]]) -> tuple[float, float]:
    """The median peak over the last fifth of a worker's scenes, and over the first fifth."""
    ends = []
    for worker in {scene["worker"] for scene in scenes}:
        own = sorted((s for s in scenes if s["worker"] == worker), key=lambda s: s["started"])
        peaks, fifth = [scene["peak_memory"] for scene in own], max(1, len(own) // 5)
        ends.append((statistics.median(peaks[-fifth:]), statistics.median(peaks[:fifth])))
    return max(ends, key=lambda end: end[0] / end[1])


def _small_scenes(bench: Bench) -> Iterator[Row]:
    count, timed = bench.size(100, quick=6), bench.size(8, quick=1)
    with bench.scratch() as folder:
        scenes, job = _prepare(bench, folder, count), folder / "job.json"
        first = bandmorph("run", job).seconds
        _reported(folder, "done")
        rerun = min(bandmorph("run", job).seconds for _ in range(bench.size(3, quick=1)))
        _reported(folder, "skipped")
        singles = []
        for scene in () if bench.ours_only else scenes[:timed]:
            single = folder / "single" / scene.name
            singles.append(bandmorph("asf", scene, "-o", single).seconds)
            agree(bm.read(folder / "clean" / scene.name).values, bm.read(single).values, scene.name)
        commands = count * statistics.median(singles) if singles else None
        against = f"{count} commands ({timed} timed)"
        yield Row(
            f"{count} scenes of {_SIDE}² in one job", against, first, commands, must=faster(5)
        )
        yield Row("Rerun with nothing to do", "first run", rerun, first, must=within(0.1))
        bandmorph("run", job, "--force", "--workers", 2)
        late, early = _memory(_reported(folder, "done"))
        name, against = "Worker memory, last fifth of the job", "first fifth"
        yield Row(name, against, late, early, must=within(1.05), unit="bytes")


CASES = [Case("batch", "100 scenes", _small_scenes)]
