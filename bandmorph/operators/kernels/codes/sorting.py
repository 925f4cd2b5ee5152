"""Sorting codes of any width."""

import numpy as np

from bandmorph.operators.codec import true_words
from bandmorph.operators.kernels.support.compiler import kernel


@kernel
def _sort_ties(words: np.ndarray, order: np.ndarray, first: np.ndarray, room: np.ndarray) -> None:
    """Finish a sort whose tied runs start where `first` is set, and mark the runs that remain.

    A three-way quicksort on one word at a time (Bentley and Sedgewick 1997), so that equal
    codes and long shared prefixes cost one look at each word.
    """
    keys, stack = room[: len(order)], room[len(order) :].view(np.int64)
    stop, random = 0, 1
    while stop < len(order):
        start = stop
        stop += 1
        while stop < len(order) and not first[stop]:
            stop += 1
        stack[0], stack[1], stack[2] = start, stop, -1
        depth = 3
        while depth:
            depth -= 3
            low, high, word = stack[depth], stack[depth + 1], stack[depth + 2]
            first[low] = True
            if word < 0:  # ~word is yet to be fetched
                word = ~word
                if high - low == 1 or word == len(words):
                    continue
                for i in range(low, high):
                    keys[i] = words[word, order[i]]
            random = (random * 1103515245 + 12345) & 0x7FFFFFFF
            pivot = keys[low + (random >> 4) % (high - low)]
            below, i, above = low, low, high
            while i < above:
                j = i
                if keys[i] < pivot:
                    j = below
                    below += 1
                elif keys[i] > pivot:
                    above -= 1
                    j = above
                keys[i], keys[j], order[i], order[j] = keys[j], keys[i], order[j], order[i]
                i += j <= i and j < above
            for part in ((low, below, word), (below, above, ~(word + 1)), (above, high, word)):
                if part[0] < part[1]:
                    stack[depth], stack[depth + 1], stack[depth + 2] = part
                    depth += 3


def _leading_bits(words: np.ndarray, room: int) -> tuple[np.ndarray, bool]:
    """Up to `room` bits of each code, from the first that varies, and whether that is all."""
    key = np.zeros(words.shape[1], np.uint64)
    for word in words:
        varying = int(np.bitwise_or.reduce(word) ^ np.bitwise_and.reduce(word))
        if not varying:
            continue
        top, bottom = varying.bit_length(), (varying & -varying).bit_length() - 1
        taken = min(room, top - bottom)
        part = (word >> (top - taken)) & ((1 << taken) - 1)
        key <<= taken
        key |= part
        room -= taken
        if taken < top - bottom:
            return key, False
    return key, True


def sort_codes(codes: np.ndarray, mixed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The positions of (plane, n) codes in ascending order, and where each new value starts."""
    count = codes.shape[1]
    first = np.ones(count, bool)
    if count < 2:
        return np.arange(count), first
    words = codes if len(codes) == 1 else true_words(codes[:, None], mixed)[:, 0]
    # NumPy sorts plain words with vector instructions, so the position rides in the low bits.
    position_bits = (count - 1).bit_length()
    key, whole = _leading_bits(words, 64 - position_bits)
    key <<= position_bits
    key |= np.arange(count, dtype=np.uint64)
    key.sort()
    order = key.view(np.int64) & ((1 << position_bits) - 1)
    key >>= position_bits
    np.not_equal(key[1:], key[:-1], out=first[1:])
    if not whole:
        # The stack holds disjoint ranges, three numbers each; its unused pages cost nothing.
        room = np.empty(4 * count + 3, np.uint64)
        _sort_ties(np.require(words, np.uint64, ["C", "W"]), order, first, room)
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
