"""Choosing one date of a series for each pixel."""

import numpy as np

from bandmorph.operators.kernels.support.compiler import Flags, Ints, Words, helper, kernel


@helper
def _narrow(keys: Words, dates: Ints, count: int, rank: int) -> tuple[int, int]:
    """Quickselect without branches: keep the candidates whose key equals the one at `rank`."""
    while count > 1:
        pivot, below, above = keys[count // 2], 0, 0
        for i in range(count):
            below += keys[i] < pivot
            above += keys[i] > pivot
        if below == 0 and above == 0:
            break
        low, high = pivot, pivot
        if rank < below:
            low, high = np.uint64(0), pivot - np.uint64(1)
        elif rank >= count - above:
            low, high = pivot + np.uint64(1), ~np.uint64(0)
            rank -= count - above
        else:
            rank -= below
        kept = np.uint64(0)
        for i in range(count):
            key = keys[i]
            keys[kept], dates[kept] = key, dates[i]
            kept += np.uint64(key - low <= high - low)
        count = np.int64(kept)  # type: ignore[assignment]
    return count, rank


@kernel
def _median_dates(words: np.ndarray, valid: Flags, keys: Words, dates: Ints, out: Ints) -> None:
    for pixel in range(len(out)):
        count = 0
        for date in range(len(valid)):
            dates[count] = date
            count += valid[date, pixel]
        rank, word = (count - 1) // 2, 0
        while count > 1 and word < len(words):
            for i in range(count):
                keys[i] = words[word, dates[i], pixel]
            count, rank = _narrow(keys, dates, count, rank)
            word += 1
        out[pixel] = dates[0] if count else -1


def median_dates(words: np.ndarray, valid: Flags) -> np.ndarray:
    """The valid date with the lower median of (word, date, n) codes; -1 if none is valid."""
    count, out = len(valid), np.empty(valid.shape[1], np.int64)
    room = np.empty(count, np.uint64), np.empty(count, np.uint32)
    # One type of array, so that the kernel compiles once for all codes.
    _median_dates(np.require(words, np.uint64, ("C", "W")), valid, *room, out)
    return out
