"""Chooses between the two forms of a kernel on codes, by the size of the work.

A *tuned* kernel is unrolled for one count of planes. The *general* one serves every count and
compiles in half the time, but runs about 1.5 times as long. So small work takes it, unless the
tuned one is in the cache.
"""

import contextlib
import itertools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal, TypeVar

import numpy as np

from bandmorph.operators.kernels.support import cache

SMALL_PIXELS = 1 << 20
# After so many pixels of small work, a process has lost about the time that tuning takes.
_MOST_SMALL_PIXELS = 1 << 26

Form = Literal["tuned", "general"]
_T = TypeVar("_T")
_forced: Form | None = None
_small_pixels = 0


class Work:
    """A tile of `pixels`, in a job of `job_pixels`. If `stores_codes`, other tiles read them."""

    def __init__(self, pixels: int, job_pixels: int, stores_codes: bool) -> None:
        global _small_pixels
        if job_pixels <= SMALL_PIXELS:
            _small_pixels += pixels
        pays = job_pixels > SMALL_PIXELS or _small_pixels > _MOST_SMALL_PIXELS
        self.is_small = _forced == "general" if _forced else not pays
        self.takes_cached = _forced is None
        self._stores_codes = stores_codes
        self._packs: dict[str, bool] = {}  # the answers must not change halfway

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def making(self, items: Iterator[_T]) -> Iterator[_T]:
        """Run each step of an iterator as this work, and hold none of its items."""

        def step(_: None) -> _T:
            with self.running():
                return next(items)  # its StopIteration ends the map

        return map(step, itertools.repeat(None))

    def _decide_packing(self, fact: str) -> bool:
        if not self.is_small:
            cache.note(fact)
            return True
        return self._stores_codes or (self.takes_cached and cache.is_noted(fact))

    def packs(self, fact: str) -> bool:
        if fact not in self._packs:
            self._packs[fact] = self._decide_packing(fact)
        return self._packs[fact]


_current: ContextVar[Work | None] = ContextVar("work", default=None)


def small_work() -> Work | None:
    """The work of this thread, if it is known to be small."""
    work = _current.get()
    return work if work is not None and work.is_small else None


def packs(word: np.dtype, packed: np.dtype) -> bool:
    """Whether to pack planes of `word` into one of `packed`.

    Each size of word has kernels of its own, so small work packs only where large work has.
    """
    work = _current.get()
    return work is None or work.packs(f"packed-{word}-{packed}")


@contextlib.contextmanager
def only(form: Form) -> Iterator[None]:
    """Make every thread of this process use one form, whatever the work and the cache."""
    global _forced
    before, _forced = _forced, form
    try:
        yield
    finally:
        _forced = before
