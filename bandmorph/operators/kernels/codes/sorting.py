"""Sorting codes of any width.

NumPy sorts plain words with vector instructions, so codes are sorted in rounds, by some 45 bits at
a time. Each round takes the runs that are still tied, and skips the bits that a run shares.
"""

import numpy as np
from llvmlite import ir
from numba.core import types

from bandmorph.operators.codec import true_words
from bandmorph.operators.kernels.support.compiler import Flags, Index, Ints, Words, helper, kernel
from bandmorph.operators.kernels.support.vectors import emitter

# The columns of a table of runs: where one lies in the order, and its first bit that may vary.
_START, _STOP, _BIT = range(3)
_SLOT_BITS = 13  # of a hash table that stays in cache
_HASH = 0x9E3779B97F4A7C15


@emitter(types.int64)
def _bit_length(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    return builder.sub(word.type(64), builder.ctlz(word, ir.IntType(1)(0)))


@helper
def _bits_from(words: Words, bit: Index, position: Index) -> np.uint64:
    """64 bits of a code. Past its end they repeat its last word, which changes no comparison."""
    u = np.uint64  # as an index, it has no negative case
    high = words[u(bit >> 6), u(position)]
    low = words[u(min((bit >> 6) + 1, len(words) - 1)), u(position)]
    return high << u(bit & 63) | low >> u(1) >> u(63 - (bit & 63))


@helper
def _note(runs: Ints, run: int, start: Index, stop: Index, bit: Index) -> None:
    row = np.uint64(run)
    runs[row, _START], runs[row, _STOP], runs[row, _BIT] = start, stop, bit


@kernel
def _make_keys(words: Words, order: Ints, runs: Ints, bits: int, keys: Words, held: Ints) -> int:
    """List a key for each code of `runs`, with its position in `held`, and count them.

    A key is the next `bits` of the code that vary, and then its place in the run. Each run gets a
    range of keys in proportion to its length, so one sort serves all. Runs of equal codes get none.
    """
    u, count = np.uint64, 0
    for run in range(len(runs)):
        start, bit = runs[run, _START], runs[run, _BIT]
        size, width = runs[run, _STOP] - start, 0
        while bit < 64 * len(words):
            varying = u(0)
            for i in range(size):
                held[u(count + i)] = order[u(start + i)]
                keys[u(count + i)] = _bits_from(words, bit, order[u(start + i)])
                varying |= keys[u(count + i)] ^ keys[u(count)]
            width = _bit_length(varying)
            if width > 32 or (width and bit + 64 >= 64 * len(words)):
                break
            bit += 64 - width
        if not width:
            runs[run, _STOP] = start
            continue
        shift = max(width - bits, 0)
        runs[run, _BIT] = bit + 64 - shift
        base, places = u(count) << u(bits + 1), u(_bit_length(size - 1))
        for i in range(size):
            part = keys[u(count + i)] >> u(shift) & u((1 << bits) - 1)
            keys[u(count + i)] = base + (part << places | u(i))
        count += size
    return count


@kernel
def _use_keys(
    keys: Words, held: Ints, runs: Ints, order: Ints, first: Flags, tied: Ints, end: int
) -> int:
    """Order `runs` as their sorted keys say. List in `tied` those that remain, and count them.

    None remains once it has come to bit `end`.
    """
    u, done, count = np.uint64, 0, 0
    for run in range(len(runs)):
        start, bit = runs[run, _START], runs[run, _BIT]
        size, low, before = runs[run, _STOP] - start, start, ~u(0)
        places = u(_bit_length(size - 1))
        for i in range(size):
            key = keys[u(done + i)]
            order[u(start + i)] = held[u(done) + (key & (u(1) << places) - u(1))]
            first[u(start + i)] = new = key >> places != before
            _note(tied, count, low, start + i, bit)
            count += new & (start + i - low > 1) & (bit < end)
            low, before = start + i if new else low, key >> places
        _note(tied, count, low, start + size, bit)
        count += (start + size - low > 1) & (bit < end)
        done += size
    return count


@kernel
def _tally(keys: Words, places: int, slots: Ints, values: Words, counts: Ints) -> bool:
    """Count the keys' values in a hash table, and note the slot of each. False if they are many."""
    u, room = np.uint64, len(values) // 2
    for i in range(len(keys)):
        value = keys[i] >> u(places)
        slot = value * u(_HASH) >> u(64 - _SLOT_BITS)
        while values[slot] != value or not counts[slot]:
            if not counts[slot]:
                values[slot] = value
                room -= 1
                if room < 0:
                    return False
                break
            slot = slot + u(1) & u(len(values) - 1)
        counts[slot] += 1
        slots[i] = slot
    return True


@kernel
def _deal(slots: Ints, values: Words, starts: Ints, places: int, keys: Words) -> None:
    """Write the keys again, each value's from its place in `starts`."""
    u = np.uint64
    for i in range(len(slots)):
        keys[u(starts[slots[i]])] = values[slots[i]] << u(places) | u(i)
        starts[slots[i]] += 1


def _sort_by_counting(keys: np.ndarray) -> bool:
    """Sort the keys of one run if they have few values, as the top bits of imagery do."""
    places, slots = (len(keys) - 1).bit_length(), np.empty(len(keys), np.uint16)
    values, counts = np.zeros(1 << _SLOT_BITS, np.uint64), np.zeros(1 << _SLOT_BITS, np.int64)
    if not _tally(keys, places, slots, values, counts):
        return False
    used = np.flatnonzero(counts)
    used = used[values[used].argsort()]
    counts[used] = np.cumsum(counts[used]) - counts[used]
    _deal(slots, values, counts, places, keys)
    return True


def sort_codes(codes: np.ndarray, mixed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The positions of (plane, n) codes in ascending order, and where each new value starts."""
    count = codes.shape[1]
    order, first = np.arange(count), np.zeros(count, bool)
    first[:1] = True
    if count < 2:
        return order, first
    words = codes if len(codes) == 1 else true_words(codes[:, None], mixed)[:, 0]
    words = np.require(words, np.uint64, ["C", "W"])
    keys, held, runs = np.empty(count, np.uint64), np.empty_like(order), np.array([(0, count, 0)])
    while len(runs):
        count = _make_keys(words, order, runs, 63 - count.bit_length(), keys, held)
        if len(runs) > 1 or count < 1 << _SLOT_BITS or not _sort_by_counting(keys[:count]):
            keys[:count].sort()
        tied = np.empty((count // 2 + 1, 3), np.int64)  # its unused pages cost nothing
        runs = tied[: _use_keys(keys, held, runs, order, first, tied, 64 * len(words))]
    return order, first


def ranks(codes: np.ndarray, mixed: bool) -> np.ndarray:
    """One uint32 for each pixel of (plane, y, x) codes, in the same order."""
    if len(codes) * codes.itemsize <= 4:
        words = codes if len(codes) == 1 else true_words(codes, mixed)
        return words[0].astype(np.uint32)
    order, first = sort_codes(codes.reshape(len(codes), -1), mixed)
    result = np.empty(len(order), np.uint32)
    result[order] = np.cumsum(first, dtype=np.uint32)
    return result.reshape(codes.shape[1:])
