"""The chunks of a Zarr store of format 2, each encoded and written by the tile that covers it."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numcodecs
import numpy as np

from bandmorph.io.output.sink import PIXELS, TILES, Index, Part, Receipt, Sink, checksum
from bandmorph.io.storage.flushing import start_flush

_BLOSC = {"id": "blosc", "shuffle": 1, "blocksize": 0}
COMPRESSORS: dict[str, dict[str, object] | None] = {
    "lz4": {**_BLOSC, "cname": "lz4", "clevel": 5},
    "zstd": {**_BLOSC, "cname": "zstd", "clevel": 1},
    "deflate": {"id": "zlib", "level": 1},
    "none": None,
}


@dataclass(frozen=True)
class StoredArray:
    name: str
    dtype: str
    axes: tuple[int, ...]  # those of the extra dimensions that it has
    chunk: tuple[int, ...]  # (band, y, x), or (y, x)


@dataclass(frozen=True)
class ZarrSink(Sink):
    arrays: tuple[StoredArray, ...]
    compress: str

    def _store(
        self, index: Index, row: int, col: int, pixels: np.ndarray, extras: Mapping[str, np.ndarray]
    ) -> list[Part]:
        def store(chunk: tuple[StoredArray, str, np.ndarray]) -> Part:
            array, key, values = chunk
            content = self._encoded(array, values)
            with self.folder.create(key) as file:
                file.write(content)
                start_flush(file)
            return Part(key, 0, len(content), checksum(content), [])

        tiles = {PIXELS: pixels, **extras}
        chunks = (
            (array, key, values)
            for array in self.arrays
            for key, values in _chunks(array, tiles[array.name], index, row, col)
        )
        return list(self.folder.each(store, chunks))

    def _encoded(self, array: StoredArray, values: np.ndarray) -> bytes:
        chunk = (np.empty if values.shape == array.chunk else np.zeros)(array.chunk, array.dtype)
        chunk[tuple(map(slice, values.shape))] = values
        compressor = COMPRESSORS[self.compress]
        return numcodecs.get_codec(compressor).encode(chunk) if compressor else chunk.tobytes()

    def _assemble(self, whole: Receipt) -> dict[str, int]:
        sizes = {
            f"{TILES}/{array.name}/{name}": size
            for array in self.arrays
            for name, size in self.folder.sizes(f"{TILES}/{array.name}").items()
        }
        totals = dict.fromkeys((array.name for array in self.arrays), 0)
        for part in whole.parts:
            if sizes.get(part.key) != part.length:
                raise self._damaged(part)
            totals[part.key.split("/")[1]] += part.length
        return totals

    def _intact(self, part: Part) -> bytes | None:
        content = self.folder.get(part.key)  # all of it: a chunk that grew is damaged too
        return content if content is not None and checksum(content) == part.checksum else None


def _chunks(
    array: StoredArray, tile: np.ndarray, index: Index, row: int, col: int
) -> Iterator[tuple[str, np.ndarray]]:
    if any(step for axis, step in enumerate(index) if axis not in array.axes):
        return  # a mask that all slices share is written with the first
    leading = [index[axis] for axis in array.axes]
    origin = (0, row, col)[-tile.ndim :]
    starts = (range(0, length, side) for length, side in zip(tile.shape, array.chunk, strict=True))
    for corner in itertools.product(*starts):
        sides = list(zip(origin, corner, array.chunk, strict=True))
        position = [(offset + start) // side for offset, start, side in sides]
        window = tuple(slice(start, start + side) for _, start, side in sides)
        yield f"{TILES}/{array.name}/" + ".".join(map(str, leading + position)), tile[window]
