"""Operators that reduce a time series to one image."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from bandmorph.api.declaration import ImageT, Options, operator
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped
from bandmorph.operators.local import composite
from bandmorph.operators.validity import can_be_invalid, representable
from bandmorph.pipeline.arrays.calls import FROM_METADATA
from bandmorph.pipeline.arrays.images import Derived, module_of
from bandmorph.pipeline.arrays.series import Series
from bandmorph.pipeline.tiles.recipe import Pixels


def _seen(series: Series, layers: int) -> Pixels:
    """(*extra, layer, y, x): where any date is valid."""
    changes = layers, BOOLEAN
    return series.compute(Mapped(composite.any_valid, series.dates, (layers,), changes=changes))


def _with_mask(series: Series, result: Any) -> Any:
    image = series.image
    if image.array is not None:
        extra, _, y, x = image.dims
        return result.assign_coords(valid=((*extra, y, x), _seen(series, 1)[..., 0, :, :]))
    arrays = module_of(result)
    unseen = image.wrap(~_seen(series, series.bands), None)
    return arrays.ma.masked_array(arrays.ma.getdata(result), arrays.ma.getdata(unseen))


@operator("--dim band --mask clouds.tif")
def median_composite(image: ImageT, *, dim: str | None = None, **options: Unpack[Options]) -> Any:
    """Reduce a time series to each pixel's middle spectrum, one that was really observed.

    Invalid dates are skipped, and of an even number the lower middle one is taken. A pixel with
    no valid date is nodata or NaN. If the type has neither, it keeps its first date, and the
    result's `valid` coordinate or mask says so.

    Parameters
    ----------
    image
        A DataArray or Dataset with a time dimension, an array with its dates first, or a list
        with a scene for each date.
    dim
        The dimension of the dates: by default "time", or the only one besides band, y and x.
        "band" takes each band for a date.
    valid
        A boolean (date, y, x) array, or one (y, x) for all dates, false where pixels are skipped.

    Notes
    -----
    - The dates must share a grid, a type, a nodata, a scale and an offset. An order that needs
      fitting learns from all dates.

    Examples
    --------
    >>> dates = np.array([[10, 50], [90, 95], [12, 40], [0, 0]], np.uint8).reshape(4, 2, 1, 1)
    >>> bm.median_composite(dates, nodata=0)[:, 0, 0]
    array([10, 50], dtype=uint8)
    """
    series = Series(image, dim, options)
    dtype, labelled = series.dtype, series.image.array is not None
    series.order.codec(series.bands, dtype)  # refuses an order that holds only within a window
    last_resort = np.nan if dtype.kind == "f" else None
    fills = tuple((*representable(value, dtype), last_resort)[0] for value in series.nodata)
    node = Mapped(
        composite.median, series.dates, (series.order, fills), changes=(series.bands, dtype)
    )
    renamed = Derived(series.nodata, ["median"], keep_scale=True, keep_offset=True)
    result = series.result(node, renamed if series.from_bands else None)
    unrecorded = None in fills or options.get("nodata", FROM_METADATA) is not FROM_METADATA
    has_gaps = any(can_be_invalid(date.marking, dtype) for date in series.dates)
    if series.image.masked is not None or (labelled and unrecorded and has_gaps):
        return _with_mask(series, result)
    return result
