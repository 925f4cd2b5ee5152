"""How large a cluster is asked to be."""

import contextlib
from dataclasses import dataclass

from bandmorph.errors import InputError


def size_in_bytes(size: str, name: str) -> int:
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, OverflowError):
        if (count := parse_bytes(size)) > 0:
            return count
    raise InputError(f"{name} is a size such as 2GiB; got {size!r}.")


@dataclass(frozen=True)
class SlurmOptions:
    """The Slurm jobs that hold the workers. Each runs a worker for each of its cores."""

    cores: int
    memory: str
    jobs: int = 1
    queue: str | None = None
    account: str | None = None
    walltime: str | None = None
    qos: str | None = None
    constraint: str | None = None
    log_folder: str | None = None
