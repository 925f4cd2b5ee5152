"""What workers write tiles to. Each finished tile leaves a receipt with its checksums."""

from __future__ import annotations

import itertools
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from xxhash import xxh3_64_intdigest as checksum

from bandmorph.errors import RunError
from bandmorph.io.output.statistics import Census
from bandmorph.io.storage.folders import Folder

if TYPE_CHECKING:
    import numpy as np

Index = tuple[int, ...]
SMALLEST_BLOCK = 16
LARGEST_COG_BLOCK = 256
PIXELS = "band_data"
EXTRAS = ("valid", "alpha")

# In a job's folder: the tiles' bytes, their receipts, the file made of them, a mark of the end.
TILES, RECEIPTS, WHOLE, READY = "tiles", "receipts", "whole", "ready"


class Part(NamedTuple):
    """A range of a stored file that belongs to one tile."""

    key: str
    start: int
    length: int
    checksum: int
    note: list[int]  # whatever else the format needs to place it


class Receipt(NamedTuple):
    """Stored as a line that lists the parts, then the census and its checksum on a line each."""

    parts: list[Part]
    census: Census | None

    def to_bytes(self) -> bytes:
        lines = [json.dumps(self.parts).encode()]
        if self.census:
            lines += [text := json.dumps(self.census.to_json()).encode(), b"%d" % checksum(text)]
        return b"\n".join(lines)

    @classmethod
    def parse(cls, content: bytes) -> Receipt | None:
        """None if it is damaged."""
        listed, *more = content.split(b"\n")
        with suppress(ValueError, TypeError):
            parts = [Part(*fields) for fields in json.loads(listed)]
            if not more:
                return cls(parts, None)
            if more[1:] == [b"%d" % checksum(more[0])]:
                return cls(parts, Census.from_json(json.loads(more[0])))
        return None


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, ...]  # (*extra, band, y, x)
    dtype: str
    tile: tuple[int, int]

    def aligned(self, step: int) -> bool:
        """Whether every border between tiles lies on a multiple of `step`."""
        sides = zip(self.tile, self.shape[-2:], strict=True)
        return all(side % step == 0 or side >= length for side, length in sides)

    def block(self, largest: int) -> int:
        """The largest power of two, up to `largest`, whose blocks no two tiles share."""
        if not self.aligned(SMALLEST_BLOCK):
            raise ValueError(f"The sides of a tile must be multiples of 16, not {self.tile}.")
        while not self.aligned(largest):
            largest //= 2
        return largest

    def origins(self) -> Iterator[tuple[Index, int, int]]:
        return itertools.product(
            itertools.product(*map(range, self.shape[:-3])),
            range(0, self.shape[-2], self.tile[0]),
            range(0, self.shape[-1], self.tile[1]),
        )

    def shape_at(self, row: int, col: int) -> tuple[int, int, int] | None:
        """The shape of the tile that starts there, if one does."""
        bands, height, width = self.shape[-3:]
        if row not in range(0, height, self.tile[0]) or col not in range(0, width, self.tile[1]):
            return None
        return bands, min(self.tile[0], height - row), min(self.tile[1], width - col)


@dataclass(frozen=True)
class Sink(ABC):
    """Where tiles go, from any number of threads and processes at once. Small and picklable."""

    folder: Folder  # of this job alone
    output: str
    tiling: Tiling
    extras: tuple[str, ...]
    resumed: bool

    def write(
        self,
        index: Index,
        row: int,
        col: int,
        pixels: np.ndarray,
        extras: Mapping[str, np.ndarray],
        census: Census | None = None,
    ) -> None:
        """Store the (band, h, w) tile at a pixel offset, with the (h, w) tile of each extra."""
        expected = self.tiling.shape_at(row, col)
        if (
            pixels.shape != expected
            or pixels.dtype.name != self.tiling.dtype
            or any(extras[name].shape != pixels.shape[1:] for name in self.extras)
        ):
            raise ValueError(
                f"{pixels.dtype} {pixels.shape} at {row, col} is not a tile of {self.tiling}."
            )
        try:
            parts = self._store(tuple(map(int, index)), int(row), int(col), pixels, extras)
            self.folder.put(_receipt_key(index, row, col), Receipt(parts, census).to_bytes())
        except RunError as error:
            message = f"{self._place(index, row, col)} was not written. {error}"
            if isinstance(error.__cause__, FileNotFoundError):
                message += " Every worker must reach the output's folder under that same path."
            raise RunError(message) from error

    def holds(self, index: Index, row: int, col: int) -> bool:
        """Whether this tile is finished, and every byte of it still as it was written."""
        receipt = self._receipt(index, row, col)
        return receipt is not None and all(self._intact(part) is not None for part in receipt.parts)

    def assemble(self) -> int:
        """Make the output ready to publish. Raises RunError if a tile is missing.

        Returns how many invalid pixels a reader of nodata alone would take for valid.
        """
        whole = self._all_receipts()
        self.folder.put(READY, json.dumps(self._assemble(whole)).encode())
        return whole.census.unmarked if whole.census else 0

    @abstractmethod
    def _assemble(self, whole: Receipt) -> dict[str, int]:
        """Returns the stored bytes of each of the output's parts, by name."""

    @abstractmethod
    def _store(
        self, index: Index, row: int, col: int, pixels: np.ndarray, extras: Mapping[str, np.ndarray]
    ) -> list[Part]: ...

    def _receipt(self, index: Index, row: int, col: int) -> Receipt | None:
        return Receipt.parse(self.folder.get(_receipt_key(index, row, col)) or b"")

    def _all_receipts(self) -> Receipt:
        """The receipts as one. It has a census if each of them has."""

        def receipt_of(origin: tuple[Index, int, int]) -> Receipt:
            receipt = self._receipt(*origin)
            if receipt is None:
                raise RunError(f"{self._place(*origin)} is missing. Run again to finish it.")
            return receipt

        receipts = self.folder.each(receipt_of, self.tiling.origins())
        parts, census = next(receipts)
        for receipt in receipts:
            parts += receipt.parts
            census = census and receipt.census and census.joined(receipt.census)
        return Receipt(parts, census)

    def _intact(self, part: Part) -> bytes | None:
        content = self.folder.get(part.key, part.start, part.length)
        return content if content is not None and checksum(content) == part.checksum else None

    def _damaged(self, part: Part) -> RunError:
        return RunError(
            f"{self.folder.path(part.key)}, a part of {self.output}, changed after it was "
            "written. Run again to rewrite it."
        )

    def _place(self, index: Index, row: int, col: int) -> str:
        of_slice = f" of slice {index}" if index else ""
        return f"The tile at row {row}, column {col}{of_slice} of {self.output}"


def _receipt_key(index: Index, row: int, col: int) -> str:
    return f"{RECEIPTS}/" + ".".join(map(str, (*index, row, col)))
