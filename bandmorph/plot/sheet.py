"""A figure of panels that share their map coordinates. Only this module knows Matplotlib."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from bandmorph._extras import require
from bandmorph.plot.views import View

require("matplotlib", "plot", "Drawing")

from matplotlib import colors, figure, ticker, transforms  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.image import AxesImage  # noqa: E402

_DPI = 120
_ROW_INCHES = 13
_TICK_INCHES = 0.8  # room for a northing
_MISSING = "#dfe3e8"
# Band and file names are neither mathematics nor TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
FALSE_SHADES = colors.LinearSegmentedColormap.from_list("false", ["#fde0ec", "#d6006e"])


class Picture(figure.Figure):
    """A figure that shows itself in a notebook. pyplot would keep it alive and show it twice."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(picture: figure.Figure) -> bytes:
    file = io.BytesIO()
    picture.savefig(file, format="png", dpi=picture.dpi)
    return file.getvalue()


def _axis_names(view: View) -> tuple[str, str]:
    if view.transform is None:
        return "column", "row"
    if view.crs and view.crs.is_geographic:
        return "longitude (°)", "latitude (°)"
    if view.crs and view.crs.is_projected:
        unit = {"metre": "m"}.get(view.crs.linear_units, view.crs.linear_units)
        return f"easting ({unit})", f"northing ({unit})"
    return "x", "y"


class Sheet:
    """`count` panels, each of the area of `view`."""

    def __init__(self, view: View, count: int, *, colour_bar: bool = False) -> None:
        self._view, (top, bottom, left, right) = view, view.window
        corners = [view.to_map @ (x, y) for x in (left, right) for y in (top, bottom)]
        self._xs, self._ys = ((min(each), max(each)) for each in zip(*corners, strict=True))
        in_degrees = view.transform is not None and view.crs and view.crs.is_geographic
        self._aspect = 1 / max(math.cos(math.radians(sum(self._ys) / 2)), 0.1) if in_degrees else 1
        tallness = np.clip(self._aspect * np.ptp(self._ys) / np.ptp(self._xs), 0.3, 2)
        side = max(view.frame.pixels / _DPI, 2)
        self._inches = width, height = side / max(tallness, 1), side * min(tallness, 1)
        rows = -(-count // max(2, min(int(_ROW_INCHES / width), 5)))
        columns = -(-count // rows)
        size = columns * (width + 0.15) + 0.6 + 0.9 * colour_bar, rows * (height + 0.35) + 0.8
        self.figure = Picture(figsize=size, dpi=_DPI, layout="compressed")
        self._grid, self._count = self.figure.add_gridspec(rows, columns), count
        self._panels: list[Axes] = []

    def blank(self, title: str, like: Axes | None = None) -> Axes:
        """The next panel."""
        axes = self.figure.add_subplot(self._grid[len(self._panels)], sharex=like, sharey=like)
        self._panels.append(axes)
        lines = textwrap.wrap(title, int(13 * self._inches[0]), max_lines=2, placeholder="…")
        axes.set_title("\n".join(lines), fontsize=10, **LITERAL)
        axes.tick_params(labelsize=8)
        return axes

    def panel(self, title: str, painted: np.ndarray) -> Axes:
        """The next panel, showing a colour for each cell of the view."""
        column = len(self._panels) % self._grid.ncols
        axes = self.blank(title, self._panels[0] if self._panels else None)
        self.cells(axes, painted)
        axes.set(facecolor=_MISSING, aspect=self._aspect, xlim=self._xs)
        axes.set_ylim(self._ys[::-1] if self._view.transform is None else self._ys)
        shown = len(self._panels) + self._grid.ncols > self._count, column == 0
        for axis, name, show, inches in zip(
            (axes.xaxis, axes.yaxis), _axis_names(self._view), shown, self._inches, strict=True
        ):
            ticks = max(2, round(inches / _TICK_INCHES))
            axis.set_major_locator(
                ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], prune="both", min_n_ticks=1)
            )
            axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value + 0:.10g}"))
            axis.set_label_text(name if show else "", fontsize=8, **LITERAL)
        axes.tick_params(labelbottom=shown[0], labelleft=shown[1])
        axes.tick_params("y", labelrotation=90)
        for text in axes.get_yticklabels():
            text.set_verticalalignment("center")
        return axes

    def cells(
        self, axes: Axes, values: np.ndarray, cell: Sequence[int] | None = None, **style: Any
    ) -> AxesImage:
        """Lay values on a panel, each over `cell` rows and columns of the image."""
        down, across = cell or (self._view.step, self._view.step)
        top, _, left, _ = self._view.window
        extent = left, left + across * values.shape[1], top + down * values.shape[0], top
        to_map = transforms.Affine2D(np.reshape(self._view.to_map[:9], (3, 3)))
        xlim, ylim, aspect = axes.get_xlim(), axes.get_ylim(), axes.get_aspect()
        image = axes.imshow(values, extent=extent, origin="upper", interpolation="nearest", **style)
        image.set_transform(to_map + axes.transData)
        axes.set(xlim=xlim, ylim=ylim, aspect=aspect)
        axes.grid(False)
        return image

    def colour_bar(self, image: AxesImage, text: str, *, whole: bool = False) -> None:
        ticks = ticker.MaxNLocator(integer=whole)
        bar = self.figure.colorbar(image, ax=image.axes, fraction=0.05, pad=0.02, ticks=ticks)
        bar.set_label(text, fontsize=8, **LITERAL)
        bar.ax.tick_params(labelsize=8)

    def finish(self, *remarks: str) -> Picture:
        """The figure, with a caption of these remarks and of what the view leaves out."""
        array, step = self._view.array, self._view.step
        slices = [
            f"the first of {array.sizes[dim]} along {dim}"
            for dim in array.dims[:-3]
            if array.sizes[dim] > 1
        ]
        thinned = [f"1 pixel shown of each {step} × {step}"] if step > 1 else []
        caption = "; ".join(filter(None, [*remarks, *slices, *thinned]))
        letters = int(16 * self.figure.get_figwidth())
        lines = textwrap.wrap(caption, letters, max_lines=2, placeholder="…")
        self.figure.supxlabel("\n".join(lines), fontsize=8, color="#555555", **LITERAL)
        return self.figure
