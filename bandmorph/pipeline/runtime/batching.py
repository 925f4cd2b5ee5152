"""Deals items out in batches, since a Dask task costs some milliseconds whatever it does."""

import math
from collections import deque
from collections.abc import Iterable, Sized
from itertools import islice
from time import monotonic
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")
_SECONDS = 2  # from sending a batch to its end
_SECONDS_PER_SLOT = 0.01  # on a large cluster, a batch waits that long for its client alone
_MOST_ITEMS = 16
_SHARE = 1.4  # times a slot's part of what waits; past 2, one worker could end long after another


class Batch(NamedTuple, Generic[T]):
    items: list[T]
    queue: int
    sent: float


class Batches(Generic[T]):
    """Items in `queues`, each an unbroken stretch of them.

    When a batch ends, the next comes from the same queue. Dask gives that to the worker with the
    least to do, which is the one that ran the last. Items that know their number are drawn as
    late as can be.
    """

    def __init__(self, items: Iterable[T], queues: int) -> None:
        items = items if isinstance(items, Sized) else list(items)
        self._undrawn, self._items = iter(items), list[T]()
        self.waiting = count = len(items)
        self._queues = [
            range(count * i // queues, count * (i + 1) // queues) for i in range(queues)
        ]
        self._free: deque[int] = deque()
        self._opened, self._item_seconds = 0, math.inf

    def take(self, slots: int) -> Batch[T]:
        """Batches shrink towards the end, so that the `slots` that run at once finish together."""
        queue = self._free.popleft() if self._free else self._open()
        if not self._queues[queue]:
            self._take_over(queue)
        seconds = max(_SECONDS, _SECONDS_PER_SLOT * slots)
        in_time = seconds / max(self._item_seconds, seconds / _MOST_ITEMS)
        size = max(1, min(round(in_time), round(_SHARE * self.waiting / slots)))
        places, self._queues[queue] = self._queues[queue][:size], self._queues[queue][size:]
        self.waiting -= len(places)
        self._items += islice(self._undrawn, max(0, places.stop - len(self._items)))
        return Batch(self._items[places.start : places.stop], queue, monotonic())

    def finish(self, batch: Batch[T]) -> None:
        self._free.append(batch.queue)
        self._item_seconds = (monotonic() - batch.sent) / len(batch.items)

    def _open(self) -> int:
        self._opened += 1
        return (self._opened - 1) % len(self._queues)

    def _take_over(self, queue: int) -> None:
        """Give an empty queue the far half of the longest."""
        longest = max(self._queues, key=len)
        half = len(longest) // 2
        self._queues[self._queues.index(longest)] = longest[:half]
        self._queues[queue] = longest[half:]
