"""Memory and imports. Settings are changed only in processes that bandmorph starts."""

import gc
import importlib

from bandmorph._malloc import keep_freed_memory


def tune_process() -> None:
    """Reuse freed memory, and collect garbage less often."""
    gc.set_threshold(50_000, 50, 10)
    keep_freed_memory()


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
