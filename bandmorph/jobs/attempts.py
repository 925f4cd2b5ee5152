"""Does one scene: whole, inside one thread or worker task, or tile by tile on a runner."""

import dataclasses
import json
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from bandmorph._version import __version__
from bandmorph.errors import BandmorphError, InputError, OutputBusyError, RunError
from bandmorph.io.output import Destination
from bandmorph.io.storage import files, remote
from bandmorph.jobs import report, stamps, steps
from bandmorph.jobs.report import Outcome
from bandmorph.jobs.tasks import SceneTask, needs_fit
from bandmorph.operators.orders import as_order
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.runtime.runners import Runner, Threads

_drawing = threading.Lock()  # Matplotlib is not made for threads


class Share(NamedTuple):
    """What one thread may take on by itself."""

    scene_bytes: int
    memory: int
    version: str = __version__


class _TooLargeError(Exception):
    pass


def outcome(task: SceneTask, status: str, **facts: Any) -> Outcome:
    return Outcome(files.shown(task.source), task.output, status, **facts)


def message_of(error: BaseException) -> str:
    is_ours = isinstance(error, BandmorphError)
    return remote.redact(error if is_ours else f"{type(error).__name__}: {error}")


def build(task: SceneTask, scene: Any) -> Any:
    """The lazy result of all steps. The first that uses the job's order fits it for the rest."""
    image, fitted = scene, None
    for step in task.steps:
        shared = step.shares_order and needs_fit(step)
        arguments = step.arguments | ({"order": fitted} if shared and fitted else {})
        image = steps.apply_step(image, step.operator, arguments, task.reading)
        if shared and not fitted:
            fitted = as_order(provenance.record_of(image.attrs)["steps"][-1]["order"])
    return image


def pixel_count(scene: Any) -> int:
    return sum(part.size // part.shape[-3] for part in _dates(scene))


def _dates(scene: Any) -> list[Any]:
    return scene if isinstance(scene, list) else [scene]


def without_fitting(task: SceneTask) -> SceneTask:
    """A stand-in that reads no pixel."""
    plain = [
        step._replace(arguments={k: v for k, v in step.arguments.items() if k != "order"})
        if needs_fit(step)
        else step
        for step in task.steps
    ]
    return dataclasses.replace(task, steps=tuple(plain))


def _stamped(task: SceneTask, inputs: list[str], result: Any) -> Any:
    from bandmorph.io.sources.base import sources_in

    arrays = (result.variable, *(coordinate.variable for coordinate in result.coords.values()))
    watched = (path for a in arrays for source in sources_in(a.data) for path in source.watched)
    stamp = stamps.make(task.output, task.source, task.settings_with(inputs), watched)
    record = provenance.record_of(result.attrs) | {stamps.KEY: stamp}
    return result.assign_attrs({provenance.ATTRIBUTE: json.dumps(record)})


def preview_of(task: SceneTask, inputs: list[str], scene: Any) -> Any:
    if task.preview is None:
        return None
    from bandmorph.plot.preview import Preview

    rule = task.steps[0].arguments.get("invalid", "any")
    given = {"preview": task.preview, "output": task.output, "overwrite": True, "invalid": rule}
    return Preview(Namespace(inputs=inputs, **given), _dates(scene)[0])


def _write(task: SceneTask, replace: bool, runner: Runner, share: Share | None) -> dict[str, Any]:
    from bandmorph.api.writing import Writer

    inputs = task.inputs()
    Destination(task.output, overwrite=replace, inputs=inputs, compress=task.compress)
    scene = task.open(inputs)
    if share and sum(part.nbytes for part in _dates(scene)) > share.scene_bytes:
        raise _TooLargeError
    result = _stamped(task, inputs, build(task, scene))
    try:
        writer = Writer(result, runner, task.chunks)
    except InputError as error:  # it may fit where threads do not share the memory
        raise (_TooLargeError() if share else error) from None
    preview = preview_of(task, inputs, scene)
    summary = writer.write(
        task.output,
        overwrite=replace,
        compress=task.compress,
        scratch=task.scratch,
        progress=None if isinstance(runner, Threads) and not share else False,
        protect=inputs,
    )
    if preview:
        with _drawing:
            preview.draw()
    return {
        "pixels": pixel_count(scene),
        "tiles": summary.plan.tiles,
        "resumed_tiles": summary.resumed_tiles,
        "convergence": list(summary.convergence),
    }


def _attempt(task: SceneTask, write: Callable[[bool], dict[str, Any]]) -> Outcome:
    from bandmorph.jobs.metering import Peak

    start, facts = time.perf_counter(), {"started": report.now(), "worker": _worker()}
    try:
        reason, replace = task.need()  # again: another run may have done it since
        if reason is None:
            return outcome(task, report.SKIPPED)
        with Peak() as peak:
            done = write(replace)
    except _TooLargeError:
        return outcome(task, report.PENDING)
    except OutputBusyError as error:
        return outcome(task, report.BUSY, reason=message_of(error))
    except Exception as error:
        with suppress(Exception):
            if isinstance(error, InputError) and task.need()[0] is None:  # another run was first
                return outcome(task, report.SKIPPED)
        seconds = round(time.perf_counter() - start, 3)
        return outcome(task, report.FAILED, error=message_of(error), seconds=seconds, **facts)
    seconds = time.perf_counter() - start
    done |= {"pixels_per_second": round(done["pixels"] / seconds), "peak_memory": peak.bytes}
    return outcome(task, report.DONE, reason=reason, seconds=round(seconds, 3), **facts, **done)


def _worker() -> str | None:
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker().address
    return None


def run_whole(share: Share, task: SceneTask) -> Outcome:
    """Do a scene on this thread. One that is too large for that stays pending."""

    def write(replace: bool) -> dict[str, Any]:
        if share.version != __version__:  # it joined after the workers were checked
            raise RunError(f"Worker {_worker()} has bandmorph {__version__}, not {share.version}.")
        return _write(task, replace, Threads(1, share.memory), share)

    return _attempt(task, write)


def run_tiled(runner: Runner, task: SceneTask) -> Outcome:
    return _attempt(task, lambda replace: _write(task, replace, runner, None))
