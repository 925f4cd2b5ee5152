"""Does one scene: whole, inside one thread or worker task, or tile by tile on a runner."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from bandmorph._version import __version__
from bandmorph.errors import (
    BandmorphError,
    InputError,
    OutputBusyError,
    OutsideAoiError,
    RunError,
    held_warnings,
)
from bandmorph.io.storage import files, remote
from bandmorph.jobs import report, stamps
from bandmorph.jobs.report import Outcome
from bandmorph.jobs.scene_run import SceneRun
from bandmorph.jobs.tasks import SceneTask
from bandmorph.pipeline.arrays import provenance
from bandmorph.pipeline.runtime.runners import Runner, Threads, current_worker


class Share(NamedTuple):
    """What one thread may take on by itself."""

    scene_bytes: int
    memory: int
    version: str = __version__


class _TooLargeError(Exception):
    pass


def outcome(task: SceneTask, status: str, **facts: Any) -> Outcome:
    return Outcome(files.shown(task.source), task.output, status, **facts)


def outside(task: SceneTask) -> Outcome:
    """A scene that the area of interest misses has nothing to give, which is no failure."""
    old = f"{task.output} is from an earlier run, and is left as it is."
    warnings = [old] if stamps.read(task.output) else None
    return outcome(task, report.SKIPPED, reason="outside the area of interest", warnings=warnings)


def message_of(error: BaseException) -> str:
    is_ours = isinstance(error, BandmorphError)
    return remote.redact(error if is_ours else f"{type(error).__name__}: {error}")


def _stamp(task: SceneTask, run: SceneRun, inputs: Sequence[str]) -> None:
    from bandmorph.pipeline.graphs import sources_in

    watched = (
        path for each in run.arrays for source in sources_in(each) for path in source.watched
    )
    stamp = stamps.make(task.output, task.source, task.settings_with(inputs), watched)
    record = provenance.record_of(run.result.attrs) | {stamps.KEY: stamp}
    run.result.attrs[provenance.ATTRIBUTE] = json.dumps(record)


def _write(task: SceneTask, replace: bool, runner: Runner, share: Share | None) -> dict[str, Any]:
    run = SceneRun(request := task.request(replace))
    if share and sum(date.nbytes for date in run.dates) > share.scene_bytes:
        raise _TooLargeError
    _stamp(task, run, request.inputs)
    try:
        writer = run.plan(runner)
    except InputError as error:  # it may fit where threads do not share the memory
        raise (_TooLargeError() if share else error) from None
    summary = run.write(writer, progress=False if runner.cluster or share else None)
    return {
        "pixels": run.pixels,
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
        with Peak() as peak, held_warnings() as doubts:
            done = write(replace)
    except _TooLargeError:
        return outcome(task, report.PENDING)
    except OutsideAoiError:
        return outside(task)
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
    done["warnings"] = list(map(remote.redact, doubts)) or None
    return outcome(task, report.DONE, reason=reason, seconds=round(seconds, 3), **facts, **done)


def _worker() -> str | None:
    worker = current_worker()
    return worker.address if worker else None


def run_whole(share: Share, task: SceneTask) -> Outcome:
    """Do a scene on this thread. One that is too large for that stays pending."""

    def write(replace: bool) -> dict[str, Any]:
        if share.version != __version__:  # it joined after the workers were checked
            raise RunError(f"Worker {_worker()} has bandmorph {__version__}, not {share.version}.")
        return _write(task, replace, Threads(1, share.memory), share)

    return _attempt(task, write)


def run_tiled(runner: Runner, task: SceneTask) -> Outcome:
    return _attempt(task, lambda replace: _write(task, replace, runner, None))
