"""Keeps the user's local cluster alive when they interrupt a cell.

Jupyter, like a terminal, interrupts the whole process group. A `LocalCluster`'s workers are in it,
and would shut down for good.
"""

import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from typing import Any


def _process_group() -> tuple[str, int]:
    return socket.gethostname(), os.getpgrp()


def _ignore_interrupts(group: tuple[str, int], session: int) -> None:
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and _process_group() == group and os.getpid() != session:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def shield_workers(client: Any) -> None:
    """In an interactive session, make the workers that it started ignore its interruptions."""
    ipython = sys.modules.get("IPython")
    interactive = hasattr(sys, "ps1") or (ipython is not None and ipython.get_ipython())
    if interactive and hasattr(os, "getpgrp"):
        with suppress(OSError):  # the job itself will say that the cluster is gone
            client.run(_ignore_interrupts, _process_group(), os.getpid(), on_error="ignore")
