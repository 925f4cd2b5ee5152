"""The public door to the explorer. Matplotlib and ipywidgets load when it is called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from bandmorph.api import checks, declaration
from bandmorph.api.declaration import ImageLike, Validity
from bandmorph.operators.orders import OrderLike
from bandmorph.plot import filters, parameters

if TYPE_CHECKING:
    from ipywidgets import Widget


@declaration.operator(command=False)
def explore(
    image: ImageLike,
    *,
    operator: str = "median",
    footprint: filters.Sizes = 3,
    order: OrderLike = "bitmix",
    arguments: Mapping[str, Any] | None = None,
    bands: Sequence[int | str] | None = None,
    size: int = 256,
    **options: Unpack[Validity],
) -> Widget:
    """Choose an operator and its arguments in a notebook, and see a crop update.

    It reads and filters the crop alone, with a margin, and says when that may differ from
    filtering the whole scene. It shows the call that does so, with your own variables in it. It
    needs the extra `notebook`.

    Parameters
    ----------
    image
        A NumPy or Dask array, DataArray or Dataset.
    operator
        The operator to start with.
    footprint
        The footprint to start with. For `asf` it is the sizes, and an operator that needs an area
        starts with the footprint's.
    arguments
        What the operator's other boxes start with, as in ``{"area": "1ha"}``.
    bands
        One band, or the three to show as red, green and blue, by name or by number from 1. By
        default true colour if the bands can be told, else the first three.
    size
        The rows and columns of the crop.

    Notes
    -----
    - "Exact" can hold for window filters, `despike`, `calc` and `clean_mask` that reach up to 512
      pixels, for area filters and `fill_gaps` with such a limit, and for short distances.
    - To explore a fitted order exactly, assign ``pca = bm.fit_order(scene, "pca")`` and pass it.

    Examples
    --------
    >>> scene = bm.demo_scene(64)
    >>> explorer = bm.plot.explore(scene, operator="despike")  # as the last line of a cell
    """
    from bandmorph.plot.explorer import Explorer

    name = checks.choice("operator", str(operator).replace("-", "_"), parameters.operators())
    start = {"order": order} | parameters.to_start_with(name, footprint, arguments, image, options)
    return Explorer(image, options, bands, size, name, start).widget
