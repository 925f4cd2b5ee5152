"""Keeps a large lazy result within memory while Dask itself runs it.

What waits between passes lies in temporary files. Where that is not enough, a warning says so.
"""

import mmap
import os
import shutil
import sys
import tempfile
import threading
import warnings
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

from bandmorph.pipeline.runtime.runners import Threads, current_worker

LARGEST_HELD = 64 << 20  # bytes of pixels that stay in memory between passes
LARGEST_GATHERED = 256 << 20  # bytes of a result that may pile up without a warning
_SMALLEST_SPILLED = 16 << 10
_FILES_PER_PASS = 32  # each is freed as a whole, and takes one of a process's few descriptors
_CHUNKS_PER_THREAD = 3  # that a consumer in bounded memory may hold
_ADVICE = "bm.write computes it in bounded memory: write it with that, and read it back."


def _warn(message: str) -> None:
    warn = sys.modules["distributed"].warn if current_worker() else warnings.warn
    warn(f"{message} {_ADVICE}")


class _File:
    """It has no name, so it ends with its last array, or with the process however that ends."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(prefix="bandmorph-")  # noqa: SIM115
        weakref.finalize(self, self.file.close)


_writing = threading.Lock()
_newest: weakref.WeakValueDictionary[int, _File] = weakref.WeakValueDictionary()  # by process


class _Spilled:
    """An array in a temporary file."""

    def __init__(self, array: np.ndarray, file_bytes: int) -> None:
        self._shape, self._dtype, self._file_bytes = array.shape, array.dtype, file_bytes
        self._size, content = array.nbytes, np.ascontiguousarray(array).view(np.uint8)
        with _writing:
            holder = _newest.get(os.getpid())
            if holder is None or holder.file.tell() > file_bytes:
                if shutil.disk_usage(tempfile.gettempdir()).free < 4 * max(file_bytes, self._size):
                    raise OSError("It is nearly full")
                holder = _newest[os.getpid()] = _File()
            file, self._holder = holder.file, holder
            self._start = file.seek(file.tell() + -file.tell() % mmap.ALLOCATIONGRANULARITY)
            file.write(content.data)
            file.flush()

    def load(self) -> np.ndarray:
        descriptor = self._holder.file.fileno()
        content = mmap.mmap(descriptor, self._size, access=mmap.ACCESS_COPY, offset=self._start)
        return np.frombuffer(content, self._dtype).reshape(self._shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return _spill, (self.load(), self._file_bytes)


def _spill(part: object, file_bytes: int) -> object:
    if not isinstance(part, np.ndarray) or part.nbytes < _SMALLEST_SPILLED:
        return part
    try:
        return _Spilled(part, file_bytes)
    except OSError:
        _warn(
            "A large reconstruction is being held in memory, since the temporary folder (TMPDIR) "
            "has no room for it."
        )
        return part


def keep(record: Iterable[object], scene_bytes: int) -> list[object]:
    """A record as it waits for a later task. A cluster's workers spill by themselves."""
    if scene_bytes <= LARGEST_HELD:
        return list(record)
    _gauge.floor = None
    if current_worker():
        return list(record)
    return [_spill(part, max(scene_bytes // _FILES_PER_PASS, 16 << 20)) for part in record]


def load(record: Iterable[object]) -> list[Any]:
    return [part.load() if isinstance(part, _Spilled) else part for part in record]


class _Gauge:
    """Sees chunks pile up: by those that are still alive, or else by the process's growth."""

    def __init__(self) -> None:
        self.floor: int | None = None  # the resident memory as the last pass began
        self._alive: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
        self._lock = threading.Lock()

    def is_piling_up(self, chunk: np.ndarray) -> bool:
        worker, resident = current_worker(), psutil.Process().memory_info().rss
        usual = _CHUNKS_PER_THREAD * (worker.state.nthreads if worker else Threads().threads)
        with self._lock:
            if self.floor is None:
                self.floor = resident
                self._alive.clear()
            self._alive[id(chunk)] = chunk
            sizes, growth = [each.nbytes for each in self._alive.values()], resident - self.floor
        gathered = len(sizes) > usual and sum(sizes) > LARGEST_GATHERED
        return gathered or growth > LARGEST_GATHERED + 2 * usual * max(sizes)


_gauge = _Gauge()


def watch(chunk: np.ndarray, scene_bytes: int) -> None:
    """Warn if whatever takes the chunks of a large result keeps them all."""
    with suppress(psutil.Error):
        if scene_bytes > LARGEST_HELD and _gauge.is_piling_up(chunk):
            _warn(
                "A large reconstruction is piling up in memory, as it does for .compute(), "
                ".values, and .rio.to_raster() without a lock."
            )
