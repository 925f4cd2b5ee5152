"""Draws the manual's pictures of the demo scene: python docs/tools/pictures.py [FOLDER]."""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import bandmorph as bm

SCENE, QUIET = bm.demo_scene(), bm.demo_scene(noise=0)
VILLAGE = np.s_[..., 50:210, 130:290]
PINK = (214, 0, 110)
BY_RED: Any = {"order": "band:red"}  # so that what looks bright is what the order calls greater


def colours(image: Any, white: float = 2900) -> np.ndarray:
    """True colour of the village, or grey for one band, with the same stretch everywhere."""
    pixels = np.asarray(image)[VILLAGE]
    shown = pixels[2::-1] if len(pixels) > 1 else pixels.repeat(3, axis=0)
    return (shown.transpose(1, 2, 0) / white).clip(0, 1) ** 0.75


def strip(panels: dict[str, np.ndarray], inches: float = 2) -> Figure:
    """Panels in a row. A side of 2 inches shows each pixel of the village as 2 × 2."""
    gap, head = 0.05, 0.14 + 0.13 * (1 + max(title.count("\n") for title in panels))
    width, height = len(panels) * (inches + gap) - gap, inches + head
    figure = Figure(figsize=(width, height), dpi=160)
    for number, (title, pixels) in enumerate(panels.items()):
        box = number * (inches + gap) / width, 0, inches / width, inches / height
        axes = figure.add_axes(box)
        axes.imshow(pixels, interpolation="nearest")
        axes.set_title(title, fontsize=8, pad=4)
        axes.set_axis_off()
    return figure


def band_by_band() -> Figure:
    results = {"band by band": bm.asf(SCENE, order="marginal"), "bandmorph": bm.asf(SCENE)}
    panels = {"synthetic scene\nwith 5% of pixels replaced by noise": colours(SCENE)}
    flags = []
    for name, result in results.items():
        flags.append(bm.measures.false_spectra_map(SCENE, result)[VILLAGE])
        panels[f"{name}\n{flags[-1].mean():.0%} of pixels have an invented spectrum"] = colours(
            result
        )
    figure = strip(panels, 3)
    for axes, false in zip(figure.axes[1:], flags, strict=True):
        inset = axes.inset_axes((0.62, 0.02, 0.36, 0.36), xticks=[], yticks=[])
        inset.imshow(np.where(false[..., None], PINK, 255), interpolation="nearest")
        box = {"facecolor": "white", "linewidth": 0, "pad": 1.5}
        inset.set_title("invented spectra", fontsize=7, pad=3, bbox=box)
    return figure


def gallery(scene: Any, **results: Any) -> Figure:
    return strip({name: colours(image) for name, image in {"input": scene, **results}.items()})


def windows() -> Figure:
    names = ("erosion", "dilation", "opening")
    return gallery(QUIET, **{name: getattr(bm, name)(QUIET, "disk:3", **BY_RED) for name in names})


def denoising() -> Figure:
    return gallery(
        SCENE, median=bm.median(SCENE), vector_median=bm.vector_median(SCENE), asf=bm.asf(SCENE)
    )


def connected() -> Figure:
    return gallery(
        QUIET,
        opening_by_reconstruction=bm.opening_by_reconstruction(QUIET, "disk:3", **BY_RED),
        area_opening=bm.area_opening(QUIET, 150, **BY_RED),
        leveling=bm.leveling(QUIET, "asf:5", **BY_RED),
    )


def differences() -> Figure:
    sizes = {"gradient": 3, "white_tophat": "disk:5", "black_tophat": "disk:5"}
    results = {
        name: getattr(bm, name)(QUIET, size, norm=True, **BY_RED) for name, size in sizes.items()
    }
    return strip({"input": colours(QUIET), **{name: colours(r) for name, r in results.items()}})


def regions() -> Figure:
    scene = QUIET[VILLAGE]
    labels = bm.label(bm.sieve(bm.calc(scene, "red > 1.7 * green"), 20))
    return bm.plot.before_after(
        scene, labels, outlines=labels, titles=("outlines", "labels"), pixels=400
    )


PICTURES: dict[str, Callable[[], Figure]] = {
    "band-by-band": band_by_band,
    "operators-windows": windows,
    "operators-denoising": denoising,
    "operators-connected": connected,
    "operators-differences": differences,
    "plot-changes": lambda: bm.plot.changes(SCENE[VILLAGE], bm.asf(SCENE)[VILLAGE], pixels=400),
    "plot-regions": regions,
    "plot-profile": lambda: bm.plot.profile(
        bm.profile(QUIET, (7, 15), **BY_RED)[VILLAGE], pixels=240
    ),
    "plot-convergence": lambda: bm.plot.convergence(QUIET, pixels=400),
}


def save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file several times smaller."""
    figure.savefig(file := io.BytesIO(), format="png")
    picture = Image.open(file).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(path, optimize=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "images"
    for name, draw in PICTURES.items():
        save(draw(), folder / f"{name}.png")
