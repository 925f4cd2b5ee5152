"""How long a NetCDF 3 file should be. Its library does not tell where the variables lie."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeVar

Item = TypeVar("Item")

# By type number: byte, char, short, int, float, double, then the types of version 5.
_ITEM_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads the fields of a header that the library has already accepted."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, version = file, file.read(4)[3]
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def _number(self, size: int) -> int:
        return int.from_bytes(self._file.read(size), "big")

    def count(self) -> int:
        return self._number(self._count_bytes)

    def _skip_values(self, item_bytes: int) -> None:
        self._file.seek(_padded(item_bytes * self.count()), os.SEEK_CUR)

    def named_list(self, read_item: Callable[[], Item]) -> list[Item]:
        self._number(4)  # what kind of list it is
        items = []
        for _ in range(self.count()):
            self._skip_values(1)  # the name
            items.append(read_item())
        return items

    def skip_attributes(self) -> None:
        self.named_list(lambda: self._skip_values(_ITEM_BYTES[self._number(4)]))

    def variable(self) -> tuple[list[int], int, int]:
        """A variable's dimensions by number, the bytes of one value, and where it starts."""
        dimensions = [self.count() for _ in range(self.count())]
        self.skip_attributes()
        item_bytes = _ITEM_BYTES[self._number(4)]
        self.count()  # its size, which overflows past 4 GiB
        return dimensions, item_bytes, self._number(self._offset_bytes)


def bytes_needed(location: str, records: int) -> int:
    """Where the last value ends, if the unlimited dimension has `records` steps."""
    with Path(location).open("rb") as file:
        header = _Header(file)
        header.count()  # the records, unless the file was streamed
        lengths = header.named_list(header.count)
        header.skip_attributes()
        variables = header.named_list(header.variable)
    fixed: list[tuple[int, int]] = []
    repeated: list[tuple[int, int]] = []
    for dimensions, item_bytes, start in variables:
        shape = [lengths[number] for number in dimensions]  # 0 is the unlimited one
        size = item_bytes * math.prod(filter(None, shape))
        (fixed if all(shape) else repeated).append((start, size))
    # A record holds one step of each such variable, padded unless there is just one.
    stride = sum(_padded(size) if repeated[1:] else size for _, size in repeated)
    last = [(start + (records - 1) * stride, size) for start, size in repeated if records]
    return max((start + size for start, size in fixed + last), default=0)
