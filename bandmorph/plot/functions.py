"""The public pictures. Matplotlib and ipywidgets load when one is called."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack

from bandmorph.api import checks, declaration
from bandmorph.api.declaration import ImageLike, Validity
from bandmorph.errors import InputError, quoted
from bandmorph.io.reading import read
from bandmorph.operators.orders import OrderLike
from bandmorph.plot import colours, filters, inputs, parameters
from bandmorph.plot.views import Frame

if TYPE_CHECKING:
    from ipywidgets import Widget
    from matplotlib.figure import Figure

_Function = TypeVar("_Function", bound=Callable[..., object])
Kind = Literal["labels", "classes", "values"]

_SHARED = """\
image
    A NumPy or Dask array, DataArray or Dataset.
before
    The original: a NumPy or Dask array, DataArray or Dataset.
after
    The result, of any kind, on the same grid.
operator
    The name of an operator that takes a footprint, sizes or an area, or any function that can be
    called as ``operator(image, order=...)``.
footprint
    For a named operator: its footprint, its sizes, or a footprint of its area.
outlines
    What to outline over the first panel: a label raster or mask on the same grid, a GeoDataFrame
    in any CRS, or the path of a file that holds either.
bands
    One band, or the three to show as red, green and blue, by name or by numbers that count from 1.
    By default true colour if the bands can be told, else the first three.
bounds
    Show only (left, bottom, right, top), in the coordinates of the axes.
pixels
    The most pixels to hold along a side of each panel.
