"""The most that one request may ask for. docs/limits.md lists these, with all other limits."""

import contextlib
import contextvars
import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

from bandmorph.errors import InputError

_Item = TypeVar("_Item")

LONGEST_LIST = 2**14  # of sizes, steps or values
LONGEST_CHAIN = 2**17  # primitives in sequence; a size of `asf` takes four
MOST_BAND_STEPS = 2**22  # a job's steps times its scene's bands
MOST_RESULT_BANDS = 2**20
LARGEST_SIDE = 8191  # of a named footprint
LARGEST_ANGLE = 10**9  # of a line, in degrees
MOST_CELLS = 2**28  # of a footprint that is an array
MOST_RUNS = 2**21  # along rows, in all footprints of a call or a job
LONGEST_FORMULA = 2**14  # characters, in all expressions of a call
DEEPEST_FORMULA = 64  # brackets and operators within each other

_runs: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("runs", default=None)


def listed(name: str, items: Iterable[_Item]) -> list[_Item]:
    """The items, without running through more of them than a list may have."""
    found = list(itertools.islice(items, LONGEST_LIST + 1))
    if len(found) > LONGEST_LIST:
        raise InputError(f"{name} has over {LONGEST_LIST:,} items, which is the limit. Give fewer.")
    return found


@contextlib.contextmanager
def one_request() -> Iterator[None]:
    """The footprints that are made within, also in inner requests, count together."""
    token = _runs.set(_runs.get() or [0])
    try:
        yield
    finally:
        _runs.reset(token)


def count_runs(runs: int) -> None:
    """Each run of a footprint takes time and memory to plan with, whatever the image."""
    total = _runs.get() or [0]
    total[0] += runs
    if total[0] > MOST_RUNS:
        raise InputError(
            f"The footprints have over {MOST_RUNS:,} runs of pixels along their rows, which is the "
            "limit. Give fewer, or smaller ones."
        )
