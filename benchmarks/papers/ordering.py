"""Experiments on the orders themselves: neighbourhoods, the toy image, and fields of tensors."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bandmorph as bm
from bandmorph.operators.orders import as_order
from bandmorph.operators.orders.metrics import METRICS
from bandmorph.operators.orders.quality import ascending
from benchmarks.papers.report import Table

#: Percentages that Chanussot & Lambert published in 1997 and in 1998.
PUBLISHED = {
    "hilbert": ("58", "58"),
    "bitmix:rotate": ("–", "50"),
    "bitmix": ("48.6", "47"),
    "zigzag": ("–", "27"),
    "regazzoni": ("39.8", "26"),
    "lexicographic": ("22", "25"),
}
TENSOR_ORDERS = ("lex1", "bmix1", "lex2", "bmix2", "adapted:frobenius", "adapted:log-euclidean")


def neighbourhood(folder: Path, quick: bool) -> list[Table]:
    figure = Figure(figsize=(12, 2.3), layout="constrained")
    grid = np.indices((16, 16), np.uint8).reshape(2, -1)
    rows: list[tuple[object, ...]] = []
    for axes, (order, published) in zip(figure.subplots(1, 6), PUBLISHED.items(), strict=True):
        axes.plot(*grid[:, ascending(as_order(order), grid)], linewidth=0.8)
        axes.set(title=order, aspect="equal", xticks=[], yticks=[])
        ours = [bm.measures.neighbourhood_preservation(order, size) for size in (8, 64, 16)]
        rows.append((order, published[0], ours[0], published[1], *ours[1:]))
    figure.savefig(folder / "curves.png", dpi=100)
    header = ("Order", "Published 1997", "Ours 8×8", "Published 1998", "Ours 64×64", "Ours 16×16")
    note = "The 1998 paper does not give its grid, and no grid that we tried gives its 47."
    return [Table("Neighbourhood preservation (%)", header, rows, note)]


def toy(folder: Path, quick: bool) -> list[Table]:
    return [_blue_disk(folder), _planar_sets(20 if quick else 200)]


def _blue_disk(folder: Path) -> Table:
    """A blue disk on two near-blacks. A dilation should move its edge evenly, or not at all."""
    y, x = np.indices((48, 48))
    image = np.zeros((3, 48, 48), np.uint8)
    image[0] = 25 * (np.random.default_rng(0).random((48, 48)) < 0.15)
    image[:, np.hypot(y - 23.5, x - 23.5) < 14] = [[0], [0], [255]]
    pictures, rows = {"input": image}, []
    for order in ("lexicographic", "bitmix", "adapted"):
        pictures[order] = bm.dilation(image, 3, order=order)
        cost = bm.measures.order_cost(image, order, footprint=None) / 255
        rows.append((order, cost, _edge_length(image), _edge_length(pictures[order])))
    _save_pictures(folder / "toy.png", [pictures])
    header = ("Order", "Cost P", "Edge of the blue, before", "After a 3×3 dilation")
    note = "Published: the lexicographic order frays the edge, and the adapted order does not."
    return Table("Two near-blacks and a blue", header, rows, note)


def _edge_length(image: np.ndarray) -> int:
    return sum(int(np.diff(image[2] > 0, axis=axis).sum()) for axis in (0, 1))


def _planar_sets(count: int) -> Table:
    sets = np.random.default_rng(0).integers(0, 256, (count, 2, 1, 20), np.uint8)
    costs = {
        order: np.array([bm.measures.order_cost(each, order, footprint=None) for each in sets])
        for order in ("lexicographic", "bitmix", "hilbert")
    }
    rows: list[tuple[object, ...]] = [
        (order, float(cost.mean()), float(100 * np.mean(cost < costs["lexicographic"])))
        for order, cost in costs.items()
    ]
    header = ("Order", "Mean cost P", "Sets where it beats lexicographic (%)")
    note = "Published: bit mixing is often much more continuous than the lexicographic order."
    return Table(f"{count} random sets of 20 points in the plane", header, rows, note)


def tensors(folder: Path, quick: bool) -> list[Table]:
    size = 48 if quick else 96
    return [_tensor_filters(folder, size), _gaussians(size)]


def _tensor_fields(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A ring of fibres and a straight bundle in an isotropic medium: clean, and with noise."""
    y, x = np.indices((size, size)) / size - 0.5
    radius = np.hypot(y, x)[..., None]
    tangents = np.stack([-y, x, 0 * x], axis=-1) / np.maximum(radius, 1e-9)
    fibres = np.where(np.abs(radius - 0.3) < 0.09, tangents, 0)
    fibres[np.abs(x) < 0.07] = (0, 0, 1)
    roots = 0.6 * np.eye(3) + 0.7 * fibres[..., :, None] * fibres[..., None, :]
    noisy = roots + np.random.default_rng(0).normal(0, 0.06, roots.shape)
    clean, noisy = ((each @ each.mT)[..., *np.triu_indices(3)] for each in (roots, noisy))
    return np.moveaxis(clean, -1, 0), np.moveaxis(noisy, -1, 0)


