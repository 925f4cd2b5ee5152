"""What we ask of glibc's allocator. With another C library, these do nothing."""

import contextlib
import ctypes
import sys

# M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_OPTIONS = {-1: 512 << 20, -4: 0, -8: 1}


def _call_glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), function)(*arguments)


def keep_freed_memory() -> None:
    """Each tile frees the arrays that the next one needs. If malloc returns them to the system,
    faulting them in again takes a third of the time."""
    for option, value in _OPTIONS.items():
        _call_glibc("mallopt", option, value)


def return_freed_memory() -> None:
    """For use before work on larger arrays than were freed, which malloc would map beside those."""
    _call_glibc("malloc_trim", 0)
