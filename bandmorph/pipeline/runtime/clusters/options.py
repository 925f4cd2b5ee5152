"""The options that choose a cluster, checked before anything starts."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

from bandmorph.errors import InputError
from bandmorph.pipeline.runtime import stalls
from bandmorph.pipeline.runtime.clusters import preflight
from bandmorph.pipeline.runtime.clusters.preflight import Needs
from bandmorph.pipeline.runtime.clusters.sizes import SlurmOptions, size_in_bytes
from bandmorph.pipeline.runtime.machine import PROCESS_BYTES, Machine, machine_memory
from bandmorph.pipeline.runtime.runners import Cluster, Runner, Threads

_JOIN_SECONDS = 5
_QUEUE_SECONDS = 3600
_RESTART_SECONDS = 60


class _Unstarted(Threads):
    """Stands for a local cluster while a job is planned, so that a refusal comes at once."""

    def memory(self) -> tuple[int, int]:
        return self._memory_limit or machine_memory() // self.threads, 1

    def machine(self) -> Machine:
        return Machine(machine_memory(), self.threads)


@dataclass(frozen=True)
class ClusterOptions:
    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    slurm: SlurmOptions | None = None
    allocation: bool = False
    interface: str | None = None
    wait: float | None = None
    min_workers: int | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "min_workers", "wait"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be above 0; got {value}.")
        if self.scheduler and (self.workers or self.memory_limit):
            raise InputError(
                "--scheduler joins a running cluster, whose workers are already set up. "
                "Leave out --workers and --memory-limit."
            )
        if len(self._kinds) > 1:
            raise InputError(f"{' and '.join(self._kinds)} are different clusters. Choose one.")
        self._check_slurm()
        self._check_tls()

    @property
    def _kinds(self) -> list[str]:
        return [k for k in ("workers", "scheduler", "slurm", "allocation") if getattr(self, k)]

    def _check_slurm(self) -> None:
        if self.interface and not (self.slurm or self.allocation):
            raise InputError("interface applies to slurm and allocation only. Leave it out.")
        if not self.slurm:
            return
        if self.memory_limit:
            raise InputError("Slurm's workers share the memory of their job. Drop memory_limit.")
        if not self.interface:
            raise InputError(
                "slurm needs an interface: the network on which the nodes reach this machine, "
                "such as ib0 or eth0, or lo if Slurm runs its jobs on this machine alone."
            )
        if (self.min_workers or 1) > (most := self.slurm.jobs * self.slurm.cores):
            raise InputError(f"min_workers is above the {most} workers that the jobs hold.")

    def _check_tls(self) -> None:
        if not (self.tls_ca_file or self.tls_cert or self.tls_key):
            return
        if not (self.tls_ca_file and self.tls_cert):
            raise InputError(
                "TLS needs --tls-ca-file and --tls-cert, and --tls-key unless the certificate's "
                "file holds the key."
            )
        if not self._kinds:
            raise InputError("TLS applies to a cluster. Add --scheduler or --workers.")

    @property
    def is_cluster(self) -> bool:
        return bool(self._kinds)

    @property
    def _bytes(self) -> int | None:
        limit = self.memory_limit
        return None if limit is None else size_in_bytes(limit, "--memory-limit")

    def estimate(self) -> Runner | None:
        """A runner to plan with before anything starts; None if only the cluster can tell."""
        if self.workers:
            return _Unstarted(self.workers, self._bytes)
        return None if self.is_cluster else Threads(None, self._bytes)

    @contextlib.contextmanager
    def start(self, needs: Needs | None = None) -> Iterator[Runner]:
        """The cluster, running. Workers on other machines are first checked against `needs`."""
        if not self.is_cluster:
            yield Threads(None, self._bytes)
            return
        here = Machine(machine_memory(), self.workers or 0)
        if not here.holds(PROCESS_BYTES):
            raise InputError(
                f"There are too many workers: {here.shortage(PROCESS_BYTES)}. Give at most "
                f"--workers {max(1, here.memory // PROCESS_BYTES)}."
            )
        from bandmorph.pipeline.runtime.clusters import joining, local, slurm, tls

        security = tls.security(self.tls_ca_file, self.tls_cert, self.tls_key)
        with contextlib.ExitStack() as stack:
            seconds = self.wait or (_QUEUE_SECONDS if self.slurm else _RESTART_SECONDS)
            count = self.min_workers or 1
            if self.workers:
                memory = _Unstarted(self.workers, self._bytes).memory()[0]
                client = local.launch(stack, self.workers, memory, security)
            elif self.scheduler:
                first = self.wait or _JOIN_SECONDS
                client = joining.join(stack, self.scheduler, security, count, first)
            elif self.slurm and self.interface:
                client = slurm.launch(stack, self.slurm, self.interface, security, count, seconds)
            else:
                client = slurm.allocate(stack, self.interface, self._bytes, security, seconds)
            if not self.workers:
                preflight.check(client, needs or Needs())
            with stalls.excused(), joining.watched(cluster := Cluster(client, seconds)):
                yield cluster
