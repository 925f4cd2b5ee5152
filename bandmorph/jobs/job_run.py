"""One run of a job: find what is to be done, do it on one cluster, and keep the report."""

import contextlib
import dataclasses
import itertools
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from bandmorph.errors import RunError, warn_of
from bandmorph.io.output import claims, locks, paths
from bandmorph.io.storage import files, remote
from bandmorph.io.storage.folders import as_bad_place
from bandmorph.jobs import attempts, dispatch, dry_run, logs, matching, report, templates
from bandmorph.jobs.checking import Checker
from bandmorph.jobs.report import Outcome, Report
from bandmorph.jobs.tasks import SceneTask, TaskMaker
from bandmorph.pipeline.runtime import forking, stalls
from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
from bandmorph.pipeline.runtime.clusters.preflight import Needs
from bandmorph.pipeline.runtime.runners import Runner, current_runner

_SAVE_SECONDS = 30  # so that a run that is killed leaves a recent report
_BUSY_SECONDS = 1.0
_REQUESTS_AT_ONCE = 16
_Result = TypeVar("_Result")


def _each(action: Callable[[SceneTask], _Result], tasks: list[SceneTask]) -> list[_Result]:
    if any(remote.is_remote(path) for task in tasks for path in (task.source, task.output)):
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(action, tasks))
    return list(map(action, tasks))


def _first_look(task: SceneTask) -> Outcome:
    try:
        reason, _ = task.need()
    except Exception as error:
        return attempts.outcome(task, report.FAILED, error=attempts.message_of(error))
    return attempts.outcome(task, report.PENDING if reason else report.SKIPPED, reason=reason)


def _line(outcome: Outcome) -> str:
    if outcome.status == report.DONE:
        speed = f"{outcome.seconds:.2f} s, {(outcome.pixels_per_second or 0) / 1e6:.3g} Mpixel/s"
        return f"done {outcome.input} -> {outcome.output} ({speed})"
    return f"{outcome.status} {outcome.input}: {outcome.error or outcome.reason or 'up to date'}"


