"""A mask with a buffer around it."""

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.io.sources.base import Index, Shape, Source, length
from bandmorph.io.sources.derived import DerivedSource

Disk = tuple[int, ...]  # how many columns it reaches in its middle row, and in each row after
NO_BUFFER: Disk = (0,)

_WORD = np.dtype("<u8")


def reach_of(disk: Disk) -> Shape:
    """In rows and columns."""
    return len(disk) - 1, disk[0]


@stored_as("Grown")
class Grown(DerivedSource):
    """True within a disk of any true pixel of a source that is larger by its reach on each side."""

    def __init__(self, part: Source, disk: Disk) -> None:
        super().__init__(part)
        self.disk, (down, across) = disk, reach_of(disk)
        self.shape = (*self.shape[:-2], part.shape[-2] - 2 * down, part.shape[-1] - 2 * across)

    def settings(self) -> tuple[object, ...]:
        return self.disk

    def reading_bytes(self, window: Shape) -> int:
        part, (down, across) = self.parts[0], reach_of(self.disk)
        wider = window[0] + 2 * down, window[1] + 2 * across + 64
        return part.window_bytes(wider) + max(part.reading_bytes(wider), 2 * wider[0] * wider[1])

    def fill(self, out: np.ndarray, index: Index, rows: slice, cols: slice) -> None:
        down, across = reach_of(self.disk)
        wider = slice(rows.start, rows.stop + 2 * down), slice(cols.start, cols.stop + 2 * across)
        for band, flags in zip(out, self.parts[0].read(index, *wider), strict=True):
            grown = _dilated(_packed(flags), self.disk).view(np.uint8)
            band[...] = np.unpackbits(grown, axis=1, bitorder="little").view(bool)[
                :, across : across + length(cols)
            ]


def _packed(flags: np.ndarray) -> np.ndarray:
    """64 pixels of a row in each word, the first in the lowest bit."""
    octets = np.packbits(flags, axis=1, bitorder="little")
    return np.pad(octets, ((0, 0), (0, -octets.shape[1] % _WORD.itemsize))).view(_WORD)


def _dilated(words: np.ndarray, disk: Disk) -> np.ndarray:
    """The inner rows. From the disk's top to its middle, the same rows only ever get wider."""
    down, reached = len(disk) - 1, 0
    grown = np.zeros_like(words[: len(words) - 2 * down])
    if not words.any():
        return grown
    for row in range(down, -1, -1):
        while reached < disk[row]:
            step = min(disk[row] - reached, 2 * reached + 1, 63)  # A longer one would leave gaps.
            words, reached = _widened(words, step), reached + step
        for top in {down - row, down + row}:
            grown |= words[top : top + len(grown)]
    return grown


def _widened(words: np.ndarray, step: int) -> np.ndarray:
    """Each bit also `step` to its left and right. What spills over a row stays in the rim."""
    line = words.ravel()
    wider = line | line << step | line >> step
    wider[1:] |= line[:-1] >> 64 - step
    wider[:-1] |= line[1:] << 64 - step
    return wider.reshape(words.shape)
