"""Keeps a runner busy with scenes: small ones side by side, then large ones tile by tile."""

import concurrent.futures as futures
import dataclasses
import threading
from collections.abc import Callable, Sequence
from contextlib import closing

from bandmorph.jobs import attempts, report
from bandmorph.jobs.report import Outcome
from bandmorph.jobs.tasks import SceneTask
from bandmorph.pipeline.runtime.runners import Cluster, Runner

Record = Callable[[SceneTask, Outcome], None]

# The largest scene that one thread does alone: with enough scenes for all threads, and without.
_WHOLE_BYTES, _WHOLE_BYTES_OF_FEW = 64 << 20, 8 << 20
_MOST_LARGE_AT_ONCE = 8
_KILLS_WORKERS = (
    "Workers kept dying on this scene. It may be damaged; else raise memory_limit, or lower chunks."
)


def run(tasks: Sequence[SceneTask], runner: Runner, record: Record) -> None:
    """Call `record` for each scene as it ends. Only the loss of the cluster raises."""
    memory, sharers = runner.memory()
    if machine := runner.machine():  # the limits of its processes may promise more than it has
        memory = min(memory, machine.memory // machine.processes)
    plenty = len(tasks) >= 2 * runner.threads
    share = attempts.Share(_WHOLE_BYTES if plenty else _WHOLE_BYTES_OF_FEW, memory // sharers)
    large: list[SceneTask] = []

    def sort(task: SceneTask, outcome: Outcome) -> None:
        if outcome.status == report.PENDING:
            large.append(task)
        else:
            record(task, outcome)

    if not isinstance(runner, Cluster):
        for task, outcome in runner.run(attempts.run_whole, share, tasks, "scene"):
            sort(task, outcome)
        for task in large:
            record(task, attempts.run_tiled(runner, task))
        return
    for suspect in _whole_on_workers(tasks, runner, share, sort):
        if _whole_on_workers([suspect], runner, share, sort):
            record(suspect, attempts.outcome(suspect, report.FAILED, error=_KILLS_WORKERS))
    # While one scene waits for the last tile of a pass, or is assembled, another fills the gap.
    _tiled_on_workers(large, runner, min(2 + runner.threads // 16, _MOST_LARGE_AT_ONCE), record)


def _whole_on_workers(
    tasks: Sequence[SceneTask], cluster: Cluster, share: attempts.Share, record: Record
) -> list[SceneTask]:
    """Returns the scenes whose workers kept dying. Dask blames all that were queued there."""
    from distributed import KilledWorker

    suspects: list[SceneTask] = []
    with closing(cluster.attempt(attempts.run_whole, share, tasks, "scene")) as results:
        for task, result in results:
            if isinstance(result, KilledWorker):
                suspects.append(task)
            elif isinstance(result, BaseException):
                record(
                    task, attempts.outcome(task, report.FAILED, error=attempts.message_of(result))
                )
            else:
                record(task, result)
    return suspects


def _tiled_on_workers(
    tasks: Sequence[SceneTask], cluster: Cluster, at_once: int, record: Record
) -> None:
    from bandmorph.jobs.metering import Metered
    from bandmorph.pipeline.runtime.clusters.joining import cancel_tasks

    stop, users_own = threading.Event(), set(cluster.client.futures)

    def run_one(task: SceneTask) -> Outcome:
        cluster.check()
        outcome = attempts.run_tiled(metered := Metered(cluster, stop), task)
        if outcome.status != report.DONE:
            cluster.check()
            return outcome
        return dataclasses.replace(outcome, peak_memory=metered.peak)

    pool = futures.ThreadPoolExecutor(at_once, "bandmorph-scene")
    running = {pool.submit(run_one, task): task for task in tasks}
    try:
        for future in futures.as_completed(running):
            record(running[future], future.result())
    except BaseException:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        cancel_tasks(cluster.client, keep=users_own)
        raise
    finally:
        pool.shutdown()
