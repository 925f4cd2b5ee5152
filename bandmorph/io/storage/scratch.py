"""Scratch space: tiles as uncompressed Zarr arrays, and small checksummed records beside them.

Uncompressed chunks can be mapped into memory, so a halo costs only the pages that it touches.
"""

import json
import math
import mmap
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import xxhash

from bandmorph.errors import InputError, RunError
from bandmorph.io.storage import seals
from bandmorph.io.storage.folders import Item, LocalFolder, Result, explained, open_folder
from bandmorph.io.storage.seals import Seal

FORMAT = 1  # of the tiles, and so part of a run's name
RECORD_FORMAT = 2
RECYCLED = "spares"  # the folder of tile files that wait to be overwritten
_ALIGN = 8
Index = tuple[int, ...]
Layout = tuple[tuple[int, ...], np.dtype]  # the shape to which a tile was padded, and its type


def _key(folder: str, index: Sequence[int]) -> str:
    return f"{folder}/{'.'.join(map(str, index))}"


def _padded(planes: np.ndarray, shape: tuple[int, ...]) -> Iterator[memoryview]:
    plane = np.zeros(shape, planes.dtype)
    for part in planes:
        is_ready = part.shape == shape and part.flags.c_contiguous
        if not is_ready:
            plane[: part.shape[0], : part.shape[1]] = part
        yield (part if is_ready else plane).data


class Scratch:
    """A folder, local or on S3, that all workers share.

    `tile` is the shape of a full tile, and `rim` how far its neighbours read into it.
    """

    def __init__(self, root: str, tile: tuple[int, int], rim: tuple[int, int] = (0, 0)) -> None:
        self.folder, self.tile, self._rim = open_folder(root), tile, rim

    def each(self, action: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Like `map`, with a few calls at once where each one waits on the network."""
        return list(self.folder.each(action, items))

    def require_room(self, size: int, resumed: bool = False) -> None:
        """Refuse `size` more bytes if they do not fit. A job that has begun is no bad input."""
        from dask.utils import format_bytes

        self.folder.make("")
        root = self.folder.root
        if isinstance(self.folder, LocalFolder) and (free := shutil.disk_usage(root).free) < size:
            needs = f"scratch space, and {root} has {format_bytes(free)}. Free some"
            if resumed:
                raise RunError(f"The job needs {format_bytes(size)} more {needs}, and run again.")
            raise InputError(
                f"The job needs {format_bytes(size)} of {needs}, or name a larger disk with "
                "--scratch."
            )

    def create_array(self, name: str, shape: Sequence[int], dtype: np.dtype) -> None:
        """An array (*extra, plane, y, x), with all planes of a tile in one chunk."""
        metadata = {
            "zarr_format": 2,
            "shape": list(shape),
            "chunks": [*(1 for _ in shape[:-3]), shape[-3], *self.tile],
            "dtype": dtype.str,
            "order": "C",
            "compressor": None,
            "filters": None,
            "fill_value": True if dtype.kind == "b" else None,
        }
        self.folder.make(name)
        self.folder.put(f"{name}/.zarray", json.dumps(metadata).encode())

    def create_records(self, name: str) -> None:
        self.folder.make(name)

    def drop(self, name: str) -> None:
        self.folder.remove(name)

    def recycle(self, name: str, index: Index) -> None:
        """Let a later tile overwrite this one's file, which is several times faster than making
        a new one. Whoever read the tile must therefore `confirm` it afterwards."""
        if isinstance(self.folder, LocalFolder):
            spare = self.folder.path(f"{RECYCLED}/{uuid.uuid4().hex}")
            with suppress(OSError):
                Path(self.folder.path(self._chunk(name, index))).rename(spare)

    def free(self, index: Index, arrays: Iterable[str], records: Mapping[str, Index]) -> None:
        """Delete one tile of some arrays, and some records."""
        keys = [
            *(self._chunk(name, index) for name in arrays),
            *map(_key, records, records.values()),
        ]
        self.each(self.folder.remove_file, keys)

    def confirm(self, name: str, index: Index) -> None:
        key = self._chunk(name, index)
        if isinstance(self.folder, LocalFolder) and not Path(self.folder.path(key)).exists():
            raise self._damaged(key)

    def _chunk(self, name: str, index: Index) -> str:
        return _key(name, (*index[:-2], 0, *index[-2:]))

    def _damaged(self, key: str) -> RunError:
        return RunError(
            f"The scratch file {self.folder.path(key)} is missing or damaged. Every worker must "
            "see the same scratch folder (--scratch). Run the job again to rebuild it."
        )

    def write_tile(
        self, name: str, index: Index, planes: np.ndarray, shape: Sequence[int] = ()
    ) -> Seal:
        """Write planes padded to `shape`, by default a full tile's. Readers need the seal."""
        shape, checksum = tuple(shape or self.tile), xxhash.xxh3_64()
        size = len(planes) * math.prod(shape) * planes.itemsize
        reusable = (RECYCLED, size) if isinstance(self.folder, LocalFolder) else ()
        with self.folder.create(self._chunk(name, index), *reusable) as file:
            for plane in _padded(planes, shape):
                checksum.update(plane)
                file.write(plane)
        return seals.make(planes, checksum.intdigest() >> 1, self._rim)

    def checksum_of(self, planes: np.ndarray) -> int:
        """The checksum of the whole, as `write_tile` would seal it."""
        checksum = xxhash.xxh3_64()
        for plane in _padded(planes, self.tile):
            checksum.update(plane)
        return checksum.intdigest() >> 1

    def is_intact(self, name: str, index: Index, seal: Seal) -> bool:
        content = self.folder.get(self._chunk(name, index))
        return content is not None and seals.checksum(content) == seals.of_whole(seal)

    def read_tile(
        self, name: str, index: Index, layout: Layout, seal: Seal, part: tuple[slice, slice]
    ) -> np.ndarray:
        """A whole chunk, read-only, of which the rows and columns of `part` are checked."""
        shape, dtype = layout
        key = self._chunk(name, index)
        content: bytes | mmap.mmap | None = None
        if not isinstance(self.folder, LocalFolder):
            content = self.folder.get(key)
        else:
            path = self.folder.path(key)
            absent_or_empty = suppress(FileNotFoundError, ValueError)
            with explained("read", path), absent_or_empty, Path(path).open("rb", 0) as file:
                content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        if content is None or len(content) != math.prod(shape) * dtype.itemsize:
            raise self._damaged(key)
        stored = np.frombuffer(content, dtype).reshape(shape)
        if not seals.covers(seal, stored, *part):
            raise self._damaged(key)
        return stored

    def save(self, name: str, index: Index, arrays: Sequence[np.ndarray]) -> None:
        """A record is its checksum, a line of JSON that lists its arrays, and their bytes."""
        layouts = [(array.dtype.str, array.shape) for array in arrays]
        header = json.dumps([RECORD_FORMAT, layouts]).encode()
        parts: list[bytes | memoryview] = [header + b" " * (-(len(header) + 1) % _ALIGN) + b"\n"]
        for array in arrays:
            parts += [
                np.ascontiguousarray(array).reshape(-1).view(np.uint8).data,
                bytes(-array.nbytes % _ALIGN),
            ]
        checksum = xxhash.xxh3_64()
        for part in parts:
            checksum.update(part)
        self.folder.put(_key(name, index), checksum.digest(), *parts)

    def find(self, name: str, index: Index) -> list[np.ndarray] | None:
        """A record's arrays; None if it is missing, damaged or of a later format."""
        content = bytearray(self.folder.get(_key(name, index)) or b"")
        if xxhash.xxh3_64_digest(memoryview(content)[8:]) != content[:8]:
            return None
        offset = content.index(b"\n", 8) + 1
        version, layouts = json.loads(content[8:offset])
        if version > RECORD_FORMAT:
            return None
        arrays = []
        for dtype, shape in layouts:
            arrays.append(np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape))
            offset += arrays[-1].nbytes + -arrays[-1].nbytes % _ALIGN
        return arrays

    def load(self, name: str, index: Index) -> list[np.ndarray]:
        arrays = self.find(name, index)
        if arrays is None:
            raise self._damaged(_key(name, index))
        return arrays


