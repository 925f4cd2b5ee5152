"""An order fitted so that a window's median is close to the pixel that belongs there.

Pixels sort along the direction in which neighbours differ most. That alone would let a stray
spectrum fall in the middle of a window, so spectra beyond a fence around the scene's own go to
the two ends of the order, half to each. A clean scene gets no fence.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.orders.banded import BandedOrder, SortKey
from bandmorph.operators.orders.model import Model, ModelLayout, rounded
from bandmorph.operators.orders.reduced import Floats, principal_axes
from bandmorph.operators.orders.sample import Sample

_WINDOWS = 2**15
_FEWEST_WINDOWS = 256
_AXES = 6
#: The shares of the sample that a fence may leave outside.
_SHARES = np.concatenate([[0.002, 0.005], np.arange(1, 41) / 100])
#: A fence is put up only if it lowers the error to this share or less.
_WORTHWHILE = 0.99


@dataclass(frozen=True, kw_only=True, repr=False)
class AutoOrder(BandedOrder):
    name = "auto"
    model_layout: ClassVar[ModelLayout] = {
        "mean": ("band",),
        "direction": ("band",),
        "axes": ("axis", "band"),
        "weights": ("axis",),
        "base": (),
        "fence": (),
        "divide": (),
    }

    def fitting_window(self, footprint: NDArray[np.bool_] | None) -> NDArray[np.bool_]:
        return np.ones((3, 3), bool)

    def _fitting_memory(self, sample: Sample) -> int:
        bands, windows = len(self.chosen(len(sample.pixels))), min(len(sample.drawn), _WINDOWS)
        return 9 * windows * (48 * bands + 96) + 48 * bands**2 + 12 * sample.neighbours.size

    def _learn(self, sample: Sample) -> Model:
        windows = np.column_stack([sample.drawn, sample.neighbours])
        windows = windows[(windows >= 0).all(axis=1)]
        if len(windows) < _FEWEST_WINDOWS or len(self.chosen(len(sample.pixels))) == 1:
            values = self.values(sample.pixels)
            return _model(_describe(values, values - values.mean(axis=1, keepdims=True)))
        windows = windows[:: -(-len(windows) // _WINDOWS)]
        places = np.arange(windows.size).reshape(windows.shape)
        return _fit(self.values(sample.pixels[:, windows.ravel()])[:, places])

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.kernels.keys.scalars import sortable

        model = self.learnt

        def compute(pixels: NDArray) -> list[NDArray]:
            values = self.values(pixels)
            place = _place(values, model)
            key = sortable(place) >> np.uint64(34)
            if not model["fence"]:
                return [key]
            return [_zones(place, _oddness(values, model), model["fence"], model["divide"]), key]

        return SortKey((2, 30) if model["fence"] else (30,), compute)


def _model(shape: dict[str, Floats], fence: float = 0, divide: float = 0) -> Model:
    every = {**shape, "fence": np.array(fence), "divide": np.array(divide)}
    return Model(**{name: rounded(value) for name, value in every.items()})


def _place(values: Floats, model: Model) -> Floats:
    from bandmorph.operators.kernels.keys.scalars import project

    return project(values, model["mean"], model["direction"])


def _oddness(values: Floats, model: Model) -> Floats:
    from bandmorph.operators.kernels.keys.scalars import quadratic

    return quadratic(values, model["mean"], float(model["base"]), model["axes"], model["weights"])


def _zones(place: Floats, oddness: Floats, fence: Floats, divide: Floats) -> NDArray[np.uint8]:
    """1 inside the fence; outside it, 0 below the divide and 2 above."""
    outside = np.where(place < divide, np.uint8(0), np.uint8(2))
    return np.where(oddness <= fence, np.uint8(1), outside)


def _describe(values: Floats, differences: Floats) -> dict[str, Floats]:
    """The direction of the differences, and a Mahalanobis distance to the values' main axis.

    Beyond the first few axes all directions share one variance, which keeps it cheap.
    """
    mean = values.mean(axis=1)
    variances, axes = principal_axes(values - mean[:, None])
    variances = np.maximum(variances, 1e-6 * variances[0] or 1)
    base = 1 / variances[_AXES:].mean() if len(variances) > _AXES else 0
    weights = np.append(0, 1 / variances[1:_AXES]) - base
    # Shortened, so that a few great differences do not decide.
    lengths = np.linalg.norm(differences, axis=0)
    direction = principal_axes(differences / np.sqrt(np.where(lengths > 0, lengths, 1)))[1][0]
    direction *= 1 if direction.sum() >= 0 else -1  # So that brighter is greater.
    return {
        "mean": mean,
        "direction": direction,
        "axes": axes[:_AXES],
        "weights": weights,
        "base": np.array(base, np.float64),
    }


def _fit(windows: Floats) -> Model:
    """Fit to (band, n, 9) windows, each with its centre first."""
    flat = np.ascontiguousarray(windows).reshape(len(windows), -1)
    steps = windows[:, :, 1:] - windows[:, :, :1]
    # The root keeps centres that are noise themselves from outweighing the rest.
    errors = np.sqrt(np.abs(steps).sum(axis=0))
    # Band-by-band medians hold no noise, so they give a first outline of the scene's spectra.
    medians = np.sort(windows, axis=2)[:, :, 4]
    shape = _describe(medians, medians - medians.mean(axis=1, keepdims=True))
    for again in (True, True, False):
        model = _model(shape)
        place, oddness = _place(flat, model).reshape(-1, 9), _oddness(flat, model).reshape(-1, 9)
        fence, divide = _best_fence(place, oddness, errors)
        if again:
            inside = oddness <= (fence or np.inf)
            shape = _describe(windows[:, inside[:, 0], 0], steps[:, inside[:, 1:] & inside[:, :1]])
    return _model(shape, fence, divide)


def _best_fence(place: Floats, oddness: Floats, errors: Floats) -> tuple[float, float]:
    """The fence, or 0, under which the median of eight neighbours best predicts their centre."""
    sequence = np.argsort(place[:, 1:], axis=1, kind="stable")
    places, odd, errors = (
        np.take_along_axis(each, sequence, 1) for each in (place[:, 1:], oddness[:, 1:], errors)
    )

    def error(fence: float, divide: float) -> float:
        zones = _zones(places, odd, np.array(fence), np.array(divide))
        middle = np.argsort(zones, axis=1, kind="stable")[:, 3:5]
        return float(np.take_along_axis(errors, middle, 1).sum())

    trials = [(_WORTHWHILE * error(np.inf, 0), 0.0, 0.0)]
    for fence in np.unique(np.quantile(odd, 1 - _SHARES)):
        if fence > 0 and (odd > fence).any():
            divide = float(np.median(places[odd > fence]))
            trials.append((error(fence, divide), float(fence), divide))
    return min(trials)[1:]
