"""An order fitted so that a window's median is close to the pixel that belongs there.

Pixels sort along the direction in which neighbours differ most. That alone would let a stray
spectrum fall in the middle of a window, so spectra beyond a fence around the scene's own go to
the two ends of the order, half to each. A clean scene gets no fence.
"""

import functools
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
_VALUES_AT_ONCE = 2**15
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
        whole = np.flatnonzero((sample.neighbours >= 0).all(axis=1))
        if len(whole) < _FEWEST_WINDOWS or len(self.chosen(len(sample.pixels))) == 1:
            return _model(_describe_spread(self.values(sample.pixels)))
        whole = whole[:: -(-len(whole) // _WINDOWS)]
        windows = np.column_stack([sample.drawn[whole], sample.neighbours[whole]])
        return _fit(self.numbers(sample.pixels.take(windows.ravel(), axis=1)))

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.kernels.keys.scalars import sortable

        model = self.learnt

        def compute(pixels: NDArray) -> list[NDArray]:
            values = self.numbers(pixels)
            place = _place(values, model)
            key = sortable(place) >> np.uint64(34)
            if not model["fence"]:
                return [key]
            return [_zones(place, _oddness(values, model), model["fence"], model["divide"]), key]

        return SortKey((2, 30) if model["fence"] else (30,), compute)


def _model(shape: dict[str, Floats], fence: float = 0, divide: float = 0) -> Model:
    every = {**shape, "fence": np.array(fence), "divide": np.array(divide)}
    return Model(**{name: rounded(value) for name, value in every.items()})


def _place(values: NDArray, model: Model) -> Floats:
    from bandmorph.operators.kernels.keys.scalars import project

    return project(values, model["mean"], model["direction"])


def _oddness(values: NDArray, model: Model) -> Floats:
    from bandmorph.operators.kernels.keys.scalars import quadratic

    return quadratic(values, model["mean"], float(model["base"]), model["axes"], model["weights"])


def _zones(place: Floats, oddness: Floats, fence: Floats, divide: Floats) -> NDArray[np.uint8]:
    """1 inside the fence; outside it, 0 below the divide and 2 above."""
    is_inside = oddness <= fence
    return 2 * (~(is_inside | (place < divide))).view(np.uint8) + is_inside


def _shorten(differences: Floats) -> None:
    """Shorten (band, n) differences in place, so that a few great ones do not decide."""
    lengths = np.linalg.norm(differences, axis=0)
    differences /= np.sqrt(np.where(lengths > 0, lengths, 1))


def _describe_spread(values: Floats) -> dict[str, Floats]:
    differences = values - values.mean(axis=1, keepdims=True)
    _shorten(differences)
    return _describe(values, differences)


def _describe(values: Floats, differences: Floats) -> dict[str, Floats]:
    """The direction of the differences, and a Mahalanobis distance to the values' main axis.

    Beyond the first few axes all directions share one variance, which keeps it cheap.
    """
    mean = values.mean(axis=1)
    variances, axes = principal_axes(values - mean[:, None])
    variances = np.maximum(variances, 1e-6 * variances[0] or 1)
    base = 1 / variances[_AXES:].mean() if len(variances) > _AXES else 0
    weights = np.append(0, 1 / variances[1:_AXES]) - base
    direction = principal_axes(differences)[1][0]
    direction *= 1 if direction.sum() >= 0 else -1  # So that brighter is greater.
    return {
        "mean": mean,
        "direction": direction,
        "axes": axes[:_AXES],
        "weights": weights,
        "base": np.array(base, np.float64),
    }


def _fit(values: NDArray) -> Model:
    """Fit to (band, 9n) values: windows, each with its centre first."""
    from bandmorph.operators.kernels.statistics.windows import outline

    bands, count = len(values), values.shape[1] // 9
    centres, medians = np.empty((2, count, bands))
    steps, errors = np.empty((count, 8, bands)), np.empty((count, 8))
    outline(values, centres, medians, steps)
    batch = max(1, _VALUES_AT_ONCE // (8 * bands))  # so that intermediates stay in cache
    for start in range(0, count, batch):
        part = steps[start : start + batch]
        # The root keeps centres that are noise themselves from outweighing the rest.
        errors[start : start + batch] = np.sqrt(np.abs(part).sum(axis=2))
        _shorten(part.reshape(-1, bands).T)
    # Band-by-band medians hold no noise, so they give a first outline of the scene's spectra.
    shape, described = _describe_spread(medians.T), None
    for is_last in (False, False, True):
        model = _model(shape)
        place, oddness = (each(values, model).reshape(-1, 9) for each in (_place, _oddness))
        fence, divide = _best_fence(place, oddness, errors)
        inside = oddness <= (fence or np.inf)
        if is_last or (described is not None and np.array_equal(inside, described)):
            break
        pairs = inside[:, 1:] & inside[:, :1]
        kept = steps.reshape(-1, bands) if pairs.all() else steps[pairs]
        shape, described = _describe(centres[inside[:, 0]].T, kept.T), inside
        del kept
    return _model(shape, fence, divide)


@functools.cache
def _middles() -> NDArray[np.uint8]:
    """For each pattern of the zones of eight sorted neighbours, the two that end in the middle."""
    zones = np.indices((3,) * 8, np.uint8).reshape(8, -1).T
    return np.argsort(zones, axis=1, kind="stable")[:, 3:5].astype(np.uint8, order="C")


def _median(values: Floats) -> float:
    """As `np.median`, which partitions at several places and so forgoes vector instructions."""
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else (parted[:half].max() + parted[half]) / 2)


def _best_fence(place: Floats, oddness: Floats, errors: Floats) -> tuple[float, float]:
    """The fence, or 0, under which the median of eight neighbours best predicts their centre."""
    from bandmorph.operators.kernels.keys.scalars import sortable
    from bandmorph.operators.kernels.statistics.windows import middle_errors, sort_neighbours

    neighbours, middle = np.empty((3, 8, len(place))), np.empty((len(place), 2))
    sort_neighbours(sortable(place.ravel()).reshape(-1, 9), place, oddness, errors, neighbours)

    def error(fence: float, divide: float) -> float:
        middle_errors(neighbours, fence, divide, _middles(), middle)
        return float(middle.sum())

    trials = [(_WORTHWHILE * error(np.inf, 0.0), 0.0, 0.0)]
    places, odd = neighbours[0].ravel(), neighbours[1].ravel()
    for fence in np.unique(np.quantile(np.sort(odd), 1 - _SHARES)).tolist():
        outside = np.flatnonzero(odd > fence)  # Fences ascend, so each leaves fewer to look at.
        places, odd = places.take(outside), odd.take(outside)
        if fence > 0 and len(outside):
            divide = _median(places)
            trials.append((error(fence, divide), fence, divide))
    return min(trials)[1:]
