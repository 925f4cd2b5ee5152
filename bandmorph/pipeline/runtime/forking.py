"""Local workers as forks of one process that has imported the libraries.

Importing takes a worker longer than a small job does. The command has that one process start
early, beside its own imports. Other programs get Dask's fresh processes: a fork server outlives
its cluster, and would hand later workers an old environment.
"""

import atexit
import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import psutil

_PRELOAD = ["bandmorph.pipeline.runtime.clusters.preloaded"]
# What Dask sets for a fresh worker, before the libraries read it.
_DEFAULTS = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
_DEFAULTS["PYTHONHASHSEED"] = "6640"
_allowed = _started = False


@contextlib.contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal signals the workers too, and each would print a traceback. Threads started
    here, and the processes that they start, inherit a blocked signal; the command stops them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its first start unblocks the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def allow() -> None:
    """Say that this process is the command. Forking is safe with Linux's libraries alone."""
    global _allowed
    _allowed = sys.platform == "linux"


def prepare() -> dict[str, str]:
    """Start the fork server if that is allowed, and give the Dask settings that use it."""
    global _started
    if _allowed and not _started:
        from multiprocessing import forkserver

        import psutil

        # It finds modules where this process does, and so not in the working folder.
        search = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        forkserver.set_forkserver_preload(_PRELOAD)
        # Its socket's path may be too long, and then fresh processes will do.
        with contextlib.suppress(OSError), children_deaf_to_ctrl_c():
            others = set(psutil.Process().children())
            with _environment(_DEFAULTS | dict(os.environ) | search):
                forkserver.ensure_running()
            for server in set(psutil.Process().children()) - others:
                atexit.register(_end, server)
            _started = True
    return {"distributed.worker.multiprocessing-method": "forkserver"} if _started else {}


def _end(server: "psutil.Process") -> None:
    """After a quick refusal it is still importing, and holds the command's output open."""
    import psutil

    with contextlib.suppress(psutil.Error):
        server.kill()
