"""A COG from tiles. Workers compress the blocks, so that assembly is little more than a copy.

Overview level k takes every 2**k-th pixel, and so invents no spectrum. A tile encodes each level
in which it covers whole blocks, and leaves raw pieces of the next, from which assembly builds
the few remaining blocks.
"""

import itertools
import math
import tempfile
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bandmorph.errors import RunError
from bandmorph.io.output import tiff
from bandmorph.io.output.cog_blocks import BlockCodec, Planes
from bandmorph.io.output.sink import (
    LARGEST_COG_BLOCK,
    TILES,
    WHOLE,
    Index,
    Part,
    Receipt,
    Sink,
    checksum,
)
from bandmorph.io.output.statistics import Census
from bandmorph.io.storage.flushing import start_flush
from bandmorph.io.storage.folders import LocalFolder, explained

MODEL = "model.tif"
_FLUSH_BYTES = 8 * 2**20

Position = tuple[int, int, int]  # level, block row, block column
Encoded = Iterator[tuple[list[int], bytes]]  # the note and content of each part


@dataclass(frozen=True)
class CogSink(Sink):
    """The tiles of a COG, as parts.

    A part's note is its position, then its blocks' sizes or, for a raw piece, its window.
    """

    codec: BlockCodec
    nodata: str | None  # not in the model, since rasterio would round a 64-bit integer

    @property
    def _level_count(self) -> int:
        longest = max(self.tiling.shape[-2:])
        return 1 + ((longest - 1) // LARGEST_COG_BLOCK).bit_length()

    @property
    def _raw_level(self) -> int:
        """The first level whose blocks are shared between tiles; the level count if none is."""
        levels = range(self._level_count)
        shared = (level for level in levels if not self.tiling.aligned(self.codec.side << level))
        return next(shared, len(levels))

    def _size(self, level: int) -> tuple[int, int]:
        height, width = self.tiling.shape[-2:]
        return -(-height >> level), -(-width >> level)

    def _grid(self, level: int) -> tuple[int, int]:
        height, width = self._size(level)
        return -(-height // self.codec.side), -(-width // self.codec.side)

    def _store(
        self, index: Index, row: int, col: int, pixels: np.ndarray, extras: Mapping[str, np.ndarray]
    ) -> list[Part]:
        planes = [*pixels, *(extras[name] for name in ("alpha", "valid") if name in self.extras)]
        key = f"{TILES}/{row}.{col}"
        parts, start = [], 0
        with self.folder.create(key) as file:
            for note, content in self._encoded(planes, row, col):
                file.write(content)
                parts.append(Part(key, start, len(content), checksum(content), note))
                start += len(content)
        return parts

    def _encoded(self, planes: Planes, row: int, col: int) -> Encoded:
        for level in range(self._raw_level):
            yield from self._block_rows(level, planes, row >> level, col >> level)
            planes = [plane[::2, ::2] for plane in planes]
        if (level := self._raw_level) < self._level_count:
            yield from self._raw_pieces(level, planes, row >> level, col >> level)

    def _block_rows(self, level: int, planes: Planes, row: int, col: int) -> Encoded:
        side = self.codec.side
        height, width = planes[0].shape
        for top in range(0, height, side):
            blocks = []
            for left in range(0, width, side):
                blocks += self.codec.encode(
                    [p[top : top + side, left : left + side] for p in planes]
                )
            note = [level, (row + top) // side, col // side, *map(len, blocks)]
            yield note, b"".join(map(tiff.framed, blocks))

    def _raw_pieces(self, level: int, planes: Planes, row: int, col: int) -> Encoded:
        side = self.codec.side
        height, width = planes[0].shape
        for rows, cols in itertools.product(_cut(row, height, side), _cut(col, width, side)):
            piece = np.array([plane[rows, cols] for plane in planes], self.codec.dtype)
            block_row, top = divmod(row + rows.start, side)
            block_col, left = divmod(col + cols.start, side)
            yield [level, block_row, block_col, top, left, *piece.shape[1:]], piece.tobytes()

    def _assemble(self, whole: Receipt) -> dict[str, int]:
        runs: list[Part] = []
        pieces: dict[Position, list[Part]] = defaultdict(list)
        raw_level = self._raw_level
        for part in whole.parts:
            level, block_row, block_col, *_ = part.note
            (pieces[level, block_row, block_col] if level == raw_level else runs).append(part)
        runs.sort(key=_file_order)
        nearby = self.folder.root if isinstance(self.folder, LocalFolder) else tempfile.gettempdir()
        with (
            explained(f"assemble {self.output} in", nearby),
            tempfile.TemporaryFile(dir=nearby) as spill,
        ):
            spilled = []
            for note, content in self._shared_blocks(pieces):
                spilled.append(Part("", spill.tell(), spill.write(content), 0, note))
            spilled.sort(key=_file_order)
            unmask = self.codec.masked and bool(whole.census and not whole.census.needs_mask)
            levels = self._levels([part.note for part in spilled + runs], unmask)
            header = tiff.header(self._model(whole.census), levels, self.codec.side)
            size = len(header) + sum(part.length for part in spilled + runs)
            with self.folder.create(WHOLE, size=size) as file:
                flushed = file.write(header)
                for part in spilled:
                    spill.seek(part.start)
                    file.write(_blocks(part, spill.read(part.length), unmask))
                for part, content in zip(runs, self.folder.each(self._verified, runs), strict=True):
                    file.write(_blocks(part, content, unmask))
                    if file.tell() > flushed + _FLUSH_BYTES:
                        flushed = file.tell()
                        start_flush(file)
                return {WHOLE: file.tell()}

    def _shared_blocks(self, pieces: Mapping[Position, list[Part]]) -> Encoded:
        top = self._level_count - 1
        if pieces:
            for row, col in np.ndindex(self._grid(top)):
                yield from self._gathered((top, row, col), pieces)

    def _gathered(
        self, position: Position, pieces: Mapping[Position, list[Part]]
    ) -> Generator[tuple[list[int], bytes], None, np.ndarray]:
        """Encode a block and the shared ones under it, depth first so that few are held at once."""
        level, block_row, block_col = position
        side, half = self.codec.side, self.codec.side // 2
        planes = np.zeros((self.codec.samples + self.codec.masked, side, side), self.codec.dtype)
        if level == self._raw_level:
            parts = pieces[position]
            for part, content in zip(parts, self.folder.each(self._verified, parts), strict=True):
                *_, top, left, height, width = part.note
                piece = np.frombuffer(content, planes.dtype).reshape(-1, height, width)
                planes[:, top : top + height, left : left + width] = piece
        else:
            rows, cols = self._grid(level - 1)
            for down, across in itertools.product((0, 1), repeat=2):
                row, col = 2 * block_row + down, 2 * block_col + across
                if row < rows and col < cols:
                    finer = yield from self._gathered((level - 1, row, col), pieces)
                    top, left = down * half, across * half
                    planes[:, top : top + half, left : left + half] = finer[:, ::2, ::2]
        blocks = self.codec.encode(list(planes))
        yield [*position, *map(len, blocks)], b"".join(map(tiff.framed, blocks))
        return planes

    def _model(self, census: Census | None) -> tiff.Directory:
        content = self.folder.get(MODEL)
        if content is None:
            raise RunError(f"{self.folder.path(MODEL)} was removed while the job ran. Run again.")
        model = tiff.first_directory(content)
        if self.nodata is not None or self.codec.dtype.startswith("float"):
            model[tiff.NODATA] = tiff.text(self.nodata or "nan")
        pixels = math.prod(self.tiling.shape[-2:])
        statistics = [tally.gdal_items(pixels) for tally in census.tallies] if census else []
        return tiff.with_band_items(model, statistics)

    def _levels(self, notes: list[list[int]], unmask: bool) -> list[tiff.Level]:
        sizes: list[list[int]] = [[] for _ in range(self._level_count)]
        for level, _, _, *block_sizes in notes:
            sizes[level] += block_sizes[::2] if unmask else block_sizes
        per_block = 1 + (self.codec.masked and not unmask)
        return [
            tiff.Level(*self._size(level), np.array(found, np.int64).reshape(-1, per_block))
            for level, found in enumerate(sizes)
        ]

    def _verified(self, part: Part) -> bytes:
        content = self._intact(part)
        if content is None:
            raise self._damaged(part)
        return content


def _blocks(part: Part, content: bytes, unmask: bool) -> bytes:
    """A row of blocks, with or without the mask that follows each."""
    if not unmask:
        return content
    ends = [0, *itertools.accumulate(size + tiff.FRAME for size in part.note[3:])]
    return b"".join(
        content[start:stop] for start, stop in zip(ends[:-1:2], ends[1::2], strict=True)
    )


def _file_order(part: Part) -> tuple[int, int, int]:
    level, block_row, block_col, *_ = part.note
    return -level, block_row, block_col


def _cut(start: int, length: int, side: int) -> list[slice]:
    """Split `length` pixels, the first of which is number `start`, where blocks meet."""
    borders = [0, *range(side - start % side, length, side), length]
    return [slice(*pair) for pair in itertools.pairwise(borders)]
