"""Medians against noise (Lézoray et al. 2008); regions and sharpening (Chanussot & Lambert)."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, sparse

import bandmorph as bm
from benchmarks.papers.images import Images, save_sheet
from benchmarks.papers.report import Table

Filter = Callable[[np.ndarray], np.ndarray]

NOISE_PERCENTS = (0, 5, 10, 15, 20, 25, 30)
ERRORS = ("mae", "mse", "ncd")
_TOLERANCES = (4, 8, 16, 32)


def _medians() -> dict[str, Filter]:
    return {
        "VMF": partial(bm.vector_median, method="vmf"),
        "graph": partial(bm.median, order="graph"),
        "bit mixing": bm.median,
        "BVDF": partial(bm.vector_median, method="bvdf"),
        "graph, angle": partial(bm.median, order="graph:weight=angle"),
        "DDF": partial(bm.vector_median, method="ddf"),
        "graph, mixed": partial(bm.median, order="graph:weight=mixed"),
        "graph, from red": partial(bm.median, order="graph:reference=255/0/0"),
    }


def _noisy(image: np.ndarray, percent: int) -> np.ndarray:
    rng = np.random.default_rng(percent)
    hit = rng.random(image.shape[1:]) < percent / 100
    return np.where(hit, rng.integers(0, 256, image.shape, np.uint8), image)


def _errors(images: Images, median: Filter, percent: int) -> np.ndarray:
    results = [(image, median(_noisy(image, percent))) for image in images.values()]
    return np.mean([[getattr(bm.measures, e)(*pair) for e in ERRORS] for pair in results], axis=0)


def error_against_noise(images: Images, folder: Path) -> list[Table]:
    medians = _medians()
    curves = {
        name: np.array([_errors(images, median, percent) for percent in NOISE_PERCENTS]).T
        for name, median in medians.items()
    }
    _plot(curves, folder / "noise-curves.png")
    sheet = {
        name: {"20% noise": (noisy := _noisy(image, 20))}
        | {label: median(noisy) for label, median in medians.items()}
        for name, image in images.items()
    }
    save_sheet(folder / "noise.png", sheet)
    header = ("3×3 filter", *(f"{percent}%" for percent in NOISE_PERCENTS))
    return [
        Table(
            f"{error.upper()} against impulse noise",
            header,
            [(name, *(f"{v:.{digits}f}" for v in curve[index])) for name, curve in curves.items()],
        )
        for index, (error, digits) in enumerate(zip(ERRORS, (2, 1, 4), strict=True))
    ]


def _plot(curves: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, len(ERRORS))):
        for name, curve in curves.items():
            axes.plot(NOISE_PERCENTS, curve[index], "o--" if "graph" in name else "s-", label=name)
        axes.set(xlabel="pixels replaced (%)", ylabel=ERRORS[index].upper(), yscale="log")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def _regions(image: np.ndarray, tolerance: float) -> int:
    """Grow regions across every pair of 4-neighbours whose colours are within the tolerance."""
    numbers = np.arange(image[0].size).reshape(image.shape[1:])
    links = []
    for one, other in ((np.s_[..., 1:, :], np.s_[..., :-1, :]), (np.s_[..., 1:], np.s_[..., :-1])):
        close = np.linalg.norm(image[one].astype(float) - image[other], axis=0) <= tolerance
        links.append([numbers[one][close], numbers[other][close]])
    ends = np.concatenate(links, axis=1)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(numbers.size,) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[0]


def region_counts(images: Images, folder: Path) -> list[Table]:
    results = [(image, bm.vector_median(image), bm.median(image)) for image in images.values()]
    rows: list[tuple[object, ...]] = [("published; unspecified", "25", "24.5")]
    for tolerance in _TOLERANCES:
        counts = np.array([[_regions(image, tolerance) for image in three] for three in results])
        fewer = 100 * (1 - counts[:, 1:] / counts[:, :1]).mean(axis=0)
        rows.append((tolerance, *(f"{share:.1f}" for share in fewer)))
    header = ("Colour tolerance", "Vector median", "Bit-mixing median")
    return [Table("Fewer regions after a 3×3 median (%)", header, rows, "Means over the images.")]


def _steepest_steps(image: np.ndarray) -> float:
    """The mean of the largest 1% of the colour steps between neighbours."""
    steps = [np.linalg.norm(np.diff(image.astype(float), axis=a), axis=0).ravel() for a in (1, 2)]
    ordered = np.sort(np.concatenate(steps))
    return float(ordered[-max(len(ordered) // 100, 1) :].mean())


def sharpening(images: Images, folder: Path) -> list[Table]:
    blurred = {name: ndimage.gaussian_filter(image, (0, 2, 2)) for name, image in images.items()}
    filters: dict[str, Filter] = {
        "median": partial(bm.median, footprint=7),
        "d_α": partial(bm.d_alpha, footprint=7, alpha=0.3),
        "d_αβ": partial(bm.d_alpha_beta, footprint=7, alpha=0.3, beta=1.4),
    }
    sheet = {
        name: {"blurred": image} | {label: apply(image) for label, apply in filters.items()}
        for name, image in blurred.items()
    }
    save_sheet(folder / "sharpening.png", sheet)
    rows: list[tuple[object, ...]] = []
    for label, apply in filters.items():
        gains = [
            _steepest_steps(s[label]) / (_steepest_steps(s["blurred"]) or 1) for s in sheet.values()
        ]
        start = time.process_time()
        pixels = sum(apply(image)[0].size for image in blurred.values())
        rows.append((label, float(np.mean(gains)), (time.process_time() - start) / pixels * 1e6))
    header = ("7×7 filter", "Steepest steps, after / before", "CPU µs per pixel")
    return [Table("Sharpening a Gaussian blur of σ = 2", header, rows, "Means over the images.")]
