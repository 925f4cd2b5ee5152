"""The commonest code of each window. Codes become small keys, whose votes `votes` counts."""

import functools
from collections.abc import Iterator

import numpy as np

from bandmorph.operators.footprints import Footprint
from bandmorph.operators.kernels.codes.sorting import sort_codes
from bandmorph.operators.kernels.support.compiler import Ints
from bandmorph.operators.kernels.support.planes import Planes, aligned_empty, mask_planes
from bandmorph.operators.kernels.windows.sliding import moving_edges
from bandmorph.operators.kernels.windows.votes import (
    FAN,
    PATCH_WIDTH,
    count_all,
    count_each,
    number_classes,
)

_FEW_CLASSES = 192  # up to here, counting each is faster, if a count fits in a byte
_WIDEST_SPAN = 1 << 18  # of codes that serve as keys without being ranked


def _ranked(codes: np.ndarray, mixed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (1, y, x) rank of each code, and the (plane, n) code of each rank.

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
    pitch = PATCH_WIDTH + 2 * columns
    shift = (top + rows) * pitch + left + columns
    return tuple(offsets + shift for offsets in moving_edges(footprint, pitch))


def _step(reach: int, height: int) -> int:
    """The rows of a patch without its halo: enough to repay counting the first windows whole."""
    return min(max(64, 4 * reach), height)


def _strips(
    keys: np.ndarray, count: int, valid: np.ndarray | None, footprint: Footprint
) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows at a time, the winners among (1, y, x) keys that are below `count`."""
    numbers = np.zeros(count, np.uint32)
    (height, width), (rows, columns) = keys.shape[1:], footprint.reach
    step, pitch = _step(rows, height), PATCH_WIDTH + 2 * columns
    # A spare row takes the window's step beyond the last one.
    patches = np.empty((-(-width // PATCH_WIDTH), step + 2 * rows + 1, pitch), np.uint32)
    classes = np.zeros((len(patches), min(patches[0].size, len(numbers)) + 1), np.uint32)
    winners = np.empty((step, len(patches), PATCH_WIDTH), np.uint32)
    word = np.min_scalar_type(2 * footprint.size + 1)
    narrow = Planes(np.empty((1, 1, patches[0].size), word), lanes=PATCH_WIDTH)
    leaders = Planes(aligned_empty((2, 1, step * PATCH_WIDTH), word), lanes=PATCH_WIDTH)
    few, flat = _FEW_CLASSES // word.itemsize, patches.reshape(len(patches), -1)
    shared = classes, few, _edges(footprint), rows * pitch + columns, pitch
    scores = np.empty(2 * (classes.shape[1] + FAN), np.int64)
    planes = Planes(keys), mask_planes(valid)
    for top in range(0, height, step):
        strip = winners[: height - top]
        number_classes(patches, classes, numbers, *planes, top - rows, -columns)
        count_each(strip, flat, *shared, narrow, leaders)
        if classes[:, 0].max() > few:
            count_all(strip, flat, *shared, scores)
        yield slice(top, top + step), strip.reshape(len(strip), -1)[:, :width]


def commonest(
    out: np.ndarray, codes: np.ndarray, mixed: bool, valid: np.ndarray | None, footprint: Footprint
) -> None:
    """Set `out` to the commonest valid code of each window: on a tie the centre, else the least.

    What invalid pixels get is not defined.
    """
    if len(codes) == 1 and (span := codes.max() - (least := codes.min())) < _WIDEST_SPAN:
        keys = np.empty(codes.shape, np.uint8 if span < 256 else np.uint32)
        np.subtract(codes, least, out=keys, casting="unsafe")
        for rows, winners in _strips(keys, int(span) + 1, valid, footprint):
            np.add(winners, least, out=out[0, rows], dtype=out.dtype, casting="unsafe")
        return
    keys, palette = _ranked(codes, mixed)
    for rows, winners in _strips(keys, palette.shape[1], valid, footprint):
        out[:, rows] = palette.take(winners, axis=1, mode="clip")


def voting_memory(planes: int, word: np.dtype, footprint: Footprint, shape: tuple[int, int]) -> int:
    """The most bytes that `commonest` takes, besides its arguments."""
    (height, width), (rows, columns), size = shape, footprint.reach, planes * word.itemsize
    keys = (4 if planes == 1 and size <= 2 else 4 * max(size, 8) + 72) * height * width
    patch = (_step(rows, height) + 2 * rows + 1) * (PATCH_WIDTH + 2 * columns)
    strip = patch * (24 + (20 + size) * -(-width // PATCH_WIDTH))
    return keys + strip + 4 * _WIDEST_SPAN + 64 * footprint.size
