"""What a run tells its user."""

import itertools
import logging
import sys
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client, Worker

_compiling = logging.getLogger("bandmorph.compile")
_TOPIC = "bandmorph-compiling"
_listening: "weakref.WeakSet[Client]" = weakref.WeakSet()


class _Once(logging.Handler):
    said = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.said:
            self.said = True
            print("bandmorph: compiling kernels for this kind of image, once", file=sys.stderr)


def announce_compiling() -> None:
    """Say so when this process first has to compile, since the run then takes longer."""
    if not _compiling.handlers:
        _compiling.setLevel(logging.INFO)
        _compiling.addHandler(_Once())
        _compiling.propagate = False


def relay_compiling(current_worker: "Callable[[], Worker | None]") -> None:
    """Send a worker's notice of compiling to the clients, who wait. Each process shows one."""
    notices = itertools.count()

    def is_shown(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if worker := current_worker():
            worker.log_event(_TOPIC, record.getMessage())
            return False
        return next(notices) == 0

    _compiling.addFilter(is_shown)


def listen_to(client: "Client") -> None:
    """Show the notice of compiling that this client's workers send."""
    if client not in _listening and client.status == "running":
        _listening.add(client)
        client.subscribe_topic(_TOPIC, lambda event: _compiling.warning("%s", event[1]))


def mark_warnings() -> None:
    """Show what we log as a warning in the way of the command's other warnings."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("bandmorph: warning: %(message)s"))
    logging.getLogger("bandmorph").handlers = [handler]


def log_passes() -> None:
    """Log our own steps. A handler on the root logger would get all of Dask's too."""
    log, handler = logging.getLogger("bandmorph"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    log.setLevel(logging.INFO)
    log.handlers = [handler]
