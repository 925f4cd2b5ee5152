"""What the formats of a table have in common."""

from __future__ import annotations

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bandmorph._extras import require
from bandmorph.errors import InputError
from bandmorph.io.output.tables.rows import Table
from bandmorph.io.storage import files
from bandmorph.io.storage.folders import Folder

if TYPE_CHECKING:
    from rasterio.crs import CRS

RECORD, VERSION_KEY = "bandmorph", "bandmorph_format"
VERSION = 1  # of the layout of each format
GEOMETRY = "geometry"

_UNWRITABLE = re.compile("[\0\ud800-\udfff]")


class TableFile(ABC):
    """The file at `place`, which need not exist."""

    name: str
    packages: tuple[str, ...] = ()
    holds_outlines = True
    own_columns: tuple[str, ...] = (GEOMETRY,)

    def __init__(self, place: Folder) -> None:
        self.place = place

    def check(self, crs: CRS | None, columns: Sequence[str]) -> None:
        """Raise unless such a table can be written."""
        for package in self.packages:
            require(package, "vector", f"Writing {self.name}")
        taken = {self._compared(name): name for name in self.own_columns}
        for column in columns:
            if _UNWRITABLE.search(column):
                raise InputError(
                    f"{self.name} cannot hold a column named {column!r}. Rename that band."
                )
            if (key := self._compared(column)) in taken:
                raise InputError(
                    f"{self.name} cannot tell the column {column!r} from its column "
                    f"{taken[key]!r}. Rename that band or dimension, or choose another format."
                )
            taken[key] = column

    @abstractmethod
    def write(self, table: Table, staging: Folder) -> dict[str, bytes]:
        """Write the table as `WHOLE` in `staging`. Gives any files to go beside it, by suffix."""

    @abstractmethod
    def recorded(self) -> Any:
        """The record that the file was written with, or None."""

    @abstractmethod
    def is_cut(self) -> bool:
        """Whether the file starts as one of ours does, and lacks its end."""

    def _compared(self, column: str) -> str:
        return column

    @property
    def _stem(self) -> str:
        return _UNWRITABLE.sub("_", Path(self.place.root).stem)

    def _size(self) -> int:
        with files.accessing(self.place.root):
            return files.stamp(self.place.root).size

    def _head(self, length: int) -> bytes:
        return self.place.get("", 0, length) or b""

    def _tail(self, length: int) -> bytes:
        return self.place.get("", max(0, self._size() - length), length) or b""


def tags_of(record: Mapping[str, Any]) -> dict[str, str]:
    return {RECORD: json.dumps(record), VERSION_KEY: str(VERSION)}
