"""What this machine gives a job: its cores, and its memory within the job's cgroup."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROCESS_BYTES = 384 << 20  # Python, its libraries, compiled kernels and cached storage blocks
# By the controller that /proc names: version 2 names none.
_LIMIT_FILES = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


class Machine(NamedTuple):
    """The `memory` that a run's local `processes` share."""

    memory: int
    processes: int

    def holds(self, need: int) -> bool:
        return self.processes * need <= self.memory

    def shortage(self, need: int) -> str:
        from dask.utils import format_bytes

        return (
            f"{self.processes} process(es) of up to {format_bytes(need)} need "
            f"{format_bytes(self.processes * need)}, and this machine or its cgroup has "
            f"{format_bytes(self.memory)}"
        )


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _limit_files(root: Path) -> Iterator[Path]:
    """A container sees its own cgroup as the top one. Slurm and systemd limit one further down."""
    lines = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for controller in _LIMIT_FILES.keys() & controllers.split(","):
            mount, name = _LIMIT_FILES[controller]
            own = PurePosixPath(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / mount / up / name for up in (own, *own.parents))


def machine_memory(root: Path = Path("/")) -> int:
    import psutil

    limit = psutil.virtual_memory().total
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # not there, or "max"
            limit = min(limit, int(file.read_text()))
    return limit
