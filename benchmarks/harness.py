"""What every benchmark is made of: cases that yield rows, targets, timing and agreement."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from benchmarks import rasters

_FEWEST_RUNS = 5
_MOST_RUNS = 15


class Disagreement(Exception):
    """Two results that must be equal are not, so their times mean nothing."""


@dataclass(frozen=True)
class Target:
    kind: Literal["faster", "within", "under"]
    bound: float

    def is_met(self, ours: float, peer: float | None) -> bool | None:
        """None if it takes a peer that did not run."""
        if self.kind == "under":
            return ours < self.bound
        if peer is None:
            return None
        return peer >= self.bound * ours if self.kind == "faster" else ours <= self.bound * peer


def faster(times: float) -> Target:
    return Target("faster", times)


def within(times: float) -> Target:
    return Target("within", times)


def under(amount: float) -> Target:
    return Target("under", amount)


@dataclass(frozen=True)
class Row:
    """One comparison. `copy` is the time that a copy of the input's pixels takes."""

    work: str
    against: str
    ours: float
    peer: float | None = None
    must: Target | None = None
    goal: Target | None = None
    copy: float | None = None
    unit: Literal["seconds", "bytes", "count"] = "seconds"


@dataclass(frozen=True)
class Bench:
    """The settings of a run, and its inputs."""

    sources: dict[str, Path]
    work: Path
    quick: bool = False
    ours_only: bool = False

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    @property
    def side(self) -> int:
        """Of the images in kernel rows."""
        return self.size(2048, quick=256)

    @property
    def folder(self) -> Path:
        """Of the scenes."""
        return self.sources["ten"].parent

    def original(self, name: str) -> np.ndarray:
        return rasters.load(name, self.sources[name])

    def pixels(self, name: str, side: int | None = None) -> np.ndarray:
        return rasters.mirror(self.original(name), side or self.side)

    def file(self, name: str, side: int, layout: rasters.Layout) -> Path:
        return rasters.stored(self.original(name), side, layout, self.work / name)

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.work) as folder:
            yield Path(folder)


class Case(NamedTuple):
    """Rows that are measured together. `--only` picks cases by "group/name"."""

    group: str
    name: str
    run: Callable[[Bench], Iterable[Row]]

    @property
    def key(self) -> str:
        return f"{self.group}/{self.name}"


class Timing(NamedTuple):
    seconds: float
    result: Any


def timed(function: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    result = function()
    return Timing(time.perf_counter() - start, result)


def race(
    ours: Sequence[Callable[[], Any]],
    peers: Sequence[Callable[[], Any]] = (),
    seconds: float = 0.5,
    slow: float = 2,
) -> list[Timing]:
    """The best time and first result of each function, from runs that take turns.

    Each runs until it has used `seconds`, so a slow peer runs once. Ours may have to compile, so
    their first run is not counted against that allowance. Whatever takes under `slow` seconds runs
    five times, since a run that has to fault in fresh memory can take several times as long.
    """
    functions = [*ours, *peers]
    best = [timed(function) for function in functions]
    spent = [0.0] * len(ours) + [timing.seconds for timing in best[len(ours) :]]
    for runs in range(1, _MOST_RUNS):
        for place, function in enumerate(functions):
            if spent[place] < seconds or (runs < _FEWEST_RUNS and best[place].seconds < slow):
                taken = timed(function).seconds
                spent[place] += taken
                best[place] = Timing(min(taken, best[place].seconds), best[place].result)
    return best


def copy_seconds(pixels: np.ndarray) -> float:
    return race([pixels.copy], seconds=0.1)[0].seconds


def agree(ours: Any, theirs: Any, what: str, margin: int = 0, tolerated: float = 0.0) -> None:
    """Raise unless the arrays are equal, bar `margin` pixels at the edge and a share of values."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if ours.shape != theirs.shape:
        raise Disagreement(f"{what} has the shape {theirs.shape}, and ours {ours.shape}")
    inner = np.s_[..., margin:-margin, margin:-margin] if margin else ...
    differs = ours[inner] != theirs[inner]
    if not differs.size:
        raise Disagreement(f"nothing is left to compare with {what}")
    if (count := np.count_nonzero(differs)) > tolerated * differs.size:
        raise Disagreement(f"{what} differs from ours in {count} of {differs.size} values")
