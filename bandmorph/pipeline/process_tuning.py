"""Settings for the processes that bandmorph itself starts. A user's own are left alone."""

import contextlib
import ctypes
import gc
import sys

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 512 << 20, -4: 0, -8: 1}


def tune_process() -> None:
    """Reuse freed memory, and collect garbage less often.

    Each tile frees the arrays that the next one needs. If malloc returns them to the system,
    faulting them in again takes a third of the time. Importing the libraries makes many
    objects and no garbage.
    """
    gc.set_threshold(50_000, 50, 10)
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            for option, value in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, value)
