"""A picture of how tiles converge by rounds."""

import tempfile
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bandmorph.api.writing import Writer
from bandmorph.errors import InputError
from bandmorph.pipeline.arrays.calls import deferred
from bandmorph.pipeline.runtime.runners import Threads
from bandmorph.pipeline.tiles.rounds import History
from bandmorph.plot import colours
from bandmorph.plot.panels import Panels
from bandmorph.plot.sheet import Axes, Picture, Sheet
from bandmorph.plot.views import Frame, View

Apply = Callable[[xr.DataArray], xr.DataArray]

_TILES_A_SIDE = 8
_MOST_LABELS = 144


def _run(view: View, apply: Apply, chunks: int | None) -> tuple[list[History], tuple[int, int]]:
    """The history of each reconstruction, and the shape of a tile."""
    array = view.array[(0,) * (view.array.ndim - 3)] if view.array.ndim > 3 else view.array
    with deferred():
        result = apply(array if view.is_lazy else array.chunk())
    default = min(-(-max(array.shape[-2:]) // _TILES_A_SIDE), 1024)
    writer = Writer(result, Threads(), default if chunks is None else chunks)
    if writer.plan.tiles == 1:
        raise InputError("The image fits one tile, so nothing has to converge. Lower chunks.")
    with tempfile.TemporaryDirectory(prefix="bandmorph-plot-") as folder:
        writer.write(f"{folder}/result.zarr")
    histories = [history for history in writer.chain.convergence if history is not None]
    if not histories:
        raise InputError("The operator ran no rounds. Pass its keyword convergence on.")
    return histories, writer.plan.tile


def _draw_curves(axes: Axes, histories: list[History]) -> None:
    for number, history in enumerate(histories, 1):
        counts = [len(tiles) for tiles in history]
        marker = "o" if len(counts) <= 40 else None
        axes.plot(
            range(1, len(counts) + 1), counts, marker=marker, label=f"reconstruction {number}"
        )
    axes.set_xlabel("round", fontsize=8)
    axes.set_ylim(bottom=0)
    axes.set_box_aspect(1)
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)
    if 1 < len(histories) <= 10:
        axes.legend(fontsize=8)


def draw(frame: Frame, image: ArrayLike, apply: Apply, chunks: int | None) -> Picture:
    with View(image, frame).opened() as view:
        (painting,) = Panels(view).paintings()
    histories, tile = _run(view, apply, chunks)
    runs = np.zeros([-(-n // side) for n, side in zip(view.window.shape, tile, strict=True)], int)
    for history in histories:
        for tiles in history:
            runs[*np.transpose(tiles)] += 1
    sheet = Sheet(view, 2, colour_bar=True)
    axes = sheet.panel(f"runs of each of {runs.size:,} tiles", colours.faded(painting.pixels))
    least, most = len(histories), max(runs.max(), len(histories) + 1)
    shades = sheet.cells(axes, runs, tile, cmap="YlOrRd", vmin=least, vmax=most, alpha=0.6)
    sheet.colour_bar(shades, "runs", whole=True)
    for (row, column), count in np.ndenumerate(runs) if runs.size <= _MOST_LABELS else ():
        y, x = (
            (at * side + min((at + 1) * side, size)) / 2
            for at, side, size in zip((row, column), tile, view.window.shape, strict=True)
        )
        to_screen = shades.get_transform()
        axes.text(x, y, str(count), transform=to_screen, ha="center", va="center", fontsize=8)
    _draw_curves(sheet.blank("tiles that ran in each round"), histories)
    passes = f"{runs.mean() / len(histories):.1f} passes over the data for each reconstruction"
    return sheet.finish(f"tiles of {tile[0]} × {tile[1]}", passes)
