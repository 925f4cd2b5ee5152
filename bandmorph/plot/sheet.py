"""A figure of panels that share their map coordinates. Only this module knows Matplotlib."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from bandmorph._extras import require
from bandmorph.errors import printable
from bandmorph.plot.colours import Entry, Painting, Scale
from bandmorph.plot.views import View

require("matplotlib", "plot", "Drawing")

from matplotlib import cm, colormaps, colors, figure, patches, patheffects, ticker, transforms  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.image import AxesImage  # noqa: E402

_DPI = 120
_ROW_INCHES = 13
_TICK_INCHES = 0.8  # room for a northing
_MISSING = "#dfe3e8"
# Where a legend names colours, any might be a class's, so invalid pixels are hatched too.
_HATCHED: dict[str, Any] = {"facecolor": _MISSING, "edgecolor": "#a9b0ba", "hatch": "////"}
_BAR_INCHES, _ENTRY_INCHES, _LETTER_INCHES = 0.9, 0.18, 0.068
_LEGEND_COLUMNS, _LONGEST_NAME = 3, 32
_LEGEND_STYLE: dict[str, Any] = {
    **{"fontsize": 8, "title_fontsize": 8, "alignment": "left", "frameon": False},
    **{"handlelength": 1.3, "handleheight": 1, "handletextpad": 0.5, "labelspacing": 0.4},
    **{"columnspacing": 1, "borderpad": 0, "borderaxespad": 0.8},
}
_POINTER = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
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


def shades(ramp: str) -> np.ndarray:
    """The (256, 3) bytes of one of Matplotlib's colour maps."""
    return colormaps[ramp](np.linspace(0, 1, 256), bytes=True)[:, :3]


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
        self._view, self._xs, self._ys = view, view.bounds[::2], view.bounds[1::2]
        in_degrees = view.transform is not None and view.crs and view.crs.is_geographic
        self._aspect = 1 / max(math.cos(math.radians(sum(self._ys) / 2)), 0.1) if in_degrees else 1
        tallness = np.clip(self._aspect * np.ptp(self._ys) / np.ptp(self._xs), 0.3, 2)
        side = view.frame.side / _DPI
        self._inches = width, height = side / max(tallness, 1), side * min(tallness, 1)
        rows = -(-count // max(2, min(int(_ROW_INCHES / width), 5)))
        columns = -(-count // rows)
        margins = 0.6 + _BAR_INCHES * colour_bar
        size = columns * (width + 0.15) + margins, rows * (height + 0.35) + 0.8
        self.figure = Picture(figsize=size, dpi=_DPI, layout="compressed")
        self._grid, self._count = self.figure.add_gridspec(rows, columns), count
        self._panels: list[Axes] = []
        self._key_inches = np.zeros(columns)

    def blank(self, title: str, like: Axes | None = None) -> Axes:
        """The next panel."""
        axes = self.figure.add_subplot(self._grid[len(self._panels)], sharex=like, sharey=like)
        self._panels.append(axes)
        # The name of a product is mostly capitals and digits, which are wide.
        letters = (11 if 6 * sum(map(str.isupper, title)) > len(title) else 13) * self._inches[0]
        lines = textwrap.wrap(title, int(letters), max_lines=2, placeholder="…")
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
        self, axes: Axes, values: np.ndarray, cell: Sequence[float] | None = None, **style: Any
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

    def painting(self, title: str, painting: Painting) -> Axes:
        """The next panel, with its legend and colour bar to the right."""
        column = len(self._panels) % self._grid.ncols
        axes = self.panel(title, painting.pixels)
        if any(entry.colour is None for entry in painting.legend):
            for each in self._panels:
                each.patch.set(**_HATCHED)
        if painting.has_key:
            inches = self._legend(axes, painting) if painting.legend or painting.heading else 0
            if painting.scale:
                self._scale(axes, painting.scale, len(painting.legend))
            inches = max(inches, _BAR_INCHES * bool(painting.scale), self._key_inches[column])
            self.figure.set_figwidth(self.figure.get_figwidth() + inches - self._key_inches[column])
            self._key_inches[column] = inches
        self._mark(axes, painting.legend)
        return axes

    def _legend(self, axes: Axes, painting: Painting) -> float:
        """Draw a legend, and give its width in inches."""
        entries, heading = list(painting.legend), painting.heading.splitlines()
        rows = max(int(self._inches[1] / _ENTRY_INCHES) - len(heading), 4)
        handles = [
            patches.Patch(**_HATCHED)
            if entry.colour is None
            else patches.Patch(facecolor=f"#{bytes(entry.colour).hex()}", edgecolor="0.3", lw=0.4)
            for entry in entries[: rows * _LEGEND_COLUMNS]
        ]
        texts = [printable(entry.text) for entry in entries[: len(handles)]]
        texts = [f"{t[: _LONGEST_NAME - 1]}…" if len(t) > _LONGEST_NAME else t for t in texts]
        if len(entries) > len(handles):
            handles[-1] = patches.Patch(visible=False)
            texts[-1] = f"and {len(entries) - len(handles) + 1:,} more"
        columns = -(-len(handles) // rows) or 1
        legend = axes.legend(
            handles,
            ["?"] * len(handles),  # Matplotlib would drop a name that starts with _
            title=painting.heading,
            loc="lower left" if painting.scale else "upper left",
            bbox_to_anchor=(1, 0 if painting.scale else 1),
            ncols=columns,
            **_LEGEND_STYLE,
        )
        for artist, text in zip(legend.get_texts(), texts, strict=True):
            artist.set(text=text, **LITERAL)
        entry_inches = columns * (0.45 + _LETTER_INCHES * max(map(len, texts), default=0))
        return max(entry_inches, 0.2 + _LETTER_INCHES * max(map(len, heading), default=0))

    def _scale(self, axes: Axes, scale: Scale, entries: int) -> None:
        """A colour bar, above a legend of so many entries."""
        width, height = self._inches
        bottom = min((entries + 0.7) * _ENTRY_INCHES / height, 0.6) if entries else 0
        bar = self.figure.colorbar(
            cm.ScalarMappable(colors.Normalize(scale.low, scale.high), scale.ramp),
            cax=axes.inset_axes((1 + 0.09 / width, bottom, 0.15 / width, 1 - bottom)),
            extend=(("neither", "max"), ("min", "both"))[scale.beyond[0]][scale.beyond[1]],
            extendfrac=0.03,
        )
        bar.set_label(printable(scale.title)[: 2 * _LONGEST_NAME], fontsize=8, **LITERAL)
        bar.ax.tick_params(labelsize=8)

    def _mark(self, axes: Axes, legend: Sequence[Entry]) -> None:
        """Colours repeat, so write the number of each listed region on it, or beside it."""
        view, taken = self._view, list[np.ndarray]()
        for text, (row, column, fits) in ((each.text, each.mark) for each in legend if each.mark):
            x = min(view.window.left + (column + 0.5) * view.step, view.window.right - 0.5)
            y = min(view.window.top + (row + 0.5) * view.step, view.window.bottom - 0.5)
            share = axes.transLimits.transform(place := view.to_map @ (x, y))
            room = _LETTER_INCHES * len(text), _ENTRY_INCHES / 2
            if any((abs(share - other) * self._inches < room).all() for other in taken):
                continue
            taken.append(share)
            inwards = np.where(share > 0.5, -1, 1) * (not fits or abs(share - 0.5) > 0.47)
            axes.annotate(
                text,
                place,
                inwards * 5,
                textcoords="offset points",
                ha=("center", "left", "right")[inwards[0]],
                va=("center", "bottom", "top")[inwards[1]],
                fontsize=8,
                path_effects=[patheffects.withStroke(linewidth=2, foreground="white")],
                arrowprops=None if fits else _POINTER,
            ).set_in_layout(False)

    def overlay(self, axes: Axes, painted: np.ndarray) -> None:
        """Lay finer colours than the view's cells over all of those."""
        side = self._view.step * self._view.cells[0] / len(painted)
        self.cells(axes, painted, (side, side)).set_interpolation("antialiased")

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
        self.figure.set_figheight(self.figure.get_figheight() + _ENTRY_INCHES * len(lines[1:]))
        self.figure.supxlabel("\n".join(lines), fontsize=8, color="#555555", **LITERAL)
        return self.figure
