"""Counting the classes in windows.

The image is cut into small patches, and the classes that occur in each are numbered from 1; 0 is
no vote. Where they are few, each is counted in turn for a vector of windows at once. Where they
are many, one window at a time keeps a count of all. Both ways take a patch as one long row, and
give the key of each window's winner.
"""

import numpy as np
from llvmlite import ir

from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    emitter,
    fill_run,
    get,
    put,
    resize,
    splat,
    temporary,
)

PATCH_WIDTH = 128  # of a patch without its halo, and of a vector
_SMALL_WINDOW = 256  # pixels: up to here, looking at each is faster than keeping a tree
FAN = 8  # of the tree of scores
_VOTE = 1 << 32  # a score has its count above the complement of its key
_FIRST = ir.IntType(64)(0)


@kernel
def number_classes(
    patches: Ints,
    classes: Ints,
    numbers: Ints,
    keys: Planes,
    valid: Planes,
    top: int,
    left: int,
) -> None:
    """Fill a row of patches. `classes` gets how many each has, and then the key of each number.

    `numbers` has a 0 for every key, before and after.
    """
    count, height, width = patches.shape
    for patch in range(count):
        start, found = left + patch * PATCH_WIDTH, 0
        first, stop = max(-start, 0), min(width, keys.width - start)
        for i in range(height):
            row = patches[patch, i]
            for j in range(width):
                row[j] = 0
            if not 0 <= top + i < keys.height:
                continue
            source, flags = at(keys, top + i, start), at(valid, top + i, start)
            for j in range(first, stop):
                if valid.height == 0 or get(flags, 0, j):
                    key = get(source, 0, j)
                    number = numbers[key]
                    if not number:
                        found += 1
                        numbers[key], classes[patch, found], number = found, key, found
                    row[np.uint64(j)] = number
        classes[patch, 0] = found
        for number in range(1, found + 1):
            numbers[classes[patch, number]] = 0


def _matches(builder: ir.IRBuilder, pixels: Cursor, number: ir.Value) -> tuple[ir.Value, ir.Value]:
    """A vector of `number`, and one that is 1 where the pixels equal it."""
    wanted = splat(builder, resize(builder, number, pixels.vector.element), pixels.kind.lanes)
    is_equal = builder.icmp_unsigned("==", pixels.load(_FIRST), wanted)
    return wanted, builder.zext(is_equal, pixels.vector)


@emitter()
def _add_votes(builder: ir.IRBuilder, votes: Cursor, pixels: Cursor, number: ir.Value) -> None:
    votes.store(_FIRST, builder.add(votes.load(_FIRST), _matches(builder, pixels, number)[1]))


@emitter()
def _elect(
    builder: ir.IRBuilder,
    leaders: Cursor,
    entered: Cursor,
    left: Cursor,
    centres: Cursor,
    number: ir.Value,
) -> None:
    """Put a class in `leaders` (score, class) where it does better. The centre has half a vote."""
    wanted, is_centre = _matches(builder, centres, number)
    votes = builder.sub(entered.load(_FIRST), left.load(_FIRST))
    score = builder.add(builder.add(votes, votes), is_centre)
    wins = builder.icmp_unsigned(">", score, leaders.load(_FIRST))
    for plane, new in ((_FIRST, score), (_FIRST.type(1), wanted)):
        leaders.store(plane, builder.select(wins, new, leaders.load(plane)))


