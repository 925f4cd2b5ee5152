"""Helpers that look at an order only through its codes."""

import numpy as np

from bandmorph.operators.orders import as_order
from bandmorph.pipeline.arrays.fitting import fit


def fitted(spec, image, names=None, footprint=None):
    order = as_order(spec).bind(names or ("",) * len(image), image.dtype)
    return fit(order, image, None, footprint=footprint)


def codes(order, pixels):
    """The codes of (band, ...) pixels, as Python integers."""
    pixels = pixels.reshape(len(pixels), 1, -1)
    codec = as_order(order).codec(len(pixels), pixels.dtype).packed()
    planes = codec.encode(pixels)[:, 0].T.tolist()
    return [sum(word << 64 * i for i, word in enumerate(reversed(code))) for code in planes]


def ascending(order, pixels):
    """The pixels as tuples, in the order's sequence."""
    vectors = [tuple(each) for each in pixels.reshape(len(pixels), -1).T.tolist()]
    return [vector for _, vector in sorted(zip(codes(order, pixels), vectors, strict=True))]


def assert_sorts_by(order, pixels, key):
    """The order is that of `key(*pixel)`, with ties broken band by band."""
    found = ascending(order, pixels)
    assert found == sorted(found, key=lambda pixel: (key(*pixel), pixel))


def random_pixels(bands, dtype, shape=(20, 30), low=0, high=256, seed=0):
    return np.random.default_rng(seed).integers(low, high, (bands, *shape)).astype(dtype)


def tensors(shape, seed=0):
    """Positive definite matrices, as six bands."""
    roots = np.random.default_rng(seed).normal(size=(*shape, 3, 3))
    return np.moveaxis((roots @ roots.mT + 0.1 * np.eye(3))[..., *np.triu_indices(3)], -1, 0)


def matrix(*bands):
    return np.array(bands)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
