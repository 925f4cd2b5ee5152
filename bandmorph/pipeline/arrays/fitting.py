"""Fit an order to a scene of any size."""

import dataclasses

import numpy as np

from bandmorph._malloc import return_freed_memory
from bandmorph.errors import InputError
from bandmorph.operators.orders import Order
from bandmorph.operators.orders.sample import Sample
from bandmorph.pipeline.runtime.runners import current_runner
from bandmorph.pipeline.tiles.recipe import Pixels


def sample_of(pixels: Pixels, valid: "Pixels | None", footprint: np.ndarray | None) -> Sample:
    from bandmorph.pipeline.arrays.sampling import draw_sample

    sample = draw_sample(pixels, valid, footprint)
    if len(sample.drawn) == 0:
        raise InputError(
            "The image has no valid, finite pixel to fit or measure an order on. "
            "Check its nodata value, or pass an order that was fitted to another scene."
        )
    return sample


def fit(
    order: Order, pixels: Pixels, valid: "Pixels | None", *, footprint: np.ndarray | None = None
) -> Order:
    """Fit a bound order to NumPy or Dask pixels (*extra, band, y, x), in bounded memory.

    `footprint` is a boolean array, 3×3 if None. Only the image-adapted order looks at it.
    """
    if not order.needs_fit:
        return order
    from bandmorph.pipeline.arrays.sampling import drawing_memory

    sample = sample_of(pixels, valid, order.fitting_window(footprint))
    runner = current_runner()
    need = drawing_memory(pixels, sample, runner)
    if runner.cluster is None:  # else the client learns, and a plan is for a worker
        gathering = 2 * sample.nbytes + 32 * sample.pixels.shape[1]
        need = max(need, sample.nbytes + max(gathering, order._fitting_memory(sample)))
    if not isinstance(pixels, np.ndarray):  # learning takes larger arrays than the chunks were
        return_freed_memory()
    with np.errstate(all="ignore"):
        return dataclasses.replace(order.fitted(sample), _fit_bytes=need)
