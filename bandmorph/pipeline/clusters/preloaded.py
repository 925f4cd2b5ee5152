"""Imported by the fork server alone: all that a worker would load before its first tile."""

import gc
import importlib

from bandmorph.pipeline.process_tuning import tune_process

tune_process()
for module in (
    "distributed",
    "rasterio",
    "xarray",
    "bandmorph.pipeline.writing",
    "bandmorph.io.reading",
    "bandmorph.io.output.cog",
    "bandmorph.operators.kernels.compiler",
):
    importlib.import_module(module)
importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()  # so that collections leave the shared pages alone
