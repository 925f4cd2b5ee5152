"""Runners call one function on many items: on threads, or on the workers of a Dask cluster."""

import concurrent.futures as futures
import functools
import itertools
import pickle
import queue
import sys
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from bandmorph.errors import RunError
from bandmorph.pipeline.runtime import notices
from bandmorph.pipeline.runtime.batching import Batch, Batches
from bandmorph.pipeline.runtime.interrupts import POLL_SECONDS, aside, shield_workers
from bandmorph.pipeline.runtime.machine import Machine, core_count, machine_memory
from bandmorph.pipeline.runtime.worker_watch import WorkerWatch, local_workers, report_idleness

if TYPE_CHECKING:
    from distributed import Client, Future, Worker

S = TypeVar("S")  # what all calls share
T = TypeVar("T")  # an item
R = TypeVar("R")  # its result
Call = Callable[[S, T], R]
_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")
_LARGEST_PAYLOAD = 64 << 10


class Runner(ABC):
    threads: int  # tasks that run at once
    cluster: "Cluster | None" = None  # unless they run in this process

    @abstractmethod
    def run(
        self, function: Call[S, T, R], shared: S, items: Iterable[T], name: str, apart: bool = False
    ) -> Generator[tuple[T, R]]:
        """Yield each item with `function(shared, item)`, as they finish. Few are ever queued.

        Items start in sequence. With `apart`, each worker keeps to its own stretch of them, for
        the sake of its cache. `name` is what a dashboard shows of the tasks.
        """

    @abstractmethod
    def memory(self) -> tuple[int, int]:
        """The bytes and threads of the process with the least memory for each thread."""

    def machine(self) -> Machine | None:
        """What the processes have in all, if they run on this machine."""
        return self.cluster.machine() if self.cluster else None


