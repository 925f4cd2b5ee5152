"""Keeps the user's client and cluster usable when they interrupt a cell."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from distributed import Client

_Result = TypeVar("_Result")
POLL_SECONDS = 0.2


def aside(fetch: Callable[[], _Result], meanwhile: Callable[[], None]) -> _Result:
    """Fetch results from a cluster on another thread, which an interruption does not reach.

    An interrupted `Client.gather` can leave the client unable ever to gather again.
    """
    outcome: Future[_Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(fetch())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="bandmorph-fetch", daemon=True).start()
    while not wait([outcome], POLL_SECONDS).done:
        meanwhile()
    return outcome.result()


def _process_group() -> tuple[str, int]:
    return socket.gethostname(), os.getpgrp()


def _ignore_interrupts(group: tuple[str, int], session: int) -> None:
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and _process_group() == group and os.getpid() != session:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def shield_workers(client: "Client") -> None:
    """In an interactive session, make the workers that it started ignore its interruptions.

    Jupyter, like a terminal, interrupts the whole process group. A `LocalCluster`'s workers are in
    it, and would shut down for good.
    """
    ipython = sys.modules.get("IPython")
    interactive = hasattr(sys, "ps1") or (ipython is not None and ipython.get_ipython())
    if interactive and hasattr(os, "getpgrp"):
        with suppress(OSError):  # the job itself will say that the cluster is gone
            client.run(_ignore_interrupts, _process_group(), os.getpid(), on_error="ignore")
