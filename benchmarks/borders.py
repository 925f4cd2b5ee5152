"""Whether the squares in which segments are merged show in the result."""

from collections.abc import Callable

import numpy as np

import bandmorph as bm
from bandmorph.operators.segments.squares import SIDE
from benchmarks.scenes import Scene, fitted_scale

SHIFTS = (0, 23, 57, 90, 131, 166)


def edge_odds(scene: Scene, segment: Callable[..., np.ndarray] = bm.segment) -> float:
    """The edges on the borders of squares, over those on the very same lines when they are none.

    Cutting off the first rows and columns moves the squares across the ground.
    """
    scale, most = fitted_scale(scene.pixels, scene.valid), max(SHIFTS)
    down, across = [], []
    for shift in SHIFTS:
        pixels, valid = (each[..., shift:, shift:] for each in (scene.pixels, scene.valid))
        labels = segment(pixels, scale=scale, valid=valid)[0, most - shift :, most - shift :]
        down.append((labels[1:] != labels[:-1]).sum(axis=1))
        across.append((labels[:, 1:] != labels[:, :-1]).sum(axis=0))
    on_borders = elsewhere = 0.0
    for edges in map(np.array, (down, across)):  # (shift, line)
        is_border = (most + 1 + np.arange(edges.shape[1]) - np.array(SHIFTS)[:, None]) % SIDE == 0
        is_met = is_border.any(axis=0)
        on_borders += edges[is_border].sum()
        elsewhere += edges[~is_border & is_met].sum() / (len(SHIFTS) - 1)
    return on_borders / elsewhere
