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
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from bandmorph.pipeline.runtime.runners import Threads, current_worker

Kept = list[object]  # a record, whose large arrays may lie in files

LARGEST_HELD = 64 << 20  # bytes of pixels that stay in memory between passes
LARGEST_GATHERED = 256 << 20  # bytes of a result that may pile up without a warning
_SMALLEST_SPILLED = 16 << 10
_FILES_PER_PASS = 32  # each is freed as a whole, and takes one of a process's few descriptors
_CHUNKS_PER_THREAD = 3  # that a consumer in bounded memory may hold
_ADVICE = "bm.write computes it in bounded memory: write it with that, and read it back."


def _warn(message: str) -> None:
    if current_worker():
        sys.modules["distributed"].warn(f"{message} {_ADVICE}")  # which reaches the client
    else:
        warnings.warn(f"{message} {_ADVICE}", stacklevel=1)


class _Gauge:
    """Sees chunks pile up: by those that are still alive, or else by the process's growth."""

    def __init__(self) -> None:
        self._floor = psutil.Process().memory_info().rss
        self._alive: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
        self._lock = threading.Lock()

    def is_piling_up(self, chunk: np.ndarray | None, task_bytes: int) -> bool:
        worker, growth = current_worker(), psutil.Process().memory_info().rss - self._floor
        limit, threads = Threads().memory()
        if worker:
            limit, threads = worker.memory_manager.memory_limit or limit, worker.state.nthreads
        with self._lock:
            self._alive.update({} if chunk is None else {id(chunk): chunk})
            sizes = [each.nbytes for each in self._alive.values()]
        gathered = len(sizes) > _CHUNKS_PER_THREAD * threads and sum(sizes) > LARGEST_GATHERED
        return gathered or growth > min(LARGEST_GATHERED + threads * task_bytes, 0.6 * limit)


# By process: the file that is being filled, and the gauge, which lasts as long as any file does.
_newest: "weakref.WeakValueDictionary[int, _File]" = weakref.WeakValueDictionary()
_gauges: weakref.WeakValueDictionary[int, _Gauge] = weakref.WeakValueDictionary()
_writing = threading.Lock()


class _File:
    """It has no name, so it ends with its last array, or with the process however that ends."""

    def __init__(self, room: int) -> None:
        worker = current_worker()
        folder = worker.local_directory if worker else tempfile.gettempdir()
        if shutil.disk_usage(folder).free < room:
            raise OSError(f"{folder} is nearly full")
        self.file = tempfile.TemporaryFile(prefix="bandmorph-", dir=folder)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self._gauge = _gauges.setdefault(os.getpid(), _Gauge())


class _Spilled:
    """An array in a temporary file."""

    def __init__(self, array: np.ndarray, file_bytes: int) -> None:
        self._shape, self._dtype, self._file_bytes = array.shape, array.dtype, file_bytes
        self._size, content = array.nbytes, np.ascontiguousarray(array).view(np.uint8)
        with _writing:
            holder = _newest.get(os.getpid())
            if holder is None or holder.file.tell() > file_bytes:
                holder = _newest[os.getpid()] = _File(room=4 * max(file_bytes, self._size))
            file, self._holder = holder.file, holder
            self._start = file.seek(file.tell() + -file.tell() % mmap.ALLOCATIONGRANULARITY)
            file.write(content.data)
            file.flush()

    def load(self) -> np.ndarray:
        descriptor = self._holder.file.fileno()
        content = mmap.mmap(descriptor, self._size, access=mmap.ACCESS_COPY, offset=self._start)
        return np.frombuffer(content, self._dtype).reshape(self._shape)

    def __reduce__(self) -> tuple[object, ...]:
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


def load(record: Iterable[object]) -> list[Any]:
    return [part.load() if isinstance(part, _Spilled) else part for part in record]


@dataclass(frozen=True)
class Spill:
    """How the tasks of one result keep their records. Each needs up to `task_bytes` to run."""

    scene_bytes: int
    task_bytes: int

    @property
    def is_on(self) -> bool:
        return self.scene_bytes > LARGEST_HELD

    def keep(self, record: Iterable[object]) -> Kept:
        """A record as it waits for a later task, which gives it to `load`."""
        file_bytes = max(self.scene_bytes // _FILES_PER_PASS, 16 << 20)
        return [_spill(part, file_bytes) if self.is_on else part for part in record]

    def watch(self, chunk: np.ndarray | None = None) -> None:
        """Warn if Dask, or whatever takes the result's chunks, holds ever more."""
        gauge = _gauges.get(os.getpid())
        if self.is_on and gauge and gauge.is_piling_up(chunk, self.task_bytes):
            _warn(
                "A large reconstruction is piling up in memory, as it does for .compute(), "
                ".values, and .rio.to_raster() without a lock."
            )
