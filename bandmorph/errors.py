"""The exceptions and warnings of bandmorph. Each message names the cause and the fix."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterable, Iterator

_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


class BandmorphError(Exception):
    """Base of every error that bandmorph raises on purpose."""


class InputError(BandmorphError, ValueError):
    """An input, output path or option is wrong. The command exits with 2."""


class MissingExtraError(InputError, ImportError):
    """A feature needs an optional package that is not installed."""


class RunError(BandmorphError, RuntimeError):
    """A job failed while running. The command exits with 1."""


class OutputBusyError(RunError):
    """Another job is writing the same output."""


class ConvergenceError(RunError):
    """Reconstruction by rounds reached its cap before it converged."""


def warn_of(doubts: Iterable[str]) -> None:
    """One warning of all these sentences, if there are any, at the line of the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bandmorph."):
        frame, level = frame.f_back, level + 1
    message, held = " ".join(dict.fromkeys(filter(None, doubts))), _held.get()
    if message and held is None:
        warnings.warn(message, stacklevel=level)
    elif message and held is not None and message not in held:
        held.append(message)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather this thread's `warn_of` messages, so that a worker can hand them to its client."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)
