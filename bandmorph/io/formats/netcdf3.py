"""How long a NetCDF 3 file should be. Its library does not tell where the variables lie.

It also trusts the counts in a header, and crashes on damaged ones, so this check comes first.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeVar

Item = TypeVar("Item")

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
# By type number: byte, char, short, int, float, double, then the types of version 5.
_ITEM_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
# The library's own limits, which size its buffers.
_LONGEST_NAME = 256
_MOST_DIMENSIONS = 1024


class _PastTheEndError(Exception):
    pass


def _padded(size: int) -> int:
    return size + -size % 4


def _require(is_sound: bool, what: str) -> None:
    if not is_sound:
        raise ValueError(f"its header is damaged in {what}")


class _Header:
    def __init__(self, file: IO[bytes], size: int, version: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def _expect(self, count: int) -> int:
        if (end := self._file.tell() + count) > self._size:
            raise _PastTheEndError(end)
        return count

    def _number(self, size: int) -> int:
        return int.from_bytes(self._file.read(self._expect(size)), "big")

    def count(self) -> int:
        return self._number(self._count_bytes)

    def _skip(self, count: int) -> None:
        self._file.seek(self._expect(_padded(count)), os.SEEK_CUR)

    def _item_bytes(self) -> int:
        _require((kind := self._number(4)) in _ITEM_BYTES, "a type")
        return _ITEM_BYTES[kind]

    def named_list(self, read_item: Callable[[], Item]) -> list[Item]:
        self._number(4)  # what kind of list it is
        items = []
        for _ in range(self.count()):
            _require(0 < (length := self.count()) <= _LONGEST_NAME, "a name")
            self._skip(length)
            items.append(read_item())
        return items

    def dimension(self) -> int:
        _require((length := self.count()) < 2**63, "a dimension")
        return length

    def skip_attributes(self) -> None:
        self.named_list(lambda: self._skip(self._item_bytes() * self.count()))

    def variable(self, lengths: list[int]) -> tuple[list[int], int, int]:
        """A variable's shape, the bytes of one value, and where it starts."""
        _require((rank := self.count()) <= _MOST_DIMENSIONS, "a variable's shape")
        dimensions = [self.count() for _ in range(rank)]
        _require(all(number < len(lengths) for number in dimensions), "a variable's shape")
        self.skip_attributes()
        item_bytes = self._item_bytes()
        self.count()  # its size, which overflows past 4 GiB
        return [lengths[n] for n in dimensions], item_bytes, self._number(self._offset_bytes)


def _end_of_values(header: _Header) -> int:
    records = header.dimension()
    lengths = header.named_list(header.dimension)
    header.skip_attributes()
    fixed: list[tuple[int, int]] = []
    repeated: list[tuple[int, int]] = []
    for shape, item_bytes, start in header.named_list(lambda: header.variable(lengths)):
        size = item_bytes * math.prod(filter(None, shape))  # 0 is the unlimited dimension
        _require(size < 2**64, "a variable's shape")
        (fixed if all(shape) else repeated).append((start, size))
    # A record holds one step of each such variable, padded unless there is just one.
    stride = sum(_padded(size) if len(repeated) > 1 else size for _, size in repeated)
    last = [(start + (records - 1) * stride, size) for start, size in repeated if records]
    return max((start + size for start, size in fixed + last), default=0)


def bytes_needed(location: str, size: int) -> int:
    """The least size of a whole file, or 0 for another format. A bad header is a ValueError."""
    with Path(location).open("rb") as file:
        if (signature := file.read(4)) not in SIGNATURES:
            return 0
        try:
            return _end_of_values(_Header(file, size, signature[3]))
        except _PastTheEndError as error:
            return error.args[0]
