"""Deals items out in batches, since a Dask task costs some milliseconds whatever it does."""

import math
from collections import deque
from collections.abc import Iterable
from time import monotonic
from typing import Any, NamedTuple

_SECONDS = 2  # from sending a batch to its end
_SECONDS_PER_SLOT = 0.01  # on a large cluster, a batch waits that long for its client alone
_MOST_ITEMS = 16
_SHARE = 1.4  # times a slot's part of what waits; past 2, one worker could end long after another


class Batch(NamedTuple):
    items: list[Any]
    lane: int
    sent: float


class Batches:
    """Items in `lanes`, each an unbroken stretch of them.

    When a batch ends, the next comes from the same lane. Dask gives that to the worker with the
    least to do, which is the one that ran the last.
    """

    def __init__(self, items: Iterable[Any], lanes: int) -> None:
        self._items = list(items)
        self.waiting = count = len(self._items)
        self._lanes = [range(count * i // lanes, count * (i + 1) // lanes) for i in range(lanes)]
        self._free: deque[int] = deque()
        self._opened, self._item_seconds = 0, math.inf

    def take(self, slots: int) -> Batch:
        """Batches shrink towards the end, so that the `slots` that run at once finish together."""
        lane = self._free.popleft() if self._free else self._open()
        if not self._lanes[lane]:
            self._take_over(lane)
        seconds = max(_SECONDS, _SECONDS_PER_SLOT * slots)
        in_time = seconds / max(self._item_seconds, seconds / _MOST_ITEMS)
        size = max(1, min(round(in_time), round(_SHARE * self.waiting / slots)))
        places, self._lanes[lane] = self._lanes[lane][:size], self._lanes[lane][size:]
        self.waiting -= len(places)
        return Batch(self._items[places.start : places.stop], lane, monotonic())

    def finish(self, batch: Batch) -> None:
        self._free.append(batch.lane)
        self._item_seconds = (monotonic() - batch.sent) / len(batch.items)

    def _open(self) -> int:
        self._opened += 1
        return (self._opened - 1) % len(self._lanes)

    def _take_over(self, lane: int) -> None:
        """Give an empty lane the far half of the longest."""
        longest = max(self._lanes, key=len)
        half = len(longest) // 2
        self._lanes[self._lanes.index(longest)], self._lanes[lane] = longest[:half], longest[half:]
