"""Which order should I use? Errors of each order on real scenes, relative to band by band.

python -m benchmarks.orders [--data FOLDER] [--figures FOLDER] [--quick]
"""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from matplotlib.figure import Figure

import bandmorph as bm
from benchmarks.papers.report import Table

#: Name: files, bands (None for all), and whether "auto" was developed on it.
SCENES = {
    "Sentinel-2 Wales": ("scenes/sentinel2_wales_10band.tif", None, True),
    "Sentinel-2 Spain": ("scenes/sentinel2_spain_13band.tif", None, True),
    "Landsat 7 Olinda": ("scenes/landsat7_olinda_6band.tif", None, True),
    "NAIP Long Beach": ("scenes/naip_long_beach_4band.tif", None, True),
    "Sentinel-2 cloudy": ("scenes/sentinel2_cloudy/*B0?*.jp2", None, False),
    "Landsat 5 Brazil": ("scenes/landsat5_bands/*.TIF", None, False),
    "Landsat 7 Bahamas": ("scenes/landsat_rgb.tif", None, False),
    "Landsat 7 Chiapas": ("scenes/landsat7_sr_int16.tif", [1, 2, 3, 4, 5, 6], False),
    "Landsat 8 Gulf coast": ("scenes/landsat8_cloudy_7band.tif", None, False),
    "MODIS Australia": ("scenes/modis_int16_nodata.tif", None, False),
    "NAIP Santa Monica": ("scenes/naip_santa_monica_4band.tif", None, False),
    "AVIRIS Indian Pines": ("scenes/indian_pines_200band.tif", None, False),
    "Radar Rotterdam": ("scenes/sar_float32_nan.tif", None, False),
}
ORDERS = ("auto", "norm", "pca", "bitmix", "lexicographic", "hilbert", "adapted", "mahalanobis")
SHOWN = ("marginal", "bitmix", "lexicographic", "auto")


@dataclass(frozen=True)
class OperatorCall:
    name: str
    pixels: np.ndarray
    valid: np.ndarray
    tuned: bool = False

    def noisy(self) -> np.ndarray:
        """A tenth of the pixels replaced, each band uniform over the scene's whole range."""
        generator, values = np.random.default_rng(0), self.pixels[:, self.valid]
        hit = self.valid & (generator.random(self.valid.shape) < 0.1)
        noise = generator.uniform(values.min(), values.max(), self.pixels.shape)
        noise = noise if self.pixels.dtype.kind == "f" else noise.round()
        return np.where(hit, noise.astype(self.pixels.dtype), self.pixels)

    def error(self, result: np.ndarray) -> float:
        return float(
            np.abs(result[:, self.valid] - self.pixels[:, self.valid].astype(float)).mean()
        )


Experiment = Callable[[OperatorCall, tuple[str, ...]], list[float]]


