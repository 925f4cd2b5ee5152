"""Notices what keeps a cluster from advancing, says so, and mends it or gives up.

Dask itself waits for ever for paused or vanished workers, and for minutes for frozen ones.
"""

import functools
import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from bandmorph._malloc import return_freed_memory
from bandmorph.errors import RunError
from bandmorph.pipeline.runtime import stalls

if TYPE_CHECKING:
    import psutil
    from distributed import Client, Worker

# In seconds: until a worker is restarted, and until the job gives up.
MEND_SECONDS = {"paused": 8.0, "frozen": 30.0}
_PAUSED_SECONDS, _SILENT_SECONDS, _QUEUE_SECONDS = 60.0, 900.0, 3600.0
_MOST_RESTARTS, _RESTARTS_SECONDS = 2, 300.0  # of one worker, and within how long
_METRIC = "bandmorph"
_Info = dict[str, Any]  # a worker, as its scheduler describes it


def report_idleness(worker: "Worker") -> None:
    """Have a worker's heartbeats tell whether its tasks wait without computing."""
    if _METRIC not in worker.metrics:
        worker.metrics[_METRIC] = functools.partial(_on_heartbeat, stalls.Idleness())


def _on_heartbeat(idleness: stalls.Idleness, worker: "Worker") -> tuple[float, str]:
    threads = list(worker.active_threads)
    if worker.status.name == "paused" and not threads:  # malloc's spare memory counts against it
        return_freed_memory()
    idleness.look(threads)
    return idleness.seconds, idleness.place


def local_workers(client: "Client") -> dict[str, "psutil.Process"]:
    """The processes of a client's own cluster on this machine. A nanny replaces one that dies."""
    import psutil
    from distributed import Nanny

    found = {}
    for nanny in list(getattr(client.cluster, "workers", {}).values()):
        if isinstance(nanny, Nanny) and nanny.pid:
            with suppress(psutil.Error):
                found[nanny.worker_address] = psutil.Process(nanny.pid)
    return found


class _Trouble(NamedTuple):
    """`words` has a place for the seconds. The job gives up after `limit` with no advance."""

    kind: str
    address: str
    words: str
    fix: str
    limit: float


def _count(info: _Info, *states: str) -> int:
    return sum(info["metrics"].get("task_counts", {}).get(state, 0) for state in states)


