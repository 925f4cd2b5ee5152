"""The public door to the explorer. Matplotlib and ipywidgets load when it is called."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

from bandmorph.api import declaration
from bandmorph.api.declaration import ImageLike, Validity
from bandmorph.operators.orders import OrderLike

if TYPE_CHECKING:
    from ipywidgets import Widget


@declaration.operator(command=False)
def explore(
    image: ImageLike,
    *,
    operator: str = "median",
    footprint: int | str = 3,
    order: OrderLike = "bitmix",
    bands: Sequence[int | str] | None = None,
    size: int = 256,
    **options: Unpack[Validity],
) -> Widget:
    """Choose an operator, a footprint and an order in a notebook, and see a crop update.

    It reads and filters the crop alone, with a margin, and says when that differs from filtering
    the whole scene. It needs the extra `notebook`.

    Parameters
    ----------
    image
        A NumPy or Dask array, DataArray or Dataset.
    operator
        The operator to start with.
    footprint
        The footprint to start with.
    bands
        One band, or the three to show as red, green and blue, by name or 1-based number. By default
        true colour if the bands can be told, else the first three.
    size
        The rows and columns of the crop.

    Examples
    --------
    >>> explorer = bm.plot.explore(bm.demo_scene(64))  # as the last line of a cell
    """
    from bandmorph.plot.explorer import Explorer

    return Explorer(image, options, bands, size, (operator, footprint, order)).widget
