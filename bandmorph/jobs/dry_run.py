"""Tries a job without reading a pixel: for a dry run, and for faults that operators alone see."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress

from bandmorph.errors import InputError
from bandmorph.jobs import attempts, report
from bandmorph.jobs.report import Outcome
from bandmorph.jobs.scene_run import SceneRun
from bandmorph.jobs.tasks import SceneTask
from bandmorph.operators import limits
from bandmorph.pipeline.runtime.runners import Runner, Threads

_MOST_WITNESSES = 5
_MOST_TRIED = 256  # steps. Trying costs as much as planning, which finds any later fault.


@limits.one_request()
def _fault(task: SceneTask, image: object) -> tuple[int, str] | None:
    """The first step that refuses, and why. The image stands in for any second raster."""
    for number, step in enumerate(task.steps[:_MOST_TRIED]):
        try:
            image = step.without_fitting.apply(image, lambda _, stand_in=image: stand_in)  # type: ignore[misc]
        except InputError as error:
            return number, str(error)
    return None


def _faults_of_scenes(tasks: list[SceneTask]) -> Iterator[tuple[int, str] | None]:
    for task in tasks:
        with suppress(Exception):  # a bad scene is no witness, and its own run reports it
            yield _fault(task, SceneRun(task.request(overwrite=True)).scene)


def check_steps(tasks: list[SceneTask], where: Callable[[int], str]) -> None:
    """Raise for an argument that is wrong whatever the scene, such as a quantile of 2.

    It is so if a made-up scene and the first real ones all meet the same refusal.
    """
    import dask.array as da
    import xarray as xr

    made_up = xr.DataArray(da.zeros((3, 8, 8), dtype="uint8"), dims=("band", "y", "x"))
    fault = _fault(tasks[0], made_up)
    if fault and set(itertools.islice(_faults_of_scenes(tasks), _MOST_WITNESSES)) == {fault}:
        raise InputError(f"{where(fault[0])}: {fault[1]}")


def rehearse(task: SceneTask, pending: Outcome, runner: Runner | None) -> Outcome:
    """The pending scene with its size, or the failure that awaits it."""
    plain = dataclasses.replace(task, steps=tuple(step.without_fitting for step in task.steps))
    try:
        run = SceneRun(plain.request(overwrite=task.need()[1]))
        writer = run.plan(runner or Threads())
    except Exception as error:
        return attempts.outcome(task, report.FAILED, error=attempts.message_of(error))
    return dataclasses.replace(pending, pixels=run.pixels, tiles=writer.plan.tiles)
