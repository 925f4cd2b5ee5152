"""Tries a job without reading a pixel: for a dry run, and for faults that operators alone see."""

import dataclasses
import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from bandmorph._extras import require
from bandmorph.errors import InputError, OutsideAoiError, held_warnings
from bandmorph.jobs import attempts, report, tables
from bandmorph.jobs.checking import Checker
from bandmorph.jobs.report import Outcome
from bandmorph.jobs.scene_run import SceneRun, Step
from bandmorph.jobs.tasks import SceneTask
from bandmorph.operators import limits
from bandmorph.pipeline.runtime.runners import Runner, Threads

_MOST_WITNESSES = 5
_MOST_TRIED = 256  # steps. Trying costs as much as planning, which finds any later fault.
# The parameters that name bands, columns, or a raster with bands of its own.
_NAMING = {"expression", "condition", "image", "markers", "mask"}


class _Fault(NamedTuple):
    step: int
    lines: tuple[str, ...]


@limits.one_request()
def _fault(task: SceneTask, run: SceneRun | None) -> _Fault | None:
    """The first step that refuses, and why. With no `run`, on a scene that is made up."""
    import dask.array as da
    import xarray as xr

    from bandmorph.api.region_writing import RegionWriter

    def stand_in(step: Step, path: str) -> object:
        return image

    made_up = xr.DataArray(da.zeros((3, 8, 8), dtype="uint8"), dims=("band", "y", "x"))
    image, open_raster = (run.scene, run.open_raster) if run else (made_up, stand_in)
    for number, step in enumerate(task.steps[:_MOST_TRIED]):
        try:
            if step.operator == tables.STEP:
                RegionWriter(image, runner=Threads(), **step.opened(open_raster))
            else:
                image = step.without_fitting.apply(image, open_raster)
        except InputError as error:
            return _Fault(number, error.args)
    return None


def _faults_of_scenes(tasks: list[SceneTask]) -> Iterator[_Fault | None]:
    for task in tasks:
        with suppress(Exception):  # a bad scene is no witness, and its own run reports it
            yield _fault(task, SceneRun(task.request(overwrite=True)))


def _common_fault(faults: Iterator[_Fault | None]) -> _Fault | None:
    """The fault that all have. The first that differs ends the search."""
    first = next(faults, None)
    return first if first and all(fault == first for fault in faults) else None


def _fault_of_arguments(tasks: list[SceneTask]) -> _Fault | None:
    """An argument that is wrong whatever the scene, such as a quantile of 2.

    It is so if a made-up scene and the first real ones all meet the same refusal.
    """
    fault = _fault(tasks[0], None)
    witnesses = itertools.islice(_faults_of_scenes(tasks), _MOST_WITNESSES)
    return fault if fault and _common_fault(witnesses) == fault else None


def _check_shared_aoi(tasks: list[SceneTask], checker: Checker) -> None:
    from bandmorph.io import aoi

    shared, *others = {task.reading.aoi for task in tasks}
    if shared and not others:
        try:
            aoi.load(shared)
        except InputError as error:
            raise checker.located(("aoi",), error) from None


def check_job(tasks: list[SceneTask], checker: Checker, *, is_proven: bool) -> None:
    """Raise once for what is wrong with the job, and would else fail scene after scene.

    A job `is_proven` if it has made other scenes' outputs. Then a name that fits no new scene is
    the fault of those scenes.
    """
    tables.require_packages(tasks[0].output)
    if tasks[0].preview:
        require("matplotlib", "plot", "A preview")
    _check_shared_aoi(tasks, checker)
    has_names = any(step.arguments.keys() & _NAMING for step in tasks[0].steps)
    with held_warnings():  # each scene gives its own when it runs
        fault = _common_fault(_faults_of_scenes(tasks)) if has_names and not is_proven else None
        fault = fault or _fault_of_arguments(tasks)
    if fault:
        raise checker.located(("steps", fault.step), InputError(*fault.lines))


def is_outside(task: SceneTask) -> bool:
    """Whether the area of interest misses the scene. Any other fault is for its run to report."""
    try:
        if task.reading.aoi:
            with held_warnings():
                task.reading.unmasked.open(task.inputs()[:1] if task.date_files else task.inputs())
    except Exception as error:
        return isinstance(error, OutsideAoiError)
    return False


def rehearse(task: SceneTask, pending: Outcome, runner: Runner | None) -> Outcome:
    """The pending scene with its size, or the failure that awaits it."""
    plain = dataclasses.replace(task, steps=tuple(step.without_fitting for step in task.steps))
    try:
        run = SceneRun(plain.request(overwrite=task.need()[1]))
        writer = run.plan(runner or Threads())
    except OutsideAoiError:
        return attempts.outside(task)
    except Exception as error:
        return attempts.outcome(task, report.FAILED, error=attempts.message_of(error))
    return dataclasses.replace(pending, pixels=run.pixels, tiles=writer.plan.tiles)
