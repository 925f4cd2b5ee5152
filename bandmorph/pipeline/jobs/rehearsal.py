"""Tries a job without reading a pixel: for a dry run, and for faults that operators alone see."""

import dataclasses
from collections.abc import Callable
from typing import Any

from bandmorph.errors import InputError
from bandmorph.io.output import Destination
from bandmorph.pipeline import steps
from bandmorph.pipeline.jobs import report, work
from bandmorph.pipeline.jobs.report import Outcome
from bandmorph.pipeline.jobs.tasks import Task
from bandmorph.pipeline.runners import Runner, Threads


def _fault(task: Task, number: int, image: Any) -> str | None:
    operator, arguments, _ = task.steps[number]
    given = {
        name: image if isinstance(value, str) and value in task.other_rasters else value
        for name, value in arguments.items()
    }
    try:
        steps.apply_step(image, operator, given, task.reading)
    except InputError as error:
        return str(error)
    return None


def check_steps(tasks: list[Task], where: Callable[[int], str]) -> None:
    """Raise for an argument that is wrong whatever the scene, such as a quantile of 2.

    It is so if a made-up scene and a real one meet the same refusal.
    """
    import dask.array as da
    import xarray as xr

    task = work.without_fitting(tasks[0])
    made_up = xr.DataArray(da.zeros((3, 8, 8), dtype="uint8"), dims=("band", "y", "x"))
    faults = {n: fault for n in range(len(task.steps)) if (fault := _fault(task, n, made_up))}
    if faults and (real := _first_scene(tasks)) is not None:
        found = [
            f"{where(n)}: {text}" for n, text in faults.items() if _fault(task, n, real) == text
        ]
        if found:
            raise InputError("\n".join(found))


def _first_scene(tasks: list[Task]) -> Any:
    for task in tasks:
        try:
            return task.reading.open(task.inputs())
        except Exception:  # its own run reports it
            continue
    return None


def rehearse(task: Task, pending: Outcome, runner: Runner | None) -> Outcome:
    """The pending scene with its size, or the failure that awaits it."""
    from bandmorph.pipeline.writing import Writer

    try:
        inputs = task.inputs()
        output = Destination(
            task.output, overwrite=task.need()[1], inputs=inputs, compress=task.compress
        )
        scene = task.reading.open(inputs)
        result = work.build(work.without_fitting(task), scene)
        writer = Writer(result, runner or Threads(), task.chunks)
        output.check(writer.template)
    except Exception as error:
        return work.outcome(task, report.FAILED, error=work.message_of(error))
    return dataclasses.replace(
        pending, pixels=scene.size // scene.shape[-3], tiles=writer.plan.tiles
    )
