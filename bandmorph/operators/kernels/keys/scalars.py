"""Scalar keys of (band, n) pixels.

Each pixel's sums run in band order, without fused or reordered arithmetic, so its key does not
depend on where it lies in an array. A matrix product would not promise that.
"""

import numpy as np
from numpy.typing import NDArray

from bandmorph.operators.kernels.support.compiler import Floats, Words, kernel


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
def project(values: Floats, centre: Floats, axis: Floats) -> Floats:
    """axis · (value − centre)."""
    out = np.zeros(values.shape[1])
    for band in range(len(values)):
        row, middle, weight = values[band], centre[band], axis[band]
        for i in range(len(out)):
            out[i] += weight * (row[i] - middle)
    return out


@kernel
def quadratic(values: Floats, centre: Floats, base: float, axes: Floats, weights: Floats) -> Floats:
    """base · ‖value − centre‖² + Σ weight · (axis · (value − centre))²."""
    out = np.zeros(values.shape[1])
    if base != 0:
        for band in range(len(values)):
            row, middle = values[band], centre[band]
            for i in range(len(out)):
                out[i] += base * ((row[i] - middle) * (row[i] - middle))
    for k in range(len(axes)):
        along, weight = project(values, centre, axes[k]), weights[k]
        for i in range(len(out)):
            out[i] += weight * (along[i] * along[i])
    return out
