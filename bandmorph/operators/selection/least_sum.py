"""Find the sample of each window whose costs to all the others have the least sum.

Fast, rounded sums rule out only the samples that lose by more than rounding can explain. Duels,
which see nothing but the window, settle the rest. So no result depends on the patch it fell in.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bandmorph.operators.kernels.planes import aligned_empty
from bandmorph.operators.kernels.shortlist import contested, shortlist_strip, winners
from bandmorph.operators.selection.patches import Patch
from bandmorph.operators.selection.sum_plan import SumPlan, plan_sums

Fill = Callable[[np.ndarray, int, np.ndarray], None]

_MOST_DUELS = 1 << 20


@dataclass(frozen=True, eq=False)
class Contest:
    """How one filter scores the samples of one patch."""

    fills: tuple[Fill, ...]  # each writes the costs of one sum; the score is the sums' product
    judge: Callable[[np.ndarray, np.ndarray], None]  # updates the leaders from contested pairs
    labels: np.ndarray  # samples with equal labels are interchangeable
    dtype: type = np.float64
    margin: float = 1e-9  # scores within this fraction of each other are too close to call,
    floor: float = 0.0  # as are scores within this amount,
    ceiling: float = 1e300  # and any two above this


class LeastSum:
    """A chooser for `patches.select`, which keeps its plan and tables from patch to patch."""

    def __init__(self, contest_of: Callable[[Patch], Contest]) -> None:
        self._contest_of = contest_of
        self._plan: SumPlan | None = None
        self._tables = np.empty((0, 0))

    def __call__(self, patch: Patch) -> np.ndarray:
        layout = patch.layout
        with np.errstate(over="ignore", under="ignore"):
            contest = self._contest_of(patch)
            leaders, rivals = self._shortlist(patch, contest)
        doubtful = np.flatnonzero((reduce(np.bitwise_or, rivals) != 0) & patch.wanted)
        at_once = max(_MOST_DUELS // len(layout.offsets), 1)
        for first in range(0, len(doubtful), at_once):
            contest.judge(contested(doubtful[first : first + at_once], leaders, rivals), leaders)
        return winners(layout.windows, layout.offsets, layout.origin, patch.wanted, leaders)

    def _shortlist(self, patch: Patch, contest: Contest) -> tuple[np.ndarray, np.ndarray]:
        layout = patch.layout
        plan = self._plan = self._plan or plan_sums(layout)
        if self._tables.dtype != contest.dtype or not self._tables.size:
            self._tables = aligned_empty((len(contest.fills), plan.size), contest.dtype)
            self._tables.fill(0)
        leaders = np.full(layout.size, -1, np.int32)
        rivals = np.zeros((-(-len(layout.offsets) // 32), layout.size), np.uint32)
        dtype = self._tables.dtype
        state = (np.full(layout.size, np.inf, dtype), leaders, leaders.copy(), rivals)
        doubt = np.array([1 + contest.margin, contest.floor, contest.ceiling], dtype)
        for start in plan.starts:
            if not patch.present[start : start + plan.length].any():
                continue
            for fill, table in zip(contest.fills, self._tables, strict=True):
                fill(plan.segments, start, table[: plan.costs])
            sums = (plan.nodes, plan.steps, plan.roots, plan.length, plan.batch)
            shortlist_strip(self._tables, sums, contest.labels, layout.offsets, start, doubt, state)
        return leaders, rivals
