"""Repair the spikes of an image, one patch at a time. `spikes` finds them."""

import itertools
import math

import numpy as np

from bandmorph.operators.kernels.windows import spikes

# The least difference that counts on flat ground, for each kind of type.
_STEPS = {"b": 0.0, "i": 1.0, "u": 1.0, "f": math.nan}


def _largest_patch(bands: int) -> tuple[int, int]:
    """Without the halo. Larger patches repeat less of it, and smaller ones stay in cache."""
    return (128, 384) if bands <= 32 else (64, 96)


def _even(length: int, most: int) -> int:
    """The size of the fewest equal parts, so that the last patch is no sliver."""
    return math.ceil(length / math.ceil(length / most))


def _load(
    patch: np.ndarray, pixels: np.ndarray, valid: np.ndarray | None, top: int, left: int
) -> np.ndarray:
    """Fill the patch that starts at `top` and `left`, and return which of its pixels take part."""
    _, height, width = patch.shape
    window = np.s_[..., max(top, 0) : top + height, max(left, 0) : left + width]
    part, y, x = pixels[window], max(-top, 0), max(-left, 0)
    inside = np.s_[..., y : y + part.shape[1], x : x + part.shape[2]]
    present = np.zeros((height, width), bool)
    present[inside] = True if valid is None else valid[window]
    with np.errstate(invalid="ignore"):  # a signalling NaN
        patch[inside] = part
    if pixels.dtype.kind == "f":
        spikes.bound(patch.reshape(-1))
    return present.reshape(-1)


def repair(
    out: np.ndarray, pixels: np.ndarray, valid: np.ndarray | None, threshold: float, halo: int
) -> None:
    """Replace the spikes in `out`, which is a contiguous copy of the (band, y, x) `pixels`."""
    bands, height, width = pixels.shape
    rows, columns = map(_even, (height, width), _largest_patch(bands))
    pitch, step = columns + 2 * halo, _STEPS[pixels.dtype.kind]
    patch = np.zeros((bands + -bands % 3, rows + 2 * halo, pitch))
    values, size = patch.reshape(len(patch), -1), patch[0].size
    distances, isolation, bars = np.zeros((4, size)), np.zeros(size), np.empty(size)
    counts, suspects = np.empty(size, np.uint8), np.zeros(size, bool)
    is_inner = np.pad(np.ones((rows, columns), bool), halo).reshape(-1)
    in_image = np.add.outer(np.arange(rows + 2 * halo) * width, np.arange(pitch)).reshape(-1)
    tops, lefts = range(-halo, height - halo, rows), range(-halo, width - halo, columns)
    for top, left in itertools.product(tops, lefts):
        present = _load(patch[:bands], pixels, valid, top, left)
        spikes.fill_distances(distances, values, bands, present, pitch)
        spikes.fill_isolation(isolation, distances, pitch)
        np.multiply(isolation, threshold * threshold, out=bars)
        spikes.count_bars(counts, bars, pitch)
        spikes.fill_suspects(suspects, isolation, bars, counts, pitch)
        places = np.flatnonzero(suspects & is_inner)
        donors = spikes.choose_donors(
            places,
            values,
            bands,
            distances,
            isolation,
            bars,
            counts,
            suspects,
            pitch,
            threshold,
            step,
        )
        targets, sources = (in_image[each] + (top * width + left) for each in (places, donors))
        for band in out.reshape(bands, -1):  # no donor is a spike, so none has changed
            band[targets] = band.take(sources)


def repairing_memory(bands: int, shape: tuple[int, int], halo: int) -> int:
    """The most bytes that `repair` takes, besides its arguments."""
    size = math.prod(side + 2 * halo for side in map(min, shape, _largest_patch(bands)))
    return (8 * (bands + 2) + 128) * size