class MemoryScratch(Scratch):
    """Scratch in memory, for threads that work on an array that is in memory too."""

    def __init__(self, tile: tuple[int, int]) -> None:
        self.tile = tile
        self._held: dict[str, dict[Index, list[np.ndarray]]] = {}

    def each(self, action: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return list(map(action, items))

    def require_room(self, size: int, resumed: bool = False) -> None:
        """Do nothing, since the caller holds the whole image anyway."""

    def create_array(self, name: str, shape: Sequence[int], dtype: np.dtype) -> None:
        self.create_records(name)

    def create_records(self, name: str) -> None:
        self._held[name] = {}

    def drop(self, name: str) -> None:
        self._held = {key: kept for key, kept in self._held.items() if not key.startswith(name)}

    def recycle(self, name: str, index: Index) -> None:
        """Do nothing, since the allocator does this."""

    def free(self, index: Index, arrays: Iterable[str], records: Mapping[str, Index]) -> None:
        for name, place in (dict.fromkeys(arrays, index) | dict(records)).items():
            self._held[name].pop(place, None)

    def confirm(self, name: str, index: Index) -> None:
        """Do nothing, since no tile in memory is overwritten."""

    def write_tile(
        self, name: str, index: Index, planes: np.ndarray, shape: Sequence[int] = ()
    ) -> Seal:
        self.save(name, index, [planes])
        return np.zeros(1, np.int64)

    def read_tile(
        self, name: str, index: Index, layout: Layout, seal: Seal, part: tuple[slice, slice]
    ) -> np.ndarray:
        return self._held[name][index][0]

    def save(self, name: str, index: Index, arrays: Sequence[np.ndarray]) -> None:
        self._held[name][index] = list(arrays)

    def find(self, name: str, index: Index) -> list[np.ndarray] | None:
        return self._held[name].get(index)
