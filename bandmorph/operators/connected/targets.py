"""The targets that tiles exchange, so that each pixel finds its nearest one.

Targets are (2, n) rows and columns. The straight line from a pixel to its nearest target has that
nearest target all along. So only those targets matter across an edge that are the nearest, or tie
for it, at some point of it, which may lie between two of its pixels. There is at most one for each
row or column that meets the edge's line.
"""

import numpy as np

from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.kernels.connected.distances import nearest_to_edge

BYTES_TO_SIFT = 128  # for each target, while those that matter are picked


def row_ends(flags: np.ndarray) -> np.ndarray:
    """The first and the last true pixel of each row."""
    rows = np.flatnonzero(flags.any(axis=1))
    first, last = flags.argmax(axis=1), flags.shape[1] - 1 - flags[:, ::-1].argmax(axis=1)
    return np.hstack([[rows, first[rows]], [rows, last[rows]]])


def crossing(
    targets: np.ndarray, place: Place, weights: tuple[int, int], inwards: bool
) -> np.ndarray:
    """Which of a scene's targets lie outside a rectangle and matter inside it, or else the other
    way round. `weights` are those of a square row and a square column."""
    relative = targets - [[place.top], [place.left]]
    matters = np.zeros(targets.shape[1], bool)
    for axis, corner in enumerate((place.top, place.left)):
        along, length, size = relative[1 - axis], place.shape[1 - axis], place.shape[axis]
        for depth, is_shared in (
            (relative[axis], corner > 0),
            (size - 1 - relative[axis], corner + size < place.scene[axis]),
        ):
            if is_shared:
                away = np.where(depth < 0, -depth, -1) if inwards else depth
                pair = weights[1 - axis], weights[axis]
                matters[nearest_to_edge(along, away, length, pair)] = True
    return matters
