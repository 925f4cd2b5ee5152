"""Runners call one function on many items: on threads, or on the workers of a Dask cluster."""

import concurrent.futures as futures
import itertools
import os
import pickle
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from bandmorph.errors import RunError
from bandmorph.pipeline.runtime.batching import Batch, Batches
from bandmorph.pipeline.runtime.interrupts import aside, shield_workers

Call = Callable[[Any, Any], Any]
_RECOUNT_SECONDS = 5
_LARGEST_PARCEL = 64 << 10


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner(ABC):
    threads: int  # tasks that run at once
    scheduler: Any  # the same workers, as Dask's `scheduler=` names them

    @abstractmethod
    def run(
        self, function: Call, shared: Any, items: Iterable[Any], apart: bool = False
    ) -> Iterator[tuple[Any, Any]]:
        """Yield each item with `function(shared, item)`, as they finish. Few are ever queued.

        Items start in sequence. With `apart`, each worker keeps to its own stretch of them, for
        the sake of its cache.
        """

    @abstractmethod
    def memory(self) -> tuple[int, int]:
        """The bytes and threads of the process with the least memory for each thread."""


class Threads(Runner):
    """This process's threads: one for each core, unless Dask's configuration says otherwise."""

    def __init__(self, threads: int | None = None, memory_limit: int | None = None) -> None:
        if threads is None and (dask := sys.modules.get("dask")):
            serial = dask.config.get("scheduler", None) in (
                "sync",
                "synchronous",
                "single-threaded",
            )
            threads = 1 if serial else dask.config.get("num_workers", None)
        self.threads = threads or core_count()
        self.scheduler = "threads" if self.threads > 1 else "synchronous"
        self._memory_limit = memory_limit

    def memory(self) -> tuple[int, int]:
        import psutil

        limit = psutil.virtual_memory().total
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError), open(f"/sys/fs/cgroup/{name}") as file:  # noqa: PTH123
                limit = min(limit, int(file.read()))
        return self._memory_limit or limit, self.threads

    def run(
        self, function: Call, shared: Any, items: Iterable[Any], apart: bool = False
    ) -> Iterator[tuple[Any, Any]]:
        if self.threads == 1:
            yield from ((item, function(shared, item)) for item in items)
            return
        waiting = iter(items)
        running: dict[futures.Future[Any], Any] = {}
        pool = futures.ThreadPoolExecutor(self.threads, "bandmorph")
        try:
            while True:
                for item in itertools.islice(waiting, 2 * self.threads - len(running)):
                    running[pool.submit(function, shared, item)] = item
                if not running:
                    return
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            pool.shutdown(cancel_futures=True)


class Cluster(Runner):
    """The workers of a `distributed.Client`. Tasks hand nothing to each other, so that losing a
    worker loses only the tasks that it was running."""

    def __init__(self, client: Any) -> None:
        self.client = self.scheduler = client
        self.threads = max(1, sum(client.nthreads().values()))

    def memory(self) -> tuple[int, int]:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [(w["memory_limit"], w["nthreads"]) for w in workers if w["memory_limit"]]
        return min(
            limits, key=lambda limit: limit[0] / limit[1], default=(Threads().memory()[0], 1)
        )

    def run(
        self, function: Call, shared: Any, items: Iterable[Any], apart: bool = False
    ) -> Iterator[tuple[Any, Any]]:
        import cloudpickle
        from distributed import KilledWorker, as_completed, wait
        from distributed.client import FutureCancelledError

        # Dask piles tasks on the worker that holds what they share, so a small parcel goes with
        # each. A large one is a task, not scattered data, so that it outlives that worker.
        parcel, held = cloudpickle.dumps(shared), []
        if len(parcel) > _LARGEST_PARCEL:
            held.append(parcel := self.client.submit(pickle.loads, parcel, pure=False))
        batches = Batches(items, queues=self.threads if apart else 1)
        finished = as_completed(loop=self.client.loop)
        running: dict[Any, Batch] = {}
        recount = time.monotonic() + _RECOUNT_SECONDS
        try:
            while batches.waiting or running:
                slots = 2 * self.threads  # one batch to run, and one at hand
                while batches.waiting and len(running) < slots:
                    batch = batches.take(slots)
                    arguments = function, parcel, _Opaque(batch.items)
                    running[future := self.client.submit(_call, *arguments, pure=False)] = batch
                    finished.add(future)
                done = finished.next_batch()
                if any(future.status == "error" for future in done):
                    with suppress(Exception):  # so that none writes after the clean-up
                        wait(list(running), timeout=30)
                silent = all(f.status == "finished" and f.type is type(None) for f in done)
                outcomes = [None] * len(done) if silent else aside(self.client.gather, done)
                for future, results in zip(done, outcomes, strict=True):
                    future.release()  # or Dask would run it again if its worker died
                    batches.finish(batch := running.pop(future))
                    yield from zip(batch.items, results or [None] * len(batch.items), strict=True)
                if time.monotonic() > recount:  # workers come and go
                    self.threads = max(1, sum(self.client.nthreads().values()))
                    recount = time.monotonic() + _RECOUNT_SECONDS
        except KilledWorker as error:
            raise RunError(
                f"Workers kept dying on one tile, last at {error.last_worker.address}, most likely "
                "for lack of memory. Raise --memory-limit or lower --chunks, and run again."
            ) from error
        except (FutureCancelledError, futures.CancelledError, OSError) as error:
            raise RunError(f"The cluster stopped the job: {error}. Run again to resume.") from error
        finally:
            with suppress(Exception):
                self.client.cancel([*held, *running])


class _Opaque:
    """Keeps Dask from reading items as keys or tasks."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items


def _call(function: Call, parcel: Any, batch: _Opaque) -> list[Any] | None:
    """None stands for a None for each item, and the client need not fetch it."""
    shared = pickle.loads(parcel) if isinstance(parcel, bytes) else parcel
    results = [function(shared, item) for item in batch.items]
    return None if all(result is None for result in results) else results


def scheduler_in_a_task() -> str | None:
    """Inside a worker's task, its own thread: the other threads have their own work."""
    with suppress(KeyError, ValueError):
        sys.modules["distributed"].get_worker()
        return "synchronous"
    return None


def current_runner() -> Runner:
    """The user's Dask client if there is one, else threads."""
    if scheduler_in_a_task():
        return Threads(1)
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            if sys.modules["dask"].config.get("scheduler", None) in (
                "dask.distributed",
                "distributed",
            ):
                shield_workers(client := distributed.default_client())
                return Cluster(client)
    return Threads()