"""


def _picture(function: _Function) -> _Function:
    """Spell out and describe the shared parameters, as for an operator."""
    text, heading = inspect.cleandoc(function.__doc__ or ""), "\nParameters\n----------\n"
    if heading not in text:
        text = re.sub(r"(?=\n(Notes|Examples)\n---)", heading, text, count=1)
    function.__doc__ = text.replace(heading, heading + _SHARED)
    return declaration.operator(command=False)(function)


def _pair(name: str, given: Any, what: str) -> Any:
    if isinstance(given, str) or not isinstance(given, Sized) or len(given) != 2:
        raise InputError(f"{name} are 2 {what}, one for each panel; got {quoted(given)}.")
    return given


@_picture
def show(
    image: ImageLike,
    *,
    outlines: Any = None,
    kind: Kind | None = None,
    title: str = "",
    bands: Sequence[int | str] | None = None,
    bounds: Sequence[float] | None = None,
    pixels: int = 1000,
    **options: Unpack[Validity],
) -> Figure:
    """Draw a scene, or labels, classes or a mask with a legend, or one band with a colour bar.

    Parameters
    ----------
    image
        An array, DataArray or Dataset, or anything that `read` opens, such as a path or a product.
    kind
        What one band holds: "labels", "classes" or "values". By default its type and metadata
        tell, which those of a bare array of numbers cannot.
    title
        The text above the panel. For a path, the default is the file's name.

    Examples
    --------
    >>> figure = bm.plot.show(np.array([[1, 1, 0, 2]]), kind="labels")
    >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    ['1', '2', 'background']
    """
    from bandmorph.plot import pictures

    if inputs.is_named(image):
        wanted, title = colours.listed(bands), title or inputs.title_of(image)
        image, bands = read(image, bands=wanted), inputs.as_read(wanted)
    frame = Frame(bands, bounds, pixels, options)
    return pictures.side_by_side(frame, [image], [title], [kind], outlines)


@_picture
def before_after(
    before: ImageLike,
    after: ImageLike,
    *,
    outlines: Any = None,
    kinds: tuple[Kind | None, Kind | None] = (None, None),
    titles: tuple[str, str] = ("before", "after"),
    bands: Sequence[int | str] | None = None,
    bounds: Sequence[float] | None = None,
    pixels: int = 600,
    **options: Unpack[Validity],
) -> Figure:
    """Draw two images side by side, with one stretch, so that equal pixels look equal.

    A result of another type or band count, such as a difference, gets a stretch of its own.
    Labels, classes and masks get distinct colours and a legend.

    Parameters
    ----------
    kinds
        What each image holds, as for `show`.
    titles
        The text above each panel.

    Examples
    --------
    >>> scene = bm.demo_scene(64)
    >>> figure = bm.plot.before_after(scene, bm.median(scene, 3))
    >>> [axes.get_title() for axes in figure.axes]
    ['before', 'after']
    """
    from bandmorph.plot import pictures

    frame = Frame(bands, bounds, pixels, options)
    titles, kinds = _pair("titles", titles, "texts"), _pair("kinds", kinds, "kinds or None")
    return pictures.side_by_side(frame, [before, after], titles, kinds, outlines)


@_picture
def changes(
    before: ImageLike,
    after: ImageLike,
    *,
    bands: Sequence[int | str] | None = None,
    bounds: Sequence[float] | None = None,
    pixels: int = 600,
    **options: Unpack[Validity],
) -> Figure:
    """Map where pixels changed, and how far their vectors moved. Every pixel is counted.

    Examples
    --------
    >>> figure = bm.plot.changes(np.array([[1, 1, 9, 1]]), np.array([[1, 1, 1, 1]]))
    >>> figure.axes[1].get_title()
    'changed: 1 of 4 pixels (25.0%)'
    """
    from bandmorph.plot import pictures

    return pictures.changes(Frame(bands, bounds, pixels, options), before, after)


@_picture
def false_spectra(
    before: ImageLike,
    after: ImageLike,
    *,
    bands: Sequence[int | str] | None = None,
    bounds: Sequence[float] | None = None,
    pixels: int = 600,
    **options: Unpack[Validity],
) -> Figure:
    """Map the pixels of `after` whose spectrum is nowhere in the whole of `before`.

    Filtering band by band makes them. No other order does.

    Examples
    --------
    >>> image = np.array([[[1, 5, 9]], [[9, 5, 1]]])
    >>> figure = bm.plot.false_spectra(image, bm.erosion(image, order="marginal"))
    >>> figure.axes[1].get_title()
    'false spectra: 3 of 3 pixels (100.0%)'
    """
    from bandmorph.plot import pictures

    return pictures.false_spectra(Frame(bands, bounds, pixels, options), before, after)


@_picture
def orders(
    image: ImageLike,
    orders: Sequence[OrderLike] = ("marginal", "bitmix", "lexicographic"),
    *,
    operator: str | Callable[..., Any] = "median",
    footprint: filters.Sizes = 3,
    bands: Sequence[int | str] | None = None,
    bounds: Sequence[float] | None = None,
    pixels: int = 400,
    **options: Unpack[Validity],
) -> Figure:
    """Draw an image beside one operator's result under each of several orders.

    Parameters
    ----------
    orders
        Names or order objects.

    Examples
    --------
    >>> figure = bm.plot.orders(bm.demo_scene(64), ["marginal", "bitmix"], operator="opening")
    >>> [axes.get_title() for axes in figure.axes]
    ['input', 'marginal', 'bitmix']
    """
    from bandmorph.plot import pictures

    frame = Frame(bands, bounds, pixels, options)
    apply = filters.bound(operator, footprint, options)
    return pictures.orders(frame, image, checks.several("orders", orders), apply)


@_picture
def profile(
    image: ImageLike,
    *,
    bands: Sequence[int | str] | None = None,
    bounds: Sequence[float] | None = None,
    pixels: int = 300,
    **options: Unpack[Validity],
) -> Figure:
    """Draw each level of a profile, with one stretch.

    Parameters
    ----------
    image
        A result of `profile` or `area_profile`. Of any other image, each band is drawn.
    bands
        Of each level: one band, or the three to show as red, green and blue.

    Examples
    --------
    >>> figure = bm.plot.profile(bm.profile(bm.demo_scene(64), (3,)))
    >>> [axes.get_title() for axes in figure.axes]
    ['closing_3', 'image', 'opening_3']
    """
    from bandmorph.plot import levels

    return levels.draw(Frame(bands, bounds, pixels, options), image)


@_picture
def convergence(
    image: ImageLike,
    *,
    operator: str | Callable[..., Any] = "opening_by_reconstruction",
    footprint: filters.Sizes = 15,
    order: OrderLike = "bitmix",
    chunks: int | None = None,
    bands: Sequence[int | str] | None = None,
    pixels: int = 600,
    **options: Unpack[Validity],
) -> Figure:
    """Run a reconstruction by rounds, and draw how often each tile ran before all agreed.

    It runs on this machine's cores, through the temporary folder.

    Parameters
    ----------
    operator
        The name of an operator that reconstructs, or any function that can be called as
        ``operator(image, order=..., convergence="rounds")``.
    chunks
        The side of a tile, rounded up to a multiple of 16. By default an eighth of the image's.

    Examples
    --------
    >>> figure = bm.plot.convergence(bm.demo_scene(64), chunks=32)
    >>> figure.axes[0].get_title()
    'runs of each of 4 tiles'
    """
    from bandmorph.plot import rounds

    frame = Frame(bands, None, pixels, options)
    apply = filters.bound(operator, footprint, frame.labelled_options, by_rounds=True)
    return rounds.draw(frame, image, lambda lazy: apply(lazy, order=order), chunks)


@_picture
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
    operator
        The operator to start with.
    footprint
        The footprint to start with. For `asf` it is the sizes, and an operator that needs an area
        starts with the footprint's.
    arguments
        What the operator's other boxes start with, as in ``{"area": "1ha"}``.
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
