"""How long a TIFF file must be. GDAL passes over a cut tag or mask with only a warning."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

_TYPE_BYTES = {3: 2, 8: 2, 4: 4, 9: 4, 11: 4, 13: 4, 5: 8, 10: 8, 12: 8, 16: 8, 17: 8, 18: 8}
_BLOCK_TAGS = ((273, 279), (324, 325))  # The offsets and sizes of strips, and of tiles.
_MOST_DIRECTORIES = 256


class _PastTheEndError(Exception):
    pass


class _Tiff:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        self.order = "<" if self._bytes(0, 2) == b"II" else ">"
        is_big = self._unpack("H", 2)[0] == 43
        self.word, self.counter = ("Q", "Q") if is_big else ("I", "H")

    def _require(self, end: int) -> None:
        if end > self.size:
            raise _PastTheEndError(end)

    def _bytes(self, offset: int, count: int) -> bytes:
        self._require(offset + count)
        self.file.seek(offset)
        return self.file.read(count)

    def _unpack(self, layout: str, offset: int) -> tuple[int, ...]:
        layout = self.order + layout
        return struct.unpack(layout, self._bytes(offset, struct.calcsize(layout)))

    def check(self) -> None:
        (offset,) = self._unpack(self.word, struct.calcsize(self.word))
        for _ in range(_MOST_DIRECTORIES):
            if offset:
                offset = self._check_directory(offset)

    def _check_directory(self, offset: int) -> int:
        """Check one image's tags and blocks, and return the offset of the next image."""
        word = struct.calcsize(self.word)
        entry, first = 4 + 2 * word, offset + struct.calcsize(self.counter)
        end = first + entry * self._unpack(self.counter, offset)[0]
        (following,) = self._unpack(self.word, end)
        tables = {}
        for at in range(first, end, entry):
            tag, kind, count, pointer = self._unpack(f"HH{self.word * 2}", at)
            width = _TYPE_BYTES.get(kind, 1)
            start = pointer if count * width > word else at + entry - word
            self._require(start + count * width)
            if any(tag in pair for pair in _BLOCK_TAGS):
                table = np.frombuffer(self._bytes(start, count * width), f"{self.order}u{width}")
                tables[tag] = table.astype(np.uint64)
        for offsets, sizes in (map(tables.get, pair) for pair in _BLOCK_TAGS):
            if offsets is not None and sizes is not None and offsets.size == sizes.size:
                self._require(int((offsets + sizes).max(initial=0)))
        return following


def bytes_needed(path: str, size: int) -> int:
    """`size` if the file is whole, and otherwise a greater size that it must at least have."""
    with Path(path).open("rb") as file:
        return bytes_needed_in(file, size)


def bytes_needed_in(file: BinaryIO, size: int) -> int:
    try:
        _Tiff(file, size).check()
    except _PastTheEndError as error:
        return error.args[0]
    return size
