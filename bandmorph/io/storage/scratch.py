"""Scratch space: tiles as uncompressed Zarr arrays, and small checksummed records beside them.

Uncompressed chunks can be mapped into memory, so a halo costs only the pages that it touches.
"""

import json
import math
import mmap
import operator
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash

from bandmorph.errors import RunError
from bandmorph.io.storage.folders import Item, LocalFolder, Result, explained, open_folder

FORMAT = 1
RECYCLED = "spares"  # the folder of tile files that wait to be overwritten
_ALIGN = 8
Index = tuple[int, ...]
Later = Callable[..., None]  # takes a function and its arguments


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
    """A folder, local or on S3, that all workers share. `tile` is the shape of a full tile."""

    def __init__(self, root: str, tile: tuple[int, int]) -> None:
        self.folder, self.tile = open_folder(root), tile

    def each(self, action: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Like `map`, with a few calls at once where each one waits on the network."""
        return list(self.folder.each(action, items))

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

    @contextmanager
    def in_background(self) -> Iterator[Later]:
        """Gives a function that queues a call for another thread, so that no worker waits while
        files are deleted. The calls run in turn, and have ended when the block does."""
        queued: deque[Future[None]] = deque()

        def later(action: Callable[..., None], *arguments: object) -> None:
            while queued and queued[0].done():
                queued.popleft().result()
            queued.append(pool.submit(action, *arguments))

        with ThreadPoolExecutor(1, "bandmorph-clean-up") as pool:
            yield later
        for future in queued:
            future.result()

    def drop(self, name: str) -> None:
        self.folder.remove(name)

    def drop_tile(self, name: str, index: Index, recycle: bool) -> None:
        """Free a tile early, unless that would take a request to an object store.

        With `recycle` a later tile overwrites its file, which is several times faster than making
        a new one. Whoever read the tile must therefore `confirm` it afterwards.
        """
        if not isinstance(self.folder, LocalFolder):
            return
        key = self._chunk(name, index)
        if recycle:
            self.folder.make(RECYCLED)
            with suppress(OSError):
                Path(self.folder.path(key)).rename(
                    self.folder.path(f"{RECYCLED}/{uuid.uuid4().hex}")
                )
        self.folder.remove_file(key)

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
    ) -> int:
        """Write planes padded to `shape`, by default a full tile's.

        Returns the checksum that `tile_checksum` gives for as long as the tile is intact.
        """
        shape, checksum = tuple(shape or self.tile), xxhash.xxh3_64()
        size = len(planes) * math.prod(shape) * planes.itemsize
        reusable = (RECYCLED, size) if isinstance(self.folder, LocalFolder) else ()
        with self.folder.create(self._chunk(name, index), *reusable) as file:
            for plane in _padded(planes, shape):
                checksum.update(plane)
                file.write(plane)
        return checksum.intdigest() >> 1

    def checksum_of(self, planes: np.ndarray) -> int:
        """What `write_tile` would return."""
        checksum = xxhash.xxh3_64()
        for plane in _padded(planes, self.tile):
            checksum.update(plane)
        return checksum.intdigest() >> 1

    def tile_checksum(self, name: str, index: Index) -> int | None:
        content = self.folder.get(self._chunk(name, index))
        return None if content is None else xxhash.xxh3_64_intdigest(content) >> 1

    def read_tile(
        self, name: str, index: Index, shape: tuple[int, ...], dtype: np.dtype
    ) -> np.ndarray:
        """A whole chunk, read-only, in the `shape` to which it was padded."""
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
        return np.frombuffer(content, dtype).reshape(shape)

    def save(self, name: str, index: Index, arrays: Sequence[np.ndarray]) -> None:
        """A record is its checksum, a line of JSON that lists its arrays, and their bytes."""
        header = json.dumps([FORMAT, [(array.dtype.str, array.shape) for array in arrays]]).encode()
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
        """A record's arrays; None if it is missing, damaged or of another format."""
        content = bytearray(self.folder.get(_key(name, index)) or b"")
        if xxhash.xxh3_64_digest(memoryview(content)[8:]) != content[:8]:
            return None
        offset = content.index(b"\n", 8) + 1
        version, layouts = json.loads(content[8:offset])
        if version != FORMAT:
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

    def create_array(self, name: str, shape: Sequence[int], dtype: np.dtype) -> None:
        self.create_records(name)

    def create_records(self, name: str) -> None:
        self._held[name] = {}

    @contextmanager
    def in_background(self) -> Iterator[Later]:
        yield operator.call

    def drop(self, name: str) -> None:
        self._held = {key: kept for key, kept in self._held.items() if not key.startswith(name)}

    def drop_tile(self, name: str, index: Index, recycle: bool) -> None:
        self._held[name].pop(index, None)

    def confirm(self, name: str, index: Index) -> None:
        """Do nothing, since no tile in memory is overwritten."""

    def write_tile(
        self, name: str, index: Index, planes: np.ndarray, shape: Sequence[int] = ()
    ) -> int:
        self.save(name, index, [planes])
        return 0

    def read_tile(
        self, name: str, index: Index, shape: tuple[int, ...], dtype: np.dtype
    ) -> np.ndarray:
        return self._held[name][index][0]

    def save(self, name: str, index: Index, arrays: Sequence[np.ndarray]) -> None:
        self._held[name][index] = list(arrays)

    def find(self, name: str, index: Index) -> list[np.ndarray] | None:
        return self._held[name].get(index)
