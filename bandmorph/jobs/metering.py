"""Peak memory while a scene runs. The system's own peak covers a process's whole life."""

import contextlib
import threading
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from functools import partial
from typing import Self

import psutil

from bandmorph.pipeline.runtime.runners import Call, R, Runner, S, T

_SAMPLE_SECONDS = 0.02


class Peak:
    """The most resident memory seen in this process while the block runs."""

    def __init__(self) -> None:
        self.bytes = 0
        self._process, self._done = psutil.Process(), threading.Event()

    def _sample(self) -> None:
        self.bytes = max(self.bytes, self._process.memory_info().rss)

    def _watch(self) -> None:
        while not self._done.wait(_SAMPLE_SECONDS):
            self._sample()

    def __enter__(self) -> Self:
        threading.Thread(target=self._watch, name="bandmorph-memory", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._sample()


def _measured(function: Call[S, T, R], shared: S, item: T) -> tuple[R, int]:
    with Peak() as peak:
        result = function(shared, item)
    return result, peak.bytes


class Metered(Runner):
    """A cluster as one scene sees it: it notes the workers' peak, and ends once `stop` is set."""

    def __init__(self, runner: Runner, stop: threading.Event) -> None:
        self._runner, self._stop = runner, stop
        self.threads, self.cluster, self.peak = runner.threads, runner.cluster, 0

    def memory(self) -> tuple[int, int]:
        return self._runner.memory()

    def run(
        self, function: Call[S, T, R], shared: S, items: Iterable[T], name: str, apart: bool = False
    ) -> Generator[tuple[T, R]]:
        results = self._runner.run(partial(_measured, function), shared, items, name, apart)
        with contextlib.closing(results):  # which cancels the tiles that are still queued
            while not self._stop.is_set():
                if (finished := next(results, None)) is None:
                    return
                item, (result, peak) = finished
                self.peak = max(self.peak, peak)
                yield item, result
        raise CancelledError
