"""Imported by the fork server alone: all that a worker would load before its first tile."""

import contextlib
import gc
import importlib

from bandmorph.pipeline.runtime.process_tuning import import_libraries, tune_process

tune_process()
import_libraries("distributed", "bandmorph.io.output.cog")
with contextlib.suppress(ImportError, AttributeError):  # private to numba, and only a head start
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()  # so that collections leave the shared pages alone
