"""The public measures. Dask and the kernels load when one is called."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from bandmorph.api.declaration import ImageLike, Validity, operator
from bandmorph.errors import InputError

if TYPE_CHECKING:
    from bandmorph.measures.comparison import Comparison

F = TypeVar("F", bound=Callable[..., object])

_DESCRIBED = {
    "image": "A NumPy or Dask array, DataArray or Dataset.",
    "before": "The original: a NumPy or Dask array, DataArray or Dataset.",
    "after": "The result, of any kind, with the same bands and grid.",
    "white": "Full brightness: by default 255 for uint8, 65535 for uint16 and 1 for floats.",
}


def _measure(function: F) -> F:
    """Spell out and describe the shared parameters, as for an operator."""
    summary, heading, examples = inspect.cleandoc(function.__doc__ or "").partition("\nExamples\n")
    shared = "".join(f"{name}\n    {text}\n" for name, text in _DESCRIBED.items())
    function.__doc__ = f"{summary}\nParameters\n----------\n{shared}{heading}{examples}"
    return operator(command=False)(function)


def _comparison(before: ArrayLike, after: ArrayLike, options: Validity) -> Comparison:
    from bandmorph.measures.comparison import Comparison

    return Comparison(before, after, options)


@_measure
def false_spectra(before: ImageLike, after: ImageLike, **options: Unpack[Validity]) -> int:
    """Count the pixels of `after` whose spectrum is at no valid pixel of `before`.

    A large scene goes through scratch files in the temporary folder, which TMPDIR chooses.

    Examples
    --------
    >>> image = np.array([[[1, 5, 9]], [[9, 5, 1]]])
    >>> bm.measures.false_spectra(image, bm.erosion(image))
    0
    >>> bm.measures.false_spectra(image, bm.erosion(image, order="marginal"))
    3
    """
    return _comparison(before, after, options).false_count()


@_measure
def false_spectra_map(
    before: ImageLike, after: ImageLike, **options: Unpack[Validity]
) -> np.ndarray:
    """Mark the pixels that `false_spectra` counts, in a boolean (y, x) array held in memory.

    Examples
    --------
    >>> bm.measures.false_spectra_map(np.array([[1, 2, 3]]), np.array([[3, 7, 1]]))
    array([[False,  True, False]])
    """
    return _comparison(before, after, options).false_map()


@_measure
def snr(before: ImageLike, after: ImageLike, **options: Unpack[Validity]) -> float:
    """Give the signal-to-noise ratio in dB: 10 log10(Σ before² / Σ (before − after)²).

    It is infinite if nothing changed.

    Examples
    --------
    >>> bm.measures.snr(np.array([[10, 10]]), np.array([[9, 11]]))
    20.0
    """
    return _comparison(before, after, options).totals().sums.snr()


@_measure
def mae(before: ImageLike, after: ImageLike, **options: Unpack[Validity]) -> float:
    """Give the mean absolute error, over pixels and bands, in stored units.

    Examples
    --------
    >>> bm.measures.mae(np.array([[10, 10]]), np.array([[7, 11]]))
    2.0
    """
    comparison = _comparison(before, after, options)
    return comparison.totals().sums.mae(comparison.bands)


@_measure
def mse(before: ImageLike, after: ImageLike, **options: Unpack[Validity]) -> float:
    """Give the mean squared error, over pixels and bands, in stored units.

    Examples
    --------
    >>> bm.measures.mse(np.array([[10, 10]]), np.array([[7, 11]]))
    5.0
    """
    comparison = _comparison(before, after, options)
    return comparison.totals().sums.mse(comparison.bands)


@_measure
def ncd(
    before: ImageLike, after: ImageLike, *, white: float | None = None, **options: Unpack[Validity]
) -> float:
    """Give the normalised colour difference: Σ ‖change‖ / Σ ‖before‖ in CIELUV.

    The three bands are taken as sRGB red, green and blue, under D65.

    Examples
    --------
    >>> grey = np.full((3, 2, 2), 128, "uint8")
    >>> round(bm.measures.ncd(grey, grey + 10), 3)
    0.073
    """
    comparison = _comparison(before, after, options)
    return comparison.totals(comparison.white(white)).sums.ncd()


@_measure
def flat_zones(
    image: ImageLike, *, connectivity: Literal[4, 8] = 8, **options: Unpack[Validity]
) -> int:
    """Count the flat zones: the connected regions of valid pixels with one spectrum.

    Examples
    --------
    >>> bm.measures.flat_zones(np.array([[1, 1, 2, 1]]))
    3
    """
    from bandmorph.measures.comparison import count_zones

    return count_zones(image, _checked(connectivity), options)


@_measure
def flat_zone_reduction(
    before: ImageLike,
    after: ImageLike,
    *,
    connectivity: Literal[4, 8] = 8,
    **options: Unpack[Validity],
) -> float:
    """Give the share of flat zones that a filter removed, in percent.

    Examples
    --------
    >>> bm.measures.flat_zone_reduction(np.array([[1, 2, 3, 4]]), np.array([[1, 1, 3, 4]]))
    25.0
    """
    comparison = _comparison(before, after, options)
    return comparison.totals(connectivity=_checked(connectivity)).reduction()


@_measure
def compare(
    before: ImageLike,
    after: ImageLike,
    *,
    white: float | None = None,
    connectivity: Literal[4, 8] = 8,
    **options: Unpack[Validity],
) -> dict[str, Any]:
    """Give every measure of two images, from two passes over them.

    The keys are bands, pixels, changed, false_spectra, snr, mae, mse, ncd, flat_zones_before,
    flat_zones_after and flat_zone_reduction. ncd is None unless `before` has three uint8 bands
    or `white` is given.

    Examples
    --------
    >>> figures = bm.measures.compare(np.array([[1, 2, 3, 4]]), np.array([[1, 1, 3, 5]]))
    >>> figures["changed"], figures["false_spectra"], figures["mae"]
    (2, 1, 0.5)
    """
    return _comparison(before, after, options).report(white, _checked(connectivity))


def _checked(connectivity: int) -> int:
    if connectivity not in (4, 8):
        raise InputError(f"connectivity is 4 or 8 neighbours; got {connectivity!r}.")
    return connectivity
