"""Sum pair costs over every window, and shortlist the samples whose sum may be the least."""

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.support.compiler import Flags, Ints, helper, kernel

START, STRIDE = range(2)  # the columns of a plan's nodes
TOTAL, _LEFT, _RIGHT = range(3)  # and of its steps
_Plan = tuple[Ints, Ints, Ints, int, int]  # nodes, steps, roots, length, batch


@helper
def _address(nodes: Ints, node: int, along: int) -> np.uint64:
    """Where a node lies. Costs span the whole strip; each batch overwrites the partial sums."""
    return np.uint64(nodes[node, START] + nodes[node, STRIDE] * along)


@helper
def _add_up(table: NDArray, nodes: Ints, steps: Ints, along: int, count: np.uint64) -> None:
    for step in range(len(steps)):
        total = _address(nodes, steps[step, TOTAL], along)
        left = _address(nodes, steps[step, _LEFT], along)
        right = _address(nodes, steps[step, _RIGHT], along)
        for x in range(count):
            table[total + x] = table[left + x] + table[right + x]


@kernel
def shortlist_strip(
    tables: NDArray,
    plan: _Plan,
    labels: Ints,
    offsets: Ints,
    start: int,
    doubt: NDArray,
    state: tuple[NDArray, ...],
) -> None:
    """Enter the samples of one strip in every window that holds them.

    A sample's score is the product, over `tables`, of its sums. For each window, `state` holds
    the least score so far; the leader, which is the last sample to beat all earlier ones beyond
    doubt; its label; and a bit for each later sample that rounding cannot rule out.
    """
    nodes, steps, roots, length, batch = plan
    least, leaders, leader_labels, rivals = state
    factor, floor, ceiling = doubt[0], doubt[1], doubt[2]
    absent = least.dtype.type(np.inf)
    scores, second = tables[0], tables[-1]
    for along in range(0, length, batch):
        count = np.uint64(min(batch, length - along))
        for term in range(len(tables)):
            _add_up(tables[term], nodes, steps, along, count)
        sample = np.uint64(start + along)
        for index in range(len(offsets)):
            root = _address(nodes, roots[index], along)
            window = np.uint64(start + along - offsets[index])
            if len(tables) == 2:
                for x in range(count):
                    scores[root + x] *= second[root + x]
            word, bit, entrant = index >> 5, np.uint32(1 << (index & 31)), np.int32(index)
            for x in range(count):
                label, best = labels[sample + x], least[window + x]
                leader, leader_label = leaders[window + x], leader_labels[window + x]
                score = scores[root + x]
                score = score if score < ceiling else ceiling
                score = score if label >= 0 else absent
                leads = score * factor + floor < best
                close = (score <= best * factor + floor) & (label >= 0) & (label != leader_label)
                bits = rivals[word, window + x] | (bit if close else np.uint32(0))
                least[window + x] = score if score < best else best
                leaders[window + x] = entrant if leads else leader
                leader_labels[window + x] = label if leads else leader_label
                rivals[word, window + x] = np.uint32(0) if leads else np.uint32(bits)


@kernel
def close_calls(windows: Ints, leaders: Ints, rivals: Ints) -> Ints:
    """List the pairs (window, index of a sample) that must still be judged against the leader."""
    pairs = np.empty((0, 2), np.int64)
    count = 0
    for filling in (False, True):
        pairs = np.empty((count, 2), np.int64)
        count = 0
        for window in windows:
            for word in range(len(rivals)):
                bits, index = np.int64(rivals[word, window]), 32 * word
                while bits:
                    if bits & 1 and index > leaders[window]:
                        if filling:
                            pairs[count, 0], pairs[count, 1] = window, index
                        count += 1
                    bits >>= 1
                    index += 1
    return pairs


@kernel
def winners(windows: Ints, offsets: Ints, origin: int, wanted: Flags, leaders: Ints) -> Ints:
    """Return the position of each window's leader, or of its own pixel if it has none."""
    chosen = np.empty_like(windows)
    for index in range(len(windows)):
        window = np.uint64(windows[index])
        found = wanted[window] and leaders[window] >= 0
        chosen[index] = windows[index] + (offsets[np.uint64(leaders[window])] if found else origin)
    return chosen
