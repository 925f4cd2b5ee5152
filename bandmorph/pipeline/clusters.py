"""Where a command runs: on threads, on a local cluster, or on a running one."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from bandmorph.errors import InputError
from bandmorph.pipeline import notices
from bandmorph.pipeline.runners import Cluster, Runner, Threads

_CONNECT_SECONDS = 5


class _Unstarted(Threads):
    """Stands for a local cluster while a job is planned, so that a refusal comes at once."""

    def memory(self) -> tuple[int, int]:
        return self._memory_limit or super().memory()[0] // self.threads, 1


@dataclass(frozen=True)
class ClusterOptions:
    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers must be at least 1; got {self.workers}.")
        if self.scheduler and (self.workers or self.memory_limit):
            raise InputError(
                "--scheduler joins a running cluster, whose workers are already set up. "
                "Leave out --workers and --memory-limit."
            )

    @property
    def _bytes(self) -> int | None:
        from dask.utils import parse_bytes

        with contextlib.suppress(ValueError):
            if self.memory_limit is None or parse_bytes(self.memory_limit) > 0:
                return None if self.memory_limit is None else parse_bytes(self.memory_limit)
        raise InputError(f"--memory-limit is a size such as 2GiB; got {self.memory_limit!r}.")

    def estimate(self) -> Runner | None:
        """A runner to plan with before anything starts; None if only the cluster can tell."""
        if self.scheduler:
            return None
        return _Unstarted(self.workers, self._bytes) if self.workers else Threads(None, self._bytes)

    @contextlib.contextmanager
    def start(self) -> Iterator[Runner]:
        if not self.workers and not self.scheduler:
            yield Threads(None, self._bytes)
            return
        with contextlib.ExitStack() as stack:
            client = self._join(stack) if self.scheduler else self._launch(stack)
            yield Cluster(client)

    def _launch(self, stack: contextlib.ExitStack) -> Any:
        import dask
        from distributed import Client, LocalCluster

        # Dask makes malloc hand freed memory back at once, and each tile would fault it in again.
        tuning = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
        stack.enter_context(dask.config.set(tuning))
        cluster = LocalCluster(
            n_workers=self.workers,
            threads_per_worker=1,
            memory_limit=_Unstarted(self.workers, self._bytes).memory()[0],
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        client.run(notices.announce_compiling)
        return client

    def _join(self, stack: contextlib.ExitStack) -> Any:
        from distributed import Client

        try:
            client = stack.enter_context(Client(self.scheduler, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {self.scheduler}. Check the address, as in "
                "tcp://host:8786, and that `dask scheduler` runs there."
            ) from error
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"The scheduler at {self.scheduler} has no workers. Start some with `dask worker`."
            ) from error
        return client
