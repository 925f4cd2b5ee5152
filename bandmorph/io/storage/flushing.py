"""Getting files onto the device, so that a power cut cannot leave a name without its bytes."""

import errno
import io
import os
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO

_AT_ONCE = 16  # Flushes that overlap share a commit of the file system's journal.
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, 524)  # 524 is Linux's own ENOTSUPP


def flush(path: Path) -> None:
    """Wait until a file, or the names in a folder, are on the device."""
    try:
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    except PermissionError:
        if path.is_dir():  # on Windows, or one that may be written but not listed
            return
        raise
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NOT_OFFERED:
            raise
    finally:
        os.close(descriptor)


def _flush_all(paths: Iterable[Path]) -> None:
    for path in paths:
        flush(path)


def flush_tree(folder: Path) -> None:
    paths = [folder, *folder.rglob("*")]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(_flush_all, (paths[first::_AT_ONCE] for first in range(_AT_ONCE))))


def start_flush(file: IO[bytes]) -> None:
    """Have the system start to write a file out, so that a later flush has less to wait for."""
    if not isinstance(file, io.BufferedWriter) or not hasattr(os, "posix_fadvise"):
        return  # an upload, or another system
    file.flush()
    with suppress(OSError):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