def _tensor_filters(folder: Path, size: int) -> Table:
    clean, noisy = _tensor_fields(size)
    operators = (bm.opening, bm.closing, bm.closing_by_reconstruction, bm.median)
    pictures = [{"input": _diagonal(noisy)} for _ in operators]
    rows: list[tuple[object, ...]] = []
    for name in TENSOR_ORDERS:
        order = bm.fit_order(noisy, name, footprint=5)
        results = [operator(noisy, 5, order=order) for operator in operators]
        for row, operator, result in zip(pictures, operators, results, strict=True):
            row[f"{name}\n{operator.__name__}"] = _diagonal(result)
        gaps = [METRICS["frobenius"].points((each - clean).reshape(6, -1)) for each in results]
        errors = [float(np.linalg.norm(gap, axis=0).mean()) for gap in gaps]
        cost = bm.measures.order_cost(noisy, order, footprint=5, metric="frobenius")
        rows.append((name, cost, *errors))
    _save_pictures(folder / "tensors.png", pictures)
    header = ("Order", "Cost P", "Opening", "Closing", "Closing by reconstruction", "Median")
    note = (
        "Mean Frobenius distance from the clean field after each 5×5 filter. The field is "
        "synthetic. The paper judges by eye: Frobenius looked at least as good as the baselines."
    )
    return Table("A noisy field of tensors", header, rows, note)


def _diagonal(field: np.ndarray) -> np.ndarray:
    return np.clip(field[[0, 3, 5]] / 1.8, 0, 1)


def _gaussians(size: int) -> Table:
    """Mean and deviation of 20 noisy shots of a ramp with a dark spot; noise grows with light."""
    y, x = np.indices((size, size))
    spot = np.hypot(y - size / 2, x - size / 3) < 2.5
    light = (60 + 120 * x / size) * np.where(spot, 0.6, 1)
    shots = np.random.default_rng(0).normal(light, 0.12 * light, (20, size, size))
    image = np.stack([shots.mean(axis=0), shots.std(axis=0)])
    rows: list[tuple[object, ...]] = []
    for order in ("lex1", "bmix1", "adapted:euclidean", "adapted:fisher"):
        residue = np.abs(bm.closing_by_reconstruction(image, 7, order=order) - image)[0]
        rows.append((order, float(residue[spot].mean()), float(residue[~spot].mean())))
    note = (
        "Change of the mean under a 7×7 closing by reconstruction, on a synthetic image. "
        "Published, on retinal images: Fisher isolates the spot better than Euclidean."
    )
    return Table("A dark spot among Gaussians", ("Order", "In the spot", "Elsewhere"), rows, note)


def _save_pictures(path: Path, rows: list[dict[str, np.ndarray]]) -> None:
    figure = Figure(figsize=(1.9 * len(rows[0]), 2.2 * len(rows)), layout="constrained")
    for line, row in zip(
        figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True
    ):
        for axes, (title, picture) in zip(line, row.items(), strict=True):
            axes.imshow(np.moveaxis(picture, 0, -1), interpolation="nearest")
            axes.set_title(title, fontsize=8)
            axes.set_axis_off()
    figure.savefig(path, dpi=100)