class JobRun:
    """Making one finds the scenes, and refuses a job whose outputs would clash."""

    def __init__(
        self, job: Mapping[str, Any], file: Path | None, checker: Checker, force: bool
    ) -> None:
        self._start, self._started = time.perf_counter(), report.now()
        self._file, self._checker, folder = file and files.locate(file), checker, checker.folder
        self._report_path = None
        if "report" in job:
            name = templates.fill(job["report"], {"time": f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"})
            self._report_path = paths.resolved(templates.anchored(name, folder))
        elif file:
            self._report_path = paths.resolved(str(folder / f"{file.stem}.report.json"))
        found = matching.find(
            job, folder, [path for path in (self._file, self._report_path) if path]
        )
        maker = TaskMaker(job, folder, force)
        self._tasks = [maker.of(match, output) for match, output in found.items()]
        needs = self._needs(self._tasks)
        matching.refuse_inputs(map(paths.resolved, needs.outputs), needs.inputs)
        self._outcomes: dict[str, Outcome] = {}

    @staticmethod
    def _needs(tasks: list[SceneTask]) -> Needs:
        inputs = [path for task in tasks for path in (task.source, *task.other_inputs)]
        outputs = [path for task in tasks for path in (task.output, task.preview) if path]
        return Needs(inputs, outputs, tasks[0].scratch)

    def _having(self, status: str) -> list[SceneTask]:
        return [task for task in self._tasks if self._outcomes[task.output].status == status]

    def _survey(self, workers: int | None = None) -> None:
        self._outcomes = {outcome.output: outcome for outcome in _each(_first_look, self._tasks)}
        if pending := self._having(report.PENDING):
            if workers:
                forking.prepare()
            dry_run.check_job(pending, self._checker, is_proven=bool(self._having(report.SKIPPED)))
            # Such scenes stay without an output, and should not start a cluster every night.
            for task in itertools.takewhile(dry_run.is_outside, pending):
                self._outcomes[task.output] = attempts.outside(task)

    def _report(self, status: str, error: str | None = None) -> Report:
        entries = tuple(dict(vars(outcome)) for outcome in self._outcomes.values())
        seconds = round(time.perf_counter() - self._start, 3)
        return Report(entries, self._file or None, self._started, seconds, status, error)

    def dry_run(self, cluster: ClusterOptions) -> Report:
        self._survey()
        for task in self._having(report.PENDING):
            pending = self._outcomes[task.output]
            self._outcomes[task.output] = dry_run.rehearse(task, pending, cluster.estimate())
        return self._report("finished")

    def run(self, cluster: ClusterOptions) -> Report:
        if not cluster.allocation:
            self._survey(cluster.workers)
            return self._run(lambda tasks: self._started_cluster(cluster, tasks))
        # Every task of the allocation comes here, and only the client goes on.
        with cluster.start(self._needs(self._tasks)) as runner:
            self._survey()
            return self._run(lambda _: contextlib.nullcontext(runner))

    @contextlib.contextmanager
    def _started_cluster(self, cluster: ClusterOptions, tasks: list[SceneTask]) -> Iterator[Runner]:
        if cluster == ClusterOptions():
            yield current_runner()
            return
        with cluster.start(self._needs(tasks)) as runner:
            yield runner

    def _run(
        self, start: Callable[[list[SceneTask]], contextlib.AbstractContextManager[Runner]]
    ) -> Report:
        self._begin_report()
        # A run that is killed just after it publishes leaves a workspace that none would resume.
        current = [t for t in self._having(report.SKIPPED) if not self._outcomes[t.output].reason]
        _each(lambda task: claims.sweep(task.output), current)
        pending = self._having(report.PENDING)
        counts = {"scenes": len(self._tasks), "pending": len(pending)}
        logs.event("start", f"{len(pending)} of {len(self._tasks)} scenes to run", **counts)  # type: ignore[arg-type]
        for task in self._tasks:
            outcome = self._outcomes[task.output]
            if outcome.error or (outcome.status == report.SKIPPED and outcome.reason):
                self._record(task, outcome)
        try:
            if pending:
                with start(pending) as runner:
                    dispatch.run(pending, runner, self._record)
                    self._retry_busy(runner)
        except BaseException as error:
            cause = attempts.message_of(error) if isinstance(error, Exception) else "Interrupted."
            self._save_or_warn(self._report("stopped", cause))
            raise
        final = self._report("finished")
        level = logging.INFO if final.ok else logging.ERROR
        logs.event("end", str(final), level, **final.counts, report=self._report_path)
        if self._report_path:
            report.save(final, self._report_path)
        return final

    def _retry_busy(self, runner: Runner) -> None:
        """The other run may have ended, or been killed: on S3 its lock then takes time to lapse."""
        on_s3 = remote.is_remote(self._tasks[0].output)
        seconds = 1.25 * locks.LEASE_SECONDS if on_s3 else _BUSY_SECONDS
        deadline = time.monotonic() + seconds
        if on_s3 and (count := len(self._having(report.BUSY))):
            message = "Waiting up to %.0f s for the locks on %d output(s) to be freed or to lapse."
            logs.log.warning(message, seconds, count)
        while (busy := self._having(report.BUSY)) and time.monotonic() < deadline:
            with stalls.excused():
                time.sleep(_BUSY_SECONDS * (5 if on_s3 else 1))
            dispatch.run(busy, runner, self._record)

    def _record(self, task: SceneTask, outcome: Outcome) -> None:
        repeated = outcome.status == self._outcomes[task.output].status == report.BUSY
        self._outcomes[task.output] = outcome
        levels = {report.FAILED: logging.ERROR, report.BUSY: logging.WARNING}
        if not repeated:
            level = levels.get(outcome.status, logging.INFO)
            logs.event("scene", _line(outcome), level, **dataclasses.asdict(outcome))
        for message in outcome.warnings or ():
            warn_of([f"{outcome.input}: {message}"])
        if time.monotonic() > self._next_save:
            self._save_or_warn(self._report("running"))

    def _begin_report(self) -> None:
        self._next_save = time.monotonic() + _SAVE_SECONDS
        if self._report_path:
            with as_bad_place("Name another place with report."):
                report.check_replaceable(self._report_path)
                report.save(self._report("running"), self._report_path)

    def _save_or_warn(self, current: Report) -> None:
        self._next_save = time.monotonic() + _SAVE_SECONDS
        try:
            if self._report_path:
                report.save(current, self._report_path)
        except RunError as error:
            logs.log.warning("%s", error)
