"""What a command tells its user while it runs."""

import logging
import sys


class _Once(logging.Handler):
    said = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.said:
            self.said = True
            print("bandmorph: compiling kernels for this kind of image, once", file=sys.stderr)


def announce_compiling() -> None:
    """Say so when this process first has to compile, since the run then takes longer."""
    log = logging.getLogger("bandmorph.compile")
    if not log.handlers:
        log.setLevel(logging.INFO)
        log.addHandler(_Once())
        log.propagate = False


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