def _paused(address: str, info: _Info) -> _Trouble:
    from dask.utils import format_bytes

    held, step = info["metrics"].get("memory", 0), 128 << 20
    enough = -(-max(2 * held, info["memory_limit"] + 1) // step) * (step >> 20)
    words = (
        f"Dask has paused worker {address} for {{}} s, since it holds {format_bytes(held)} of its "
        f"{format_bytes(info['memory_limit'])}."
    )
    fix = f"Give each worker more, as with --memory-limit {enough}MiB, and run again to resume."
    return _Trouble("paused", address, words, fix, _PAUSED_SECONDS)


class WorkerWatch:
    """Whoever waits for the cluster calls `look`. `patience` is the seconds without workers."""

    def __init__(self, client: "Client", patience: float | None) -> None:
        self._client, self._patience = client, patience
        self.threads = max(1, sum(client.nthreads().values()))
        self.lost: str | None = None
        self.quiet = 0.0  # seconds in which no task has ended or been computed
        self._lasted: dict[tuple[str, str], float] = {}
        self._signs: dict[str, tuple[float, float]] = {}
        self._restarts: dict[object, list[float]] = defaultdict(list)
        self._looked, self._period = time.monotonic(), stalls.LOOK_SECONDS
        self._looking = threading.Lock()

    def look(self) -> None:
        """Raise RunError once the job cannot go on."""
        if time.monotonic() - self._looked >= self._period and self._looking.acquire(False):
            try:
                workers, before, self._looked = self._workers(), self._looked, time.monotonic()
                self._judge(workers, stalls.counted(self._looked - before, self._period))
            finally:
                self._looking.release()
        if self.lost:
            raise RunError(self.lost)

    def _workers(self) -> dict[str, _Info] | None:
        from distributed.scheduler import heartbeat_interval

        client, seconds = self._client, 2 * self._period
        try:
            found = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=seconds)
        except (OSError, AttributeError):  # a time-out, or the client has closed
            return None
        workers = found["workers"]
        self.threads = max(1, sum(info["nthreads"] for info in workers.values()))
        # Each look should find a new heartbeat, and a large cluster's are further apart.
        self._period = max(stalls.LOOK_SECONDS, 2 * heartbeat_interval(len(workers)))
        return workers

    def _without_workers(self) -> _Trouble:
        from distributed import LocalCluster

        limit, cluster = self._patience, self._client.cluster
        if limit is None and isinstance(cluster, LocalCluster):
            limit = _PAUSED_SECONDS
        elif limit is None:  # the user's own: its jobs may wait in a queue for as long as it takes
            limit = math.inf if getattr(cluster, "plan", None) else _QUEUE_SECONDS
        fix = "Start workers, and run again to resume."
        return _Trouble("none", "", "The cluster has had no worker for {} s.", fix, limit)

    def _troubles(self, workers: dict[str, _Info] | None) -> Iterator[_Trouble]:
        import psutil

        if workers is None:
            words, fix = "The scheduler has not answered for {} s.", "Restart it, and run again."
            yield _Trouble("scheduler", "", words, fix, _SILENT_SECONDS)
            return
        if not workers:
            yield self._without_workers()
        own, before, self._signs = local_workers(self._client), self._signs, {}
        for address, info in workers.items():
            cpu = 0.0  # a task that holds Python's lock stops the heartbeats, but not this clock
            with suppress(KeyError, psutil.Error):
                cpu = sum(own[address].cpu_times()[:2])
            self._signs[address] = info["last_seen"], cpu
            idle, place = info["metrics"].get(_METRIC, (0, ""))
            is_busy = _count(info, "executing", "long-running")
            if self._signs[address] == before.get(address):
                words = f"Worker {address} has shown no sign of life for {{}} s."
                fix = "Restart it, and run again to resume."
                yield _Trouble(
                    "frozen" if address in own else "silent", address, words, fix, _SILENT_SECONDS
                )
            elif is_busy and idle:
                words = stalls.stuck(f"Worker {address}", "{}", place)
                yield _Trouble("stuck", address, words, stalls.STUCK_FIX, stalls.STUCK_SECONDS)
            elif is_busy or info["last_seen"] == before.get(address, (None,))[0]:
                self.quiet = 0
            elif info["status"] == "paused":
                yield _paused(address, info)

    def _judge(self, workers: dict[str, _Info] | None, seconds: float) -> None:
        before, self._lasted, self.quiet = self._lasted, {}, self.quiet + seconds
        warnings: dict[str, list[str]] = defaultdict(list)
        for trouble in list(self._troubles(workers)):
            earlier = before.get(trouble[:2], 0)
            self._lasted[trouble[:2]] = lasted = earlier + seconds
            words = trouble.words.replace("{}", f"{lasted:.0f}", 1)
            if min(lasted, self.quiet) >= trouble.limit:
                self.lost = f"{trouble.words.replace('{}', f'{trouble.limit:g}', 1)} {trouble.fix}"
            elif workers and earlier < MEND_SECONDS.get(trouble.kind, math.inf) <= lasted:
                if self._restart(trouble, workers[trouble.address], words):
                    warnings[f"{trouble.kind} restarted"].append(f"{words} Restarting it.")
            elif earlier < stalls.WARN_SECONDS <= lasted:
                warnings[trouble.kind].append(words)
        for first, *others in warnings.values():
            stalls.log.warning("%s%s", first, f" So it is with {len(others)} more." * bool(others))

    def _restart(self, trouble: _Trouble, info: _Info, words: str) -> bool:
        """Replace a worker, unless that would lose a user's data or has not helped before."""
        import psutil

        if trouble.kind == "paused" and (not info["nanny"] or _count(info, "memory")):
            return False
        times = self._restarts[info["name"]]
        times.append(now := time.monotonic())
        if sum(now - each < _RESTARTS_SECONDS for each in times) > _MOST_RESTARTS:
            self.lost = f"{words} Restarting it has not helped. {trouble.fix}"
            return False

        def restart() -> None:
            # The worker may be gone already.
            with suppress(KeyError, OSError, RuntimeError, ValueError, psutil.Error):
                if trouble.kind == "frozen":
                    local_workers(self._client)[trouble.address].kill()
                else:
                    self._client.restart_workers([trouble.address], raise_for_error=False)

        threading.Thread(target=restart, name="bandmorph-restart", daemon=True).start()
        return True
