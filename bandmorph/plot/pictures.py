"""Pictures that set a result beside its input."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.measures.false_pixels import false_positions
from bandmorph.operators.orders import OrderLike, as_order
from bandmorph.plot import colours
from bandmorph.plot.colours import Stretch
from bandmorph.plot.sheet import FALSE_SHADES, Picture, Sheet
from bandmorph.plot.views import Frame, Thumbnail, View


class Reference:
    """The image whose bands and stretch the other panels take."""

    def __init__(self, view: View) -> None:
        self.view, self.chosen = view, colours.choose(view.bands, view.frame.bands)
        self.sample = view.sample(self.chosen)
        self.stretch = Stretch.fitted(self.sample, palette=metadata.colormap_of(view.array))
        self.painted = self.stretch.paint(self.sample)
        self.remark = colours.describe(view.bands, self.chosen)
        self.is_shared = True

    def paint(self, result: View) -> np.ndarray:
        """A result in the same colours, or in its own if its values are of another kind."""
        same_bands, chosen = len(result.bands) == len(self.view.bands), self._positions_in(result)
        sample = result.sample(chosen)
        if same_bands and not result.is_derived:
            return self.stretch.paint(sample)
        self.is_shared = False
        if not same_bands and (other := colours.describe(result.bands, chosen)) not in self.remark:
            self.remark += f", then {other}"
        if result.is_derived:  # a bare array does not know its own nodata
            sample = Thumbnail(sample.pixels, sample.valid & self.sample.valid)
        return Stretch.fitted(sample).paint(sample)

    def _positions_in(self, result: View) -> list[int]:
        """The bands of the same names; of a profile, those of its last level."""
        ours, theirs = ([band.name for band in view.bands] for view in (self.view, result))
        if len(ours) == len(theirs):
            reordered = len(set(ours)) == len(ours) and set(ours) == set(theirs)
            return [theirs.index(ours[at]) for at in self.chosen] if reordered else self.chosen
        last = [len(theirs) - len(ours) + at for at in self.chosen]
        suffixes = (f"_{ours[at] or at + 1}" for at in self.chosen)
        is_level = len(theirs) > len(ours) and all(
            theirs[at].endswith(suffix) for at, suffix in zip(last, suffixes, strict=True)
        )
        return last if is_level else colours.choose(result.bands, None)


def side_by_side(frame: Frame, images: Iterable[ArrayLike], titles: Sequence[str]) -> Picture:
    """The first image, then each of the others, which are looked at one by one."""
    remaining = iter(images)
    first = View(next(remaining), frame)
    with first.opened():
        reference = Reference(first)
    paintings = [reference.painted]
    for image in remaining:
        with View(image, frame, first).opened() as view:
            paintings.append(reference.paint(view))
    if isinstance(titles, str) or len(titles) != len(paintings):
        raise InputError(f"titles are {len(paintings)} texts, one for each panel; got {titles!r}.")
    sheet = Sheet(first, len(paintings))
    for title, painted in zip(titles, paintings, strict=True):
        sheet.panel(str(title), painted)
    stretch = "one stretch for all panels" if reference.is_shared else "a stretch for each panel"
    return sheet.finish(reference.remark, "" if reference.stretch.palette else stretch)


def orders(
    frame: Frame, image: ArrayLike, listed: Sequence[OrderLike], apply: Callable[..., ArrayLike]
) -> Picture:
    parsed = [as_order(order) for order in listed]
    titles = [o if isinstance(o, str) else str(p) for o, p in zip(listed, parsed, strict=True)]
    results = (apply(image, order=order) for order in parsed)
    return side_by_side(frame, itertools.chain([image], results), ["input", *titles])


def _counted(what: str, count: float, total: float) -> str:
    return f"{what}: {count:,.0f} of {total:,.0f} pixels ({count / max(total, 1):.1%})"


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
        reference = Reference(old)
        chunks = (3,), *first.pixels.chunks[1:]
        planes = da.map_blocks(_movement, *first, *second, chunks=chunks, meta=np.empty((0, 0, 0)))
        compared, changed, distance = old.sums(planes)
    sheet = Sheet(old, 2, colour_bar=True)
    sheet.panel("before", reference.painted)
    title = _counted("changed", changed.sum(), compared.sum())
    axes = sheet.panel(title, colours.faded(reference.painted))
    if changed.any():
        moved = np.ma.masked_array(distance / np.maximum(compared, 1), changed == 0)
        highest = np.percentile(moved.compressed(), 99) or 1
        image = sheet.cells(axes, moved, cmap="YlOrRd", vmin=0, vmax=highest)
        sheet.colour_bar(image, f"{'mean ' * (old.step > 1)}distance moved, over all bands")
    return sheet.finish(reference.remark, "grey where nothing changed")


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
        reference = Reference(old)
        painted = reference.paint(new)
        (compared,) = old.sums(first.valid & second.valid)
        counts = _false_counts(old, false_positions(first, second))
    in_shares = old.step > 1 and bool(counts.any())
    sheet = Sheet(old, 2, colour_bar=in_shares)
    sheet.panel("after", painted)
    title = _counted("false spectra", counts.sum(), compared.sum())
    axes = sheet.panel(title, colours.faded(painted))
    shares = np.ma.masked_equal(100 * counts / np.maximum(compared, 1), 0)
    image = sheet.cells(axes, shares, cmap=FALSE_SHADES, vmin=0, vmax=shares.filled(0).max() or 1)
    if in_shares:
        sheet.colour_bar(image, "% of pixels")
    return sheet.finish(reference.remark, "pink where a spectrum is nowhere in the input")
