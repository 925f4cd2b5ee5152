"""The commonest code of each window.

The image is cut into small patches, and the classes that occur in each are numbered from 1; 0 is
no vote. Where they are few, each is counted in turn for a vector of windows at once. Where they
are many, one window at a time keeps a count of all.
"""

import functools

import numpy as np
from llvmlite import ir

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.codes.sorting import sort_codes
from bandmorph.operators.kernels.support.compiler import Ints, helper, kernel
from bandmorph.operators.kernels.support.planes import Planes, aligned_empty, mask_planes
from bandmorph.operators.kernels.support.vectors import (
    Cursor,
    at,
    copy,
    emitter,
    fill_run,
    get,
    lanes,
    put,
    resize,
    splat,
    temporary,
)
from bandmorph.operators.kernels.windows.sliding import moving_edges

_WIDTH = 64  # of a patch, without its halo: whole vectors of any word
_FEW_CLASSES = 192  # over the bytes of a count: up to here, counting each is the faster way
_FAN = 8  # of the tree of scores
_VOTE = 1 << 32  # a score has its count above its key
_FIRST = ir.IntType(64)(0)


@kernel
def _number(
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
        start, found = left + patch * _WIDTH, 0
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
def _count_each(
    winners: Ints,
    patches: Ints,
    classes: Ints,
    few: int,
    edges: tuple[Ints, Ints, Ints],
    centre: int,
    narrow: Planes,
    leaders: Planes,
) -> None:
    """Set the `winners` of the patches of `few` classes. Windows move down, least class first."""
    (window, _, downwards), pitch = edges, patches.shape[2]
    entered, left = temporary(narrow), temporary(narrow)
    for patch in range(len(patches)):
        count = classes[patch, 0]
        if count > few:
            continue
        for i in range(patches.shape[1]):
            for j in range(pitch):
                put(narrow, 0, i * pitch + j, patches[patch, i, j])
        fill_run(leaders, leaders.width, False)
        previous = -1
        for _ in range(count):
            number, least = 0, _VOTE
            for other in range(1, count + 1):
                if previous < classes[patch, other] < least:
                    number, least = other, classes[patch, other]
            previous = least
            for x in range(0, _WIDTH, lanes(narrow)):
                fill_run(entered, lanes(narrow), False)
                copy(left, entered)
                for i in range(len(window)):
                    _add_votes(entered, at(narrow, 0, x + window[i]), number)
                for y in range(len(winners)):
                    corner = at(narrow, 0, y * pitch + x)
                    here = at(leaders, 0, y * _WIDTH + x)
                    _elect(here, entered, left, at(corner, 0, centre), number)
                    for i in range(downwards.shape[1]):
                        _add_votes(entered, at(corner, 0, downwards[0, i]), number)
                        _add_votes(left, at(corner, 0, downwards[1, i]), number)
        for y in range(len(winners)):
            for x in range(_WIDTH):
                winners[y, patch, x] = classes[patch, get(leaders, 1, y * _WIDTH + x)]


@helper
def _vote(scores: Ints, node: int) -> None:
    score = scores[np.uint64(node)] + _VOTE
    while scores[np.uint64(node)] < score:
        scores[np.uint64(node)] = score
        node = (node - 1) // _FAN if node else 0


@helper
def _leader(scores: Ints, leaves: int) -> int:
    """The best score. A lost vote leaves nodes too high, and they are put right only here."""
    while True:
        node, best = 0, scores[0]
        while node < leaves:
            child, highest = 0, scores[np.uint64(_FAN * node + 1)]
            for other in range(1, _FAN):
                score = scores[np.uint64(_FAN * node + 1 + other)]
                child, highest = other if score > highest else child, max(score, highest)
            scores[node] = highest
            if highest < best:
                break
            node = _FAN * node + 1 + child
        else:
            return best
        while node:
            node = (node - 1) // _FAN
            highest = 0
            for other in range(_FAN):
                highest = max(highest, scores[np.uint64(_FAN * node + 1 + other)])
            scores[node] = highest


@kernel
def _count_all(
    winners: Ints,
    patches: Ints,
    classes: Ints,
    few: int,
    edges: tuple[Ints, Ints, Ints],
    centre: int,
    pitch: int,
    scores: Ints,
) -> None:
    """Set the `winners` of the other patches, each given as one row. The window snakes through.

    `scores` is a tree, whose leaves are the classes, and whose nodes are at least their children.
    """
    window, sideways, downwards = edges
    for patch in range(len(patches)):
        count, pixels = classes[patch, 0], patches[patch]
        if count <= few:
            continue
        leaves = count // (_FAN - 1) + 1  # where they start, with that of no vote
        for node in range(_FAN * leaves + 1):
            scores[node] = 0
        scores[leaves] = -(1 << 62)
        for number in range(1, count + 1):
            scores[leaves + number] = _VOTE - 1 - classes[patch, number]
        for i in range(len(window)):
            _vote(scores, leaves + pixels[window[i]])
        for y in range(len(winners)):
            back = y & 1
            for step in range(_WIDTH):
                x = _WIDTH - 1 - step if back else step
                corner, best = y * pitch + x, _leader(scores, leaves)
                own = scores[leaves + pixels[corner + centre]]
                winners[y, patch, x] = ~(own if own >> 32 == best >> 32 else best)
                edge, new, start = sideways, back, corner - back
                if step == _WIDTH - 1:
                    edge, new, start = downwards, 0, corner
                for i in range(edge.shape[1]):
                    scores[np.uint64(leaves + pixels[np.uint64(start + edge[1 - new, i])])] -= _VOTE
                for i in range(edge.shape[1]):
                    _vote(scores, leaves + pixels[np.uint64(start + edge[new, i])])


def _keyed(codes: np.ndarray, mixed: bool) -> tuple[np.ndarray, np.ndarray]:
    """(1, y, x) small numbers in the order of the codes, and the (plane, n) code of each number.

    Only the first pixel of each run is sorted.
    """
    flat = codes.reshape(len(codes), -1)
    is_first = np.zeros(flat.shape[1], bool)
    is_first[0] = True
    for plane in flat:
        is_first[1:] |= plane[1:] != plane[:-1]
    starts = np.flatnonzero(is_first)
    heads = flat if is_first.all() else flat.take(starts, axis=1)
    order, is_new = sort_codes(heads, mixed)
    ranks = np.empty(len(order), np.uint32)
    ranks[order] = np.cumsum(is_new, dtype=np.uint32) - 1
    keys = ranks.repeat(np.diff(starts, append=flat.shape[1]))
    return keys.reshape(1, *codes.shape[1:]), heads.take(order[is_new], axis=1)


@functools.lru_cache(maxsize=16)
def _edges(footprint: Footprint) -> tuple[Ints, ...]:
    """The window and its edges, from the corner of a box that has the centre in its middle."""
    (rows, columns), (top, _, left, _) = footprint.reach, footprint._box
    pitch = _WIDTH + 2 * columns
    shift = (top + rows) * pitch + left + columns
    return tuple(offsets + shift for offsets in moving_edges(footprint, pitch))


def _step(reach: int, height: int) -> int:
    """The rows of a patch without its halo: enough to repay counting the first windows whole."""
    return min(max(64, 4 * reach), height)


def commonest(
    out: np.ndarray, codes: np.ndarray, mixed: bool, valid: np.ndarray | None, footprint: Footprint
) -> None:
    """Set `out` to the commonest valid code of each window: on a tie the centre, else the least.

    What invalid pixels get is not defined.
    """
    is_small = len(codes) == 1 and codes.itemsize <= 2
    keys, palette = (codes, None) if is_small else _keyed(codes, mixed)
    numbers = np.zeros(1 << 8 * codes.itemsize if palette is None else palette.shape[1], np.uint32)
    (height, width), (rows, columns) = codes.shape[1:], footprint.reach
    step, pitch = _step(rows, height), _WIDTH + 2 * columns
    # A spare row takes the window's step beyond the last one.
    patches = np.empty((-(-width // _WIDTH), step + 2 * rows + 1, pitch), np.uint32)
    classes = np.zeros((len(patches), min(patches[0].size, len(numbers)) + 1), np.uint32)
    winners = np.empty((step, len(patches), _WIDTH), np.uint32)
    word = np.min_scalar_type(2 * footprint.size + 1)
    narrow = Planes(np.empty((1, 1, patches[0].size), word))
    leaders = Planes(aligned_empty((2, 1, step * _WIDTH), word))
    few, flat = _FEW_CLASSES // word.itemsize, patches.reshape(len(patches), -1)
    shared = classes, few, _edges(footprint), rows * pitch + columns
    scores = np.empty(2 * (classes.shape[1] + _FAN), np.int64)
    planes = Planes(keys), mask_planes(valid)
    for top in range(0, height, step):
        strip = winners[: height - top]
        _number(patches, classes, numbers, *planes, top - rows, -columns)
        _count_each(strip, patches, *shared, narrow, leaders)
        if classes[:, 0].max() > few:
            _count_all(strip, flat, *shared, pitch, scores)
        chosen = strip.reshape(len(strip), -1)[:, :width]
        out[:, top : top + step] = (
            chosen if palette is None else palette.take(chosen, 1, mode="clip")
        )


def voting_memory(planes: int, word: np.dtype, footprint: Footprint, shape: tuple[int, int]) -> int:
    """The most bytes that `commonest` takes, besides its arguments."""
    (height, width), (rows, columns), size = shape, footprint.reach, planes * word.itemsize
    sorting = 0 if planes == 1 and size <= 2 else (4 * max(size, 8) + 72) * height * width
    patch = (_step(rows, height) + 2 * rows + 1) * (_WIDTH + 2 * columns)
    return sorting + patch * (24 + (20 + size) * -(-width // _WIDTH)) + 64 * footprint.size