def read_scenes(folder: Path, side: int | None) -> Iterator[OperatorCall]:
    for name, (pattern, bands, tuned) in SCENES.items():
        layers = []
        for path in sorted(folder.glob(pattern)):
            with rasterio.open(path) as file:
                layers.append(np.ma.masked_invalid(file.read(bands, masked=True)))
        if not layers:
            raise SystemExit(f"{folder / pattern} is missing. Point --data at the test rasters.")
        stack = np.ma.concatenate(layers)
        if side:
            top, left = (max(0, (length - side) // 2) for length in stack.shape[1:])
            stack = stack[:, top : top + side, left : left + side]
        yield OperatorCall(name, stack.data, ~np.ma.getmaskarray(stack).any(axis=0), tuned)


def after_denoising(call: OperatorCall, orders: tuple[str, ...]) -> list[float]:
    noisy = call.noisy()
    return [call.error(bm.median(noisy, 3, order=order, valid=call.valid)) for order in orders]


def after_opening(call: OperatorCall, orders: tuple[str, ...]) -> list[float]:
    results = (bm.opening(call.pixels, 5, order=order, valid=call.valid) for order in orders)
    return [call.error(result) for result in results]


def after_median(call: OperatorCall, orders: tuple[str, ...]) -> list[float]:
    results = (bm.median(call.pixels, 3, order=order, valid=call.valid) for order in orders)
    return [call.error(result) for result in results]


def relative(
    experiment: Experiment, scenes: list[OperatorCall], orders: tuple[str, ...]
) -> np.ndarray:
    """(scene, order): each order's error over that of "marginal"."""
    errors = np.array([experiment(call, ("marginal", *orders)) for call in scenes])
    return errors[:, 1:] / errors[:, :1]


def table(
    title: str, scenes: list[OperatorCall], orders: tuple[str, ...], ratios: np.ndarray
) -> Table:
    names = [call.name + " (tuned on)" * call.tuned for call in scenes]
    rows = [(name, *row) for name, row in zip(names, ratios.tolist(), strict=True)]
    return Table(
        title, ("OperatorCall", *orders), [*rows, ("Median", *np.median(ratios, 0).tolist())]
    )


def scaling_table(scenes: list[OperatorCall]) -> Table:
    """Bit mixing with and without scaling, on the 16-bit scenes stored in four ways."""

    def stored(convert: Callable[[np.ndarray], np.ndarray]) -> list[OperatorCall]:
        return [replace(s, pixels=convert(s.pixels)) for s in scenes if s.pixels.itemsize == 2]

    def in_other_units(pixels: np.ndarray) -> np.ndarray:
        return np.concatenate([pixels[:1] * np.float32(100), pixels[1:] / np.float32(10000)])

    forms = {
        "As stored": stored(lambda pixels: pixels),
        "With 1000 added": stored(lambda pixels: pixels.astype(np.int32) + 1000),
        "As float32, over 10000": stored(lambda pixels: pixels / np.float32(10000)),
        "As float32, first band in other units": stored(in_other_units),
    }
    orders = ("bitmix", "bitmix:stretch=shared,offset=0", "bitmix:stretch=shared", "bitmix:stretch")
    rows = [
        (form, name, *np.median(relative(experiment, group, orders), axis=0).tolist())
        for name, experiment in (("noise", after_denoising), ("opening", after_opening))
        for form, group in forms.items()
    ]
    return Table("Offset and stretch: median over the scenes", ("Values", "Test", *orders), rows)


def cost_table(scenes: list[OperatorCall]) -> Table:
    costs = [
        [bm.measures.order_cost(call.pixels, order, valid=call.valid) for order in ORDERS]
        for call in scenes
    ]
    shares = np.array(costs) / np.maximum(np.max(costs, axis=1, keepdims=True), 1)
    return table("Cost P, relative to the scene's highest", scenes, ORDERS, shares)


def draw_chart(path: Path, ratios: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, len(ratios), sharey=True)
    for axes, (title, values) in zip(panels, ratios.items(), strict=True):
        axes.axvline(1, color="grey", linewidth=1)
        axes.plot(values.T, np.arange(len(ORDERS)), "o", color="C0", alpha=0.45, markersize=5)
        axes.plot(np.median(values, axis=0), np.arange(len(ORDERS)), "k|", markersize=16)
        axes.set(title=title, xscale="log", xlabel="error relative to band by band")
        axes.set_xticks([1, 1.5, 2, 3], ["1", "1.5", "2", "3"])
        axes.minorticks_off()
    panels[0].set_yticks(range(len(ORDERS)), ORDERS)
    panels[0].invert_yaxis()
    figure.savefig(path, dpi=100)


def draw_demo(path: Path) -> None:
    noisy, sparse = (bm.demo_scene(noise=share).values[:, 96:192, 96:192] for share in (0.1, 0.03))
    white = np.percentile(sparse[:3], 99)
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    cases = (("10% noise", noisy, bm.median, 3), ("3% noise", sparse, bm.opening, 5))
    for row, (label, image, operator, size) in zip(figure.subplots(2, 5), cases, strict=True):
        pictures = {label: image} | {
            f"{operator.__name__}, {order}": operator(image, size, order=order) for order in SHOWN
        }
        for axes, (title, picture) in zip(row, pictures.items(), strict=True):
            axes.imshow(np.clip(np.moveaxis(picture[2::-1], 0, -1) / white, 0, 1) ** 0.7)
            axes.set_title(title, fontsize=9)
            axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("BANDMORPH_TEST_DATA", "."))
    parser.add_argument("--figures", type=Path, help="write the two figures to this folder")
    parser.add_argument("--quick", action="store_true", help="use the middle 96² of each scene")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    scenes = list(read_scenes(options.data, 96 if options.quick else None))
    experiments = {
        "3×3 median, 10% noise": after_denoising,
        "3×3 median, no noise": after_median,
        "5×5 opening, no noise": after_opening,
    }
    ratios = {title: relative(each, scenes, ORDERS) for title, each in experiments.items()}
    for title, values in ratios.items():
        print(table(title, scenes, ORDERS, values).markdown(), end="\n\n", flush=True)
    print(cost_table(scenes).markdown(), scaling_table(scenes).markdown(), sep="\n\n")
    if options.figures:
        options.figures.mkdir(parents=True, exist_ok=True)
        draw_chart(options.figures / "orders-errors.png", ratios)
        draw_demo(options.figures / "orders-demo.png")


if __name__ == "__main__":
    main()
