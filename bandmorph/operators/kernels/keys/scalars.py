"""Scalar keys of (band, n) pixels.

Each pixel's sums run in band order, without fused or reordered arithmetic, so its key does not
depend on where it lies in an array. A matrix product would not promise that.
"""

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.support.compiler import Floats, Words, kernel

_RUN = 256  # pixels, whose sums stay in the nearest cache from one band to the next


@kernel
def quantise(pixels: NDArray, offset: Floats, stretch: Floats, top: float, out: NDArray) -> None:
    """⌊(value − offset) · stretch⌋, clipped to 0…top. NaN gives 0."""
    for band in range(len(pixels)):
        low, gain, values, levels = offset[band], stretch[band], pixels[band], out[band]
        for i in range(len(values)):
            level = (np.float64(values[i]) - low) * gain
            levels[i] = min(level, top) if level > 0 else 0.0


@kernel
def sortable(keys: Floats) -> Words:
    """Unsigned integers in the order of the keys. Both zeros are equal, and every NaN is last."""
    out = np.empty(len(keys), np.uint64)
    sign = np.uint64(1 << 63)
    for i in range(len(keys)):
        bits = np.float64(keys[i] + 0.0).view(np.uint64)
        ordered = ~bits if bits & sign else bits | sign
        out[i] = ordered if keys[i] == keys[i] else ~np.uint64(0)
    return out


@kernel
def project(values: NDArray, centre: Floats, axis: Floats) -> Floats:
    """axis · (value − centre)."""
    out = np.zeros(values.shape[1])
    for start in range(0, len(out), 4 * _RUN):
        total = out[start : start + 4 * _RUN]
        for band in range(len(values)):
            row, middle, weight = values[band][start:], centre[band], axis[band]
            for i in range(len(total)):
                total[i] += weight * (np.float64(row[i]) - middle)
    return out


@kernel
def quadratic(
    values: NDArray, centre: Floats, base: float, axes: Floats, weights: Floats
) -> Floats:
    """base · ‖value − centre‖² + Σ weight · (axis · (value − centre))²."""
    out = np.zeros(values.shape[1])
    centred, along = np.empty(_RUN), np.empty((len(axes), _RUN))
    for start in range(0, len(out), _RUN):
        total = out[start : start + _RUN]
        for k in range(len(axes)):
            for i in range(len(total)):
                along[k, i] = 0.0
        for band in range(len(values)):
            row, middle = values[band][start:], centre[band]
            for i in range(len(total)):
                centred[i] = np.float64(row[i]) - middle
            if base != 0:
                for i in range(len(total)):
                    total[i] += base * (centred[i] * centred[i])
            for k in range(len(axes)):
                weight = axes[k, band]
                for i in range(len(total)):
                    along[k, i] += weight * centred[i]
        for k in range(len(axes)):
            weight = weights[k]
            for i in range(len(total)):
                total[i] += weight * (along[k, i] * along[k, i])
    return out