class Threads(Runner):
    """This process's threads: one for each core, unless Dask's configuration says otherwise."""

    def __init__(self, threads: int | None = None, memory_limit: int | None = None) -> None:
        if threads is None and (dask := sys.modules.get("dask")):
            serial = dask.config.get("scheduler", None) in _SERIAL_SCHEDULERS
            threads = 1 if serial else dask.config.get("num_workers", None)
        self.threads = threads or core_count()
        self._memory_limit = memory_limit

    def memory(self) -> tuple[int, int]:
        return self._memory_limit or machine_memory(), self.threads

    def machine(self) -> Machine:
        return Machine(machine_memory(), 1)

    def run(
        self, function: Call[S, T, R], shared: S, items: Iterable[T], name: str, apart: bool = False
    ) -> Generator[tuple[T, R]]:
        if self.threads == 1:
            yield from ((item, function(shared, item)) for item in items)
            return
        waiting = iter(items)
        running: dict[futures.Future[R], T] = {}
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
    worker loses only the tasks that it was running. `patience` is how long to do without any."""

    def __init__(self, client: "Client", patience: float | None = None) -> None:
        self.client, self.cluster, self._watch = client, self, WorkerWatch(client, patience)
        self.threads = self._watch.threads
        notices.listen_to(client)

    def memory(self) -> tuple[int, int]:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [(w["memory_limit"], w["nthreads"]) for w in workers if w["memory_limit"]]
        return min(limits, key=lambda limit: limit[0] / limit[1], default=(machine_memory(), 1))

    def machine(self) -> Machine | None:
        processes = len(local_workers(self.client))
        return Machine(machine_memory(), processes) if processes else None

    def check(self) -> None:
        """Raise RunError if the cluster is gone, or has stalled for good."""
        if self.client.status != "running":
            raise RunError("The scheduler is gone. Run again to resume.")
        self._watch.look()
        self.threads = self._watch.threads  # workers come and go

    def _submit(self, name: str, function: Callable[..., object], *arguments: object) -> "Future":
        return self.client.submit(_task, function, *arguments, key=f"{name}-{uuid.uuid4().hex}")

    def _completed(
        self,
        more: Callable[[int], Iterable[tuple["Future", T]]],
        fetch: Callable[[list["Future"]], list[R]],
    ) -> Generator[tuple[T, R]]:
        """Yield the label and the result of each future, as it ends. Leaving cancels the rest.

        `more` is told how many are running, and submits what it has room for.
        """
        from distributed import KilledWorker, as_completed, wait
        from distributed.client import FutureCancelledError

        finished = as_completed(loop=self.client.loop)
        running: dict[Future, T] = {}
        try:
            while True:
                self.check()
                for future, label in more(len(running)):
                    running[future] = label
                    finished.add(future)
                if not running:
                    return
                try:
                    done = [finished.queue.get(timeout=POLL_SECONDS)]
                except queue.Empty:
                    continue
                self._watch.quiet = 0
                while finished.has_ready() and len(done) < 2 * self.threads:
                    done.append(next(finished))
                try:
                    results = fetch(done)
                except Exception:
                    with suppress(Exception):  # so that none writes after the clean-up
                        wait(list(running)[: 2 * self.threads], timeout=30)
                    raise
                for future, result in zip(done, results, strict=True):
                    future.release()  # or Dask would run it again if its worker died
                    yield running.pop(future), result
        except KilledWorker as error:
            raise RunError(
                f"Workers kept dying on one tile, last at {error.last_worker.address}, most likely "
                "for lack of memory. Raise --memory-limit or lower --chunks, and run again."
            ) from error
        except (FutureCancelledError, futures.CancelledError, OSError) as error:
            self.check()
            raise RunError(f"The cluster stopped the job: {error}. Run again to resume.") from error
        finally:
            with suppress(Exception):
                self.client.cancel(list(running))

    def _results(self, done: list["Future"]) -> list[Any]:
        silent = all(future.status == "finished" and future.type is type(None) for future in done)
        return [None] * len(done) if silent else aside(lambda: self.client.gather(done), self.check)

    def run(
        self, function: Call[S, T, R], shared: S, items: Iterable[T], name: str, apart: bool = False
    ) -> Generator[tuple[T, R]]:
        import cloudpickle

        # Dask piles tasks on the worker that holds what they share, so a small payload goes with
        # each. A large one is a task, not scattered data, so that it outlives that worker.
        payload = cloudpickle.dumps(shared)
        if len(payload) > _LARGEST_PAYLOAD:
            payload = self._submit("unpack", pickle.loads, payload)
        batches = Batches(items, queues=self.threads if apart else 1)

        def more(running: int) -> Iterator[tuple["Future", Batch[T]]]:
            slots = 2 * self.threads  # one batch to run, and one at hand
            while batches.waiting and running < slots:
                batch, running = batches.take(slots), running + 1
                yield self._submit(name, _call, function, payload, _Opaque(batch.items)), batch

        with closing(self._completed(more, self._results)) as completed:
            for batch, results in completed:
                batches.finish(batch)
                yield from zip(batch.items, results or [None] * len(batch.items), strict=True)

    def attempt(
        self, function: Call[S, T, R], shared: S, items: Iterable[T], name: str
    ) -> Generator[tuple[T, R | BaseException]]:
        """Like `run`, with a task for each item. One that fails gives its error as its result."""
        waiting = iter(items)

        def more(running: int) -> Iterator[tuple["Future", T]]:
            for item in itertools.islice(waiting, max(0, 3 * self.threads - running)):
                yield self._submit(name, functools.partial(function, shared, item)), item

        def fetch(done: list["Future"]) -> list[R | BaseException]:
            fetches = (each.exception if each.status == "error" else each.result for each in done)
            return [aside(each, self.check) for each in fetches]

        return self._completed(more, fetch)

    def compute(self, graph: dict[T, object], keys: list[T]) -> Iterator[tuple[T, Any]]:
        """Yield some keys of a Dask graph with their results, as they finish."""
        pending = zip(self.client.get(graph, keys, sync=False), keys, strict=True)
        return self._completed(lambda _: pending, self._results)


class _Opaque(Generic[T]):
    """Keeps Dask from reading items as keys or tasks."""

    def __init__(self, items: list[T]) -> None:
        self.items = items


def _task(function: Callable[..., R], *arguments: object) -> R:
    if worker := current_worker():
        report_idleness(worker)
    return function(*arguments)


def _call(function: Call[S, T, R], payload: S | bytes, batch: _Opaque[T]) -> list[R] | None:
    """The results of a batch. If all are None it gives None, which the client need not fetch."""
    shared = pickle.loads(payload) if isinstance(payload, bytes) else payload
    results = [function(shared, item) for item in batch.items]
    return None if all(result is None for result in results) else results


def current_worker() -> "Worker | None":
    """The Dask worker in one of whose tasks this runs."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


notices.relay_compiling(current_worker)


def listen_to_workers() -> None:
    """Have the user's Dask client, if there is one, say when its workers compile."""
    with suppress(KeyError, ValueError):
        if not current_worker():
            notices.listen_to(sys.modules["distributed"].default_client())


def scheduler_in_a_task() -> str | None:
    """Inside a worker's task, its own thread: the other threads have their own work."""
    return "synchronous" if current_worker() else None


def current_runner() -> Runner:
    """The user's Dask client if there is one, else threads."""
    if scheduler_in_a_task():
        return Threads(1)
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            scheduler = sys.modules["dask"].config.get("scheduler", None)
            if scheduler in ("dask.distributed", "distributed"):
                shield_workers(client := distributed.default_client())
                return Cluster(client)
    return Threads()
