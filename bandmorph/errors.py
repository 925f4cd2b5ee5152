"""The exceptions and warnings of bandmorph. Each message names the cause and the fix."""

import contextlib
import contextvars
import inspect
import logging
import reprlib
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)
_LONGEST_LINE = 4000
_MOST_NAMES = 30


def _escaped(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python holds a byte of a name that is not UTF-8
        return f"\\x{ord(character) & 0xFF:x}"
    return character if character.isprintable() else repr(character)[1:-1]


def printable(text: object) -> str:
    """One line to show. Names come from outside, and must not forge a line or steer a terminal."""
    line = str(text)
    return line if line.isprintable() else "".join(map(_escaped, line))


def quoted(value: object) -> str:
    """The start of a value as Python writes it, however large it is."""
    if isinstance(value, int) and value.bit_length() > 256:  # Python refuses to write some
        return "a vast number"
    text = reprlib.repr(value) if isinstance(value, list | tuple | dict) else repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def band_choices(names: Sequence[str], others: Iterable[Sequence[str]], first: int | None) -> str:
    """The end of an error about a band: how bands count there, and the names that would work.

    `others` has each band's further names. `first` is None where numbers are not positions.
    """
    counts, further = Counter(names), dict(enumerate(others))
    listed = []
    for position, name in enumerate(names):
        words = [name] * (bool(name) and counts[name] == 1)
        words += [word for word in further.get(position, ())[:1] if word != name.lower()]
        listed += [f"{words[0]} ({words[1]})"] if words[1:] else words
    named = ", ".join(listed[:_MOST_NAMES]) + ", ..." * (len(listed) > _MOST_NAMES)
    if first is None:
        return f"Its bands have numbers of their own, and are not counted. Give a name: {named}."
    rule = "Bands count from 1 here" if first else "In an order, bands count from 0, not from 1"
    last = first + len(names) - 1
    numbers = f"a number from {first} to {last}" if last > first else f"the number {first}"
    return f"{rule}. Give {numbers}{f', or a name: {named}' if named else ''}."


def _abridged(line: str) -> str:
    """A message may repeat a value of any length. Its cause comes first, and its fix last."""
    kept = _LONGEST_LINE // 4
    return line if len(line) <= _LONGEST_LINE else f"{line[:kept]} ... {line[-kept:]}"


class BandmorphError(Exception):
    """Base of every error that bandmorph raises on purpose."""

    def __str__(self) -> str:
        """A line for each argument."""
        return "\n".join(_abridged(printable(line)) for line in self.args)


class InputError(BandmorphError, ValueError):
    """An input, output path or option is wrong. The command exits with 2."""


class MissingExtraError(InputError, ImportError):
    """A feature needs an optional package that is not installed."""


class OutsideAoiError(InputError):
    """The area of interest holds the centre of no pixel of a scene. A job skips that scene."""


class RunError(BandmorphError, RuntimeError):
    """A job failed while running. The command exits with 1."""


class OutputBusyError(RunError):
    """Another job is writing the same output."""


class ConvergenceError(RunError):
    """Reconstruction by rounds reached its cap before it converged."""


def _escape_record(record: logging.LogRecord) -> bool:
    if not isinstance(record.msg, BandmorphError):
        record.msg, record.args = printable(record.getMessage()), ()
    return True


# These two log names. A logger's filter does not see the records of its children.
for _name in ("bandmorph", "bandmorph.jobs"):
    logging.getLogger(_name).addFilter(_escape_record)


def warn_of(doubts: Iterable[str]) -> None:
    """One warning of all these sentences, if there are any, at the line of the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bandmorph."):
        frame, level = frame.f_back, level + 1
    message, held = printable(" ".join(dict.fromkeys(filter(None, doubts)))), _held.get()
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
