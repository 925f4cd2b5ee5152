"""Draws the manual's pictures of the demo scene: python docs/tools/pictures.py [FOLDER]."""

import contextlib
import functools
import io
import re
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from samples import write_samples

import bandmorph as bm

DOCS = Path(__file__).resolve().parents[1]
SCENE, QUIET = bm.demo_scene(), bm.demo_scene(noise=0)
VILLAGE = np.s_[..., 50:210, 130:290]
PINK, WORST = (214, 0, 110), 400  # the colour of an error of this or more
BY_RED: Any = {"order": "band:red"}  # so that what looks bright is what the order calls greater


def colours(image: Any, white: float = 2900) -> np.ndarray:
    """True colour of the village, or grey for one band, with the same stretch everywhere."""
    pixels = np.asarray(image)[VILLAGE]
    shown = pixels[2::-1] if len(pixels) > 1 else pixels.repeat(3, axis=0)
    return (shown.transpose(1, 2, 0) / white).clip(0, 1) ** 0.75


def strip(
    panels: dict[str, np.ndarray], inches: float = 2, below: Sequence[np.ndarray] = ()
) -> Figure:
    """Panels in a row. A side of 2 inches shows each pixel of the village as 2 × 2."""
    gap, head = 0.05, 0.14 + 0.13 * (1 + max(title.count("\n") for title in panels))
    floor = inches + gap if below else 0
    width, height = len(panels) * (inches + gap) - gap, floor + inches + head
    figure = Figure(figsize=(width, height), dpi=160)
    for number, (title, pixels) in enumerate(panels.items()):
        shown = [(floor, title, pixels), *((0, "", each) for each in below[number : number + 1])]
        for bottom, name, picture in shown:
            box = number * (inches + gap) / width, bottom / height, inches / width, inches / height
            axes = figure.add_axes(box)
            axes.imshow(picture, interpolation="nearest")
            axes.set_title(name, fontsize=8, pad=4)
            axes.set_axis_off()
    return figure


def band_by_band() -> Figure:
    """Figures are of the whole scene. Below is each pixel's error, on one scale for all."""
    results = {
        "synthetic scene, 5% of it noise": SCENE,
        "band by band: 3×3 median": bm.median(SCENE, 3, order="marginal"),
        "band by band: our despike rule": bm.despike(SCENE, order="marginal"),
        "bandmorph: despike": bm.despike(SCENE),
    }
    panels, errors = {}, []
    for name, result in results.items():
        invented = bm.measures.false_spectra(SCENE, result) / SCENE[0].size
        figures = (
            f"mean error {bm.measures.mae(QUIET, result):.1f}, {invented:.1%} invented spectra"
        )
        panels[f"{name}\n{figures}"] = colours(result)
        error = np.abs(result.values.astype(int) - QUIET.values).mean(axis=0)[VILLAGE]
        errors.append(1 - (error[..., None] / WORST).clip(0, 1) ** 0.5 * (1 - np.array(PINK) / 255))
    figure = strip(panels, 3, below=errors)
    box = {"facecolor": "white", "linewidth": 0, "pad": 2}
    figure.axes[1].text(3, 7, "error against the scene without noise", fontsize=8, bbox=box)
    return figure


def gallery(scene: Any, **results: Any) -> Figure:
    return strip({name: colours(image) for name, image in {"input": scene, **results}.items()})


def windows() -> Figure:
    names = ("erosion", "dilation", "opening")
    return gallery(QUIET, **{name: getattr(bm, name)(QUIET, "disk:3", **BY_RED) for name in names})


def denoising() -> Figure:
    return gallery(
        SCENE,
        despike=bm.despike(SCENE),
        median=bm.median(SCENE),
        vector_median=bm.vector_median(SCENE),
        asf=bm.asf(SCENE),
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


def segments() -> Figure:
    scene = bm.despike(SCENE)
    labels, simplified = (f(scene, 1000, min_size=4)[VILLAGE] for f in (bm.segment, bm.simplify))
    titles = "outlines of segment", "simplify"
    return bm.plot.before_after(
        scene[VILLAGE], simplified, outlines=labels, titles=titles, pixels=400
    )


def recipe(page: Path) -> Figure:
    """What the last line of its Python draws, on the sample inputs."""
    (code,) = re.findall(r"```python\n(.*?)\n```", page.read_text(encoding="utf-8"), re.DOTALL)
    work, _, drawing = code.rpartition("\n")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_samples(Path())
        exec(work, names := {})
        return eval(drawing, names)


PICTURES: dict[str, Callable[[], Figure]] = {
    "band-by-band": band_by_band,
    "operators-windows": windows,
    "operators-denoising": denoising,
    "operators-connected": connected,
    "operators-differences": differences,
    "plot-changes": lambda: bm.plot.changes(SCENE[VILLAGE], bm.despike(SCENE)[VILLAGE], pixels=400),
    "plot-regions": regions,
    "plot-segments": segments,
    "plot-convergence": lambda: bm.plot.convergence(QUIET, pixels=400),
    **{f"recipe-{p.stem}": functools.partial(recipe, p) for p in DOCS.glob("recipes/*.md")},
}


def save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file several times smaller."""
    figure.savefig(file := io.BytesIO(), format="png")
    picture = Image.open(file).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(path, optimize=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else DOCS / "images"
    for name, draw in PICTURES.items():
        save(draw(), folder / f"{name}.png")
