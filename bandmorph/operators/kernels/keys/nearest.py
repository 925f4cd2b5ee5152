"""Nearest points, for (feature, n) points in Euclidean space or in the Poincaré half-plane.

In the half-plane the last feature is the height. A "gap" grows with distance and is cheaper.
"""

import math

import numpy as np

from bandmorph.operators.kernels.support.compiler import Floats, helper, kernel

_RUN = 512


@helper
def _distance(gap: float, hyperbolic: bool) -> float:
    # arccosh(1 + gap / 2), in a form that keeps small distances exact.
    return 2.0 * math.asinh(0.5 * math.sqrt(gap)) if hyperbolic else math.sqrt(gap)


@helper
def _gaps(points: Floats, start: int, target: Floats, hyperbolic: bool, gaps: Floats) -> None:
    gaps[:] = 0.0
    for feature in range(len(target)):
        row, value = points[feature][start : start + len(gaps)], target[feature]
        for i in range(len(gaps)):
            gaps[i] += (row[i] - value) * (row[i] - value)
    if hyperbolic:
        heights, height = points[-1][start : start + len(gaps)], target[-1]
        for i in range(len(gaps)):
            gaps[i] /= heights[i] * height


@kernel
def nearest(points: Floats, targets: Floats, hyperbolic: bool) -> tuple[np.ndarray, Floats]:
    """For each point, the first of the nearest (k, feature) targets, and how far it is."""
    count = points.shape[1]
    which, least, buffer = np.zeros(count, np.intp), np.empty(count), np.empty(_RUN)
    least[:] = np.inf
    for start in range(0, count, _RUN):
        best, index = least[start : start + _RUN], which[start : start + _RUN]
        gaps = buffer[: len(best)]
        for k in range(len(targets)):
            _gaps(points, start, targets[k], hyperbolic, gaps)
            for i in range(len(gaps)):
                closer = gaps[i] < best[i]
                index[i] = k if closer else index[i]
                best[i] = gaps[i] if closer else best[i]
    for i in range(count):
        least[i] = _distance(least[i], hyperbolic)
    return which, least
