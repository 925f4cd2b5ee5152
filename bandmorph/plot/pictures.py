"""Pictures that set a result beside its input."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from bandmorph.measures.false_pixels import false_positions
from bandmorph.operators.orders import OrderLike, as_order
from bandmorph.plot import colours, outlines
from bandmorph.plot.colours import Painting
from bandmorph.plot.panels import Panels
from bandmorph.plot.sheet import FALSE_SHADES, Axes, Picture, Sheet
from bandmorph.plot.views import Frame, View


def side_by_side(
    frame: Frame,
    images: Iterable[ArrayLike],
    titles: Sequence[str],
    kinds: Sequence[str | None] | None = None,
    outlined: object = None,
) -> Picture:
    """The first image under the outlines, then each of the others, looked at one by one."""
    remaining, given = iter(images), iter(kinds or ())
    with View(next(remaining), frame).opened() as first:
        panels = Panels(first, next(given, None), is_alone=len(titles) == 1)
    lines = None
    for position, image in enumerate(remaining, 1):
        with View(image, frame, first).opened() as view:
            panels.add(view, next(given, None))
        if image is outlined and panels.kind(position) == "labels":  # computed once
            lines = outlines.of_regions(first, panels.sample(position))
    if lines is None and outlined is not None:
        lines = outlines.trace(outlined, first)
    sheet = Sheet(first, len(titles))
    paintings = panels.paintings()
    axes, *_ = map(sheet.painting, map(str, titles), paintings)
    remarks = [panels.bands_remark, panels.stretch_remark]
    if lines:
        sheet.overlay(axes, lines.painted)
        remarks.append(lines.remark)
    if not any(each.legend for each in paintings) and not panels.sample(0).valid.all():
        remarks.append("pale grey where invalid")
    return sheet.finish(*remarks)


def orders(
    frame: Frame, image: ArrayLike, listed: Sequence[OrderLike], apply: Callable[..., ArrayLike]
) -> Picture:
    parsed = [as_order(order) for order in listed]
    titles = [o if isinstance(o, str) else str(p) for o, p in zip(listed, parsed, strict=True)]
    results = (apply(image, order=order) for order in parsed)
    return side_by_side(frame, itertools.chain([image], results), ["input", *titles])


def _counted(what: str, count: float, total: float) -> str:
    return f"{what}: {count:,.0f} of {total:,.0f} pixels ({count / max(total, 1):.1%})"


def _shares(
    sheet: Sheet, axes: Axes, counts: np.ndarray, compared: np.ndarray, with_bar: bool
) -> None:
    """Shade each cell by the share of its pixels that were counted."""
    shares = np.ma.masked_equal(100 * counts / np.maximum(compared, 1), 0)
    image = sheet.cells(axes, shares, cmap=FALSE_SHADES, vmin=0, vmax=shares.filled(0).max() or 1)
    if with_bar:
        sheet.colour_bar(image, "% of pixels")


def _movement(*blocks: np.ndarray) -> np.ndarray:
    """Planes of which pixels are compared, which changed, and how far each moved."""
    before, before_valid, after, after_valid = blocks
    planes = np.zeros((3, *before.shape[1:]))
    planes[0] = compared = before_valid[0] & after_valid[0]
    for old, new in zip(before, after, strict=True):
        differs = compared & (old != new) & ((old == old) | (new == new))
        with np.errstate(all="ignore"):
            distance = np.hypot(planes[2], np.subtract(new, old, dtype=np.float64))
        np.copyto(planes[1], 1, where=differs)
        np.copyto(planes[2], distance, where=differs & np.isfinite(distance))
    return planes


def changes(frame: Frame, before: ArrayLike, after: ArrayLike) -> Picture:
    old = View(before, frame)
    with old.opened(), View(after, frame, old).opened() as new:
        first, second = old.paired(new)
        panels = Panels(old)
        chunks = (3,), *first.pixels.chunks[1:]
        planes = da.map_blocks(_movement, *first, *second, chunks=chunks, meta=np.empty((0, 0, 0)))
        compared, changed, distance = old.sums(planes)
    # How far apart the numbers of two classes are means nothing.
    (painting,), has_distance = panels.paintings(), panels.kind() in (None, "values")
    sheet = Sheet(old, 2, colour_bar=has_distance or old.step > 1)
    sheet.painting("before", painting if panels.kind() else Painting(painting.pixels))
    title = _counted("changed", changed.sum(), compared.sum())
    axes = sheet.panel(title, colours.faded(painting.pixels))
    if not has_distance:
        _shares(sheet, axes, changed, compared, with_bar=old.step > 1)
    elif changed.any():
        moved = np.ma.masked_array(distance / np.maximum(compared, 1), changed == 0)
        highest = np.percentile(moved.compressed(), 99) or 1
        image = sheet.cells(axes, moved, cmap="YlOrRd", vmin=0, vmax=highest)
        sheet.colour_bar(image, f"{'mean ' * (old.step > 1)}distance moved, over all bands")
    return sheet.finish(panels.bands_remark, "grey where nothing changed")


def _false_counts(view: View, positions: Iterable[np.ndarray]) -> np.ndarray:
    """How many of these flat positions fall in each cell."""
    counts, (top, bottom, left, right) = np.zeros(view.cells, np.int64), view.window
    for batch in positions:
        rows, columns = np.divmod(batch, view.array.shape[-1])
        inside = (rows >= top) & (rows < bottom) & (columns >= left) & (columns < right)
        cells = (rows[inside] - top) // view.step, (columns[inside] - left) // view.step
        np.add.at(counts, cells, 1)
    return counts


def false_spectra(frame: Frame, before: ArrayLike, after: ArrayLike) -> Picture:
    old = View(before, frame)
    with old.opened(), View(after, frame, old).opened() as new:
        first, second = old.paired(new)
        panels = Panels(old)
        panels.add(new)
        (compared,) = old.sums(first.valid & second.valid)
        counts = _false_counts(old, false_positions(first, second))
    in_shares = old.step > 1 and bool(counts.any())
    sheet = Sheet(old, 2, colour_bar=in_shares)
    _, painting = panels.paintings()
    sheet.painting("after", painting)
    title = _counted("false spectra", counts.sum(), compared.sum())
    axes = sheet.panel(title, colours.faded(painting.pixels))
    _shares(sheet, axes, counts, compared, with_bar=in_shares)
    return sheet.finish(panels.bands_remark, "pink where a spectrum is nowhere in the input")
