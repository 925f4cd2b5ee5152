"""Notices a process that waits and does nothing else, as on a dead mount or a held lock.

A slow tile keeps a processor busy, and a slow transfer moves bytes. Neither is a stall.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bandmorph.errors import RunError

log = logging.getLogger("bandmorph")
LOOK_SECONDS, WARN_SECONDS, STUCK_SECONDS = 2.0, 20.0, 3600.0
# For each second. An idle Dask process takes some hundredths of a core, but not on these threads.
_PROCESS_CPU, _THREAD_CPU, _BYTES = 0.1, 0.01, 64 << 10
STUCK_FIX = "Check the storage and the network, and run again to resume."


def counted(seconds: float, period: float) -> float:
    """What counts of the time between two looks. A suspended job has not stalled."""
    return min(seconds, 3 * period)


class _Use(NamedTuple):
    time: float
    cpu: float
    thread_cpu: dict[int, float]
    moved: int

    @classmethod
    def now(cls, threads: Collection[int]) -> "_Use":
        import psutil

        process, by_thread, moved = psutil.Process(), {}, 0
        ours = {thread.native_id for thread in threading.enumerate() if thread.ident in threads}
        with suppress(psutil.Error, OSError, AttributeError):  # Linux alone tells it all
            by_thread = {
                t.id: t.user_time + t.system_time for t in process.threads() if t.id in ours
            }
            moved = (counters := process.io_counters()).read_chars + counters.write_chars
        return cls(time.monotonic(), time.process_time(), by_thread, moved)

    def is_idle_since(self, before: "_Use") -> bool:
        seconds = self.time - before.time
        own = sum(cpu - before.thread_cpu.get(key, 0) for key, cpu in self.thread_cpu.items())
        return (
            self.cpu - before.cpu < _PROCESS_CPU * seconds
            and own < _THREAD_CPU * seconds
            and self.moved - before.moved < _BYTES * seconds
        )


def _place(threads: Collection[int]) -> str:
    """The function in which one of these threads waits, other than for another thread."""
    places = []
    for frame in filter(None, map(sys._current_frames().get, threads)):
        inner, file = frame.f_code.co_name, Path(frame.f_code.co_filename)
        while frame.f_back and not frame.f_globals.get("__name__", "").startswith("bandmorph."):
            frame = frame.f_back
        own = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        is_pool = own.startswith(("threading.", "bandmorph.pipeline.runtime."))
        places.append(
            (is_pool, own if frame.f_code.co_name == inner else f"{file.stem}.{inner}, from {own}")
        )
    return min(places, default=(True, "a task"))[1]


class Idleness:
    """For how long some threads, and their process, have done next to nothing."""

    def __init__(self) -> None:
        self.seconds, self.place = 0.0, ""
        self._last: _Use | None = None

    def look(self, threads: Collection[int]) -> None:
        if self._last and time.monotonic() - self._last.time < LOOK_SECONDS:
            return
        before, self._last = self._last, _Use.now(threads) if threads else None
        if before and self._last and self._last.is_idle_since(before):
            self.seconds += counted(self._last.time - before.time, LOOK_SECONDS)
            self.place = _place(threads)
        else:
            self.seconds = 0


def stuck(who: str, seconds: str, place: str) -> str:
    return (
        f"{who} has neither computed nor moved data for {seconds} s. It waits in {place}, "
        "most likely for a disk, a server or a lock."
    )


_excuses: list[str | None] = []


@contextmanager
def excused(awaited: str | None = None) -> Iterator[None]:
    """The block waits within limits of its own. If that lasts, a warning names the `awaited`."""
    _excuses.append(awaited)
    try:
        yield
    finally:
        _excuses.remove(awaited)


def _watch(caller: int, ended: threading.Event, give_up: Callable[[RunError], None] | None) -> None:
    idleness, excuses = Idleness(), list[str | None]()
    while not ended.wait(LOOK_SECONDS):
        if excuses != _excuses:
            idleness, excuses = Idleness(), list(_excuses)
        before = idleness.seconds
        pools = (t.ident or 0 for t in threading.enumerate() if t.name.startswith("bandmorph_"))
        idleness.look(() if None in excuses else {caller, *pools})
        words = stuck("The job", f"{idleness.seconds:.0f}", idleness.place)
        if before < WARN_SECONDS <= idleness.seconds:
            log.warning("%s", f"Still waiting for {excuses[-1]}." if excuses else words)
        if give_up and not excuses and idleness.seconds >= STUCK_SECONDS:
            give_up(RunError(f"{words} {STUCK_FIX}"))


@contextmanager
def watched(give_up: Callable[[RunError], None] | None = None) -> Iterator[None]:
    """Warn if the block stalls. No error reaches a blocked thread: `give_up` must exit."""
    ended = threading.Event()
    if all(thread.name != "bandmorph-watch" for thread in threading.enumerate()):
        arguments = threading.get_ident(), ended, give_up
        watch = threading.Thread(target=_watch, args=arguments, name="bandmorph-watch", daemon=True)
        watch.start()
    else:
        watch = None
    try:
        yield
    finally:
        ended.set()
        if watch:
            watch.join()
