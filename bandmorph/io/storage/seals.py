"""Checksums of a staged tile: one of all its bytes, and one of each rim that neighbours read.

Eight tiles read a rim of each tile. If they had to check all of it, a pass would take a quarter
longer.
"""

from collections.abc import Sequence

import numpy as np
import xxhash

# A row of (top, bottom, left, right, checksum) for the whole, then one for each rim.
# In format 1 of the records it is the first checksum alone.
Seal = np.ndarray
_RIMS_IN_A_SIDE = 4  # wider ones save nothing


def checksum(content: bytes | np.ndarray) -> int:
    buffer = np.ascontiguousarray(content).data if isinstance(content, np.ndarray) else content
    return xxhash.xxh3_64_intdigest(buffer) >> 1


def make(planes: np.ndarray, whole: int, depth: Sequence[int]) -> Seal:
    """`depth` is the rows and columns of a rim, and `whole` the checksum of the stored bytes."""
    (height, width), (rows, columns), rims = planes.shape[1:], depth, []
    if 0 < _RIMS_IN_A_SIDE * rows <= height:
        rims += [(0, rows, 0, width), (height - rows, height, 0, width)]
    if 0 < _RIMS_IN_A_SIDE * columns <= width:
        rims += [(0, height, 0, columns), (0, height, width - columns, width)]
    sealed = [(*rim, checksum(planes[:, slice(*rim[:2]), slice(*rim[2:])])) for rim in rims]
    return np.array([(0, height, 0, width, whole), *sealed], np.int64)


def of_whole(seal: Seal) -> int:
    return int(np.atleast_2d(seal)[0, -1])


def covers(seal: Seal, stored: np.ndarray, rows: slice, columns: slice) -> bool:
    """Whether these pixels of a stored tile are as they were written."""
    for top, bottom, left, right, expected in np.atleast_2d(seal)[1:].tolist():
        if (
            top <= rows.start < rows.stop <= bottom
            and left <= columns.start < columns.stop <= right
        ):
            return checksum(stored[:, top:bottom, left:right]) == expected
    return checksum(stored) == of_whole(seal)