@kernel
def count_each(
    winners: Ints,
    patches: Ints,
    classes: Ints,
    few: int,
    edges: tuple[Ints, ...],
    centre: int,
    pitch: int,
    narrow: Planes,
    leaders: Planes,
) -> None:
    """Set the `winners` of the patches of `few` classes. Windows move down, least class first."""
    window, _, downwards = edges
    entered, left = temporary(narrow), temporary(narrow)
    for patch in range(len(patches)):
        count = classes[patch, 0]
        if count > few:
            continue
        for i in range(patches.shape[1]):
            put(narrow, 0, i, patches[patch, i])
        fill_run(leaders, leaders.width, False)
        previous = -1
        for _ in range(count):
            number, least = 0, _VOTE
            for other in range(1, count + 1):
                if previous < classes[patch, other] < least:
                    number, least = other, classes[patch, other]
            previous = least
            fill_run(entered, PATCH_WIDTH, False)
            fill_run(left, PATCH_WIDTH, False)
            for i in range(len(window)):
                _add_votes(entered, at(narrow, 0, window[i]), number)
            for y in range(len(winners)):
                corner = at(narrow, 0, y * pitch)
                _elect(
                    at(leaders, 0, y * PATCH_WIDTH), entered, left, at(corner, 0, centre), number
                )
                for i in range(downwards.shape[1]):
                    _add_votes(entered, at(corner, 0, downwards[0, i]), number)
                    _add_votes(left, at(corner, 0, downwards[1, i]), number)
        for y in range(len(winners)):
            for x in range(PATCH_WIDTH):
                winners[y, patch, x] = classes[patch, get(leaders, 1, y * PATCH_WIDTH + x)]


@helper
def _vote(scores: Ints, node: int, leaf_only: bool) -> None:
    """Count one more for a leaf, and raise the nodes above it that it now beats."""
    score = scores[np.uint64(node)] = scores[np.uint64(node)] + _VOTE
    while node and not leaf_only:
        node = (node - 1) // FAN
        if scores[np.uint64(node)] >= score:
            break
        scores[np.uint64(node)] = score


@helper
def _leader(scores: Ints, leaves: int) -> int:
    """The best score. A lost vote leaves nodes too high, and they are put right only here."""
    while True:
        node, best = 0, scores[0]
        while node < leaves:
            child, highest = 0, scores[np.uint64(FAN * node + 1)]
            for other in range(1, FAN):
                score = scores[np.uint64(FAN * node + 1 + other)]
                child, highest = other if score > highest else child, max(score, highest)
            scores[node] = highest
            if highest < best:
                break
            node = FAN * node + 1 + child
        else:
            return best
        while node:
            node = (node - 1) // FAN
            highest = 0
            for other in range(FAN):
                highest = max(highest, scores[np.uint64(FAN * node + 1 + other)])
            scores[node] = highest


@kernel
def count_all(
    winners: Ints,
    patches: Ints,
    classes: Ints,
    few: int,
    edges: tuple[Ints, ...],
    centre: int,
    pitch: int,
    scores: Ints,
) -> None:
    """Set the `winners` of the patches of more than `few` classes. The window snakes through.

    `scores` is a tree, whose leaves are the classes, and whose nodes are at least their children.
    """
    window, sideways, downwards = edges
    is_small = len(window) <= _SMALL_WINDOW
    for patch in range(len(patches)):
        count, pixels = classes[patch, 0], patches[patch]
        if count <= few:
            continue
        leaves = count // (FAN - 1) + 1  # where they start, with that of no vote
        for node in range(FAN * leaves + 1):
            scores[node] = 0
        tally = scores[leaves:]
        tally[0] = -(1 << 62)
        for number in range(1, count + 1):
            tally[number] = _VOTE - 1 - classes[patch, number]
        for i in range(len(window)):
            _vote(scores, leaves + pixels[window[i]], is_small)
        for y in range(len(winners)):
            back = y & 1
            for step in range(PATCH_WIDTH):
                x = PATCH_WIDTH - 1 - step if back else step
                corner, best = y * pitch + x, 0
                if is_small:
                    for i in range(len(window)):
                        best = max(best, tally[pixels[np.uint64(corner + window[i])]])
                else:
                    best = _leader(scores, leaves)
                own = tally[pixels[corner + centre]]
                winners[y, patch, x] = ~(own if own >> 32 == best >> 32 else best)
                edge, new, start = sideways, back, corner - back
                if step == PATCH_WIDTH - 1:
                    edge, new, start = downwards, 0, corner
                for i in range(edge.shape[1]):
                    tally[pixels[np.uint64(start + edge[1 - new, i])]] -= _VOTE
                for i in range(edge.shape[1]):
                    _vote(scores, leaves + pixels[np.uint64(start + edge[new, i])], is_small)
