"""Memory and imports. Settings are changed only in processes that bandmorph starts."""

import contextlib
import ctypes
import gc
import importlib
import sys

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 512 << 20, -4: 0, -8: 1}


def _call_glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):  # another C library
            getattr(ctypes.CDLL(None), function)(*arguments)


def tune_process() -> None:
    """Reuse freed memory, and collect garbage less often.

    Each tile frees the arrays that the next one needs. If malloc returns them to the system,
    faulting them in again takes a third of the time.
    """
    gc.set_threshold(50_000, 50, 10)
    for option, value in _MALLOC_OPTIONS.items():
        _call_glibc("mallopt", option, value)


def return_freed_memory() -> None:
    """For use before work on larger arrays than were freed, which malloc would map beside those."""
    _call_glibc("malloc_trim", 0)


def import_libraries(*more: str) -> None:
    """Import what filtering a file needs, without a collection then or over it later."""
    gc.disable()
    for name in (
        "dask.array",
        "rasterio",
        "xarray",
        "bandmorph.io.reading",
        "bandmorph.api.writing",
        *more,
    ):
        importlib.import_module(name)
    gc.freeze()
    gc.enable()
