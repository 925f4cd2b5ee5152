"""Seeded random inputs for property tests."""

import dask.array as da
import numpy as np

from tests import oracle

# Each layout of codes compiles its own kernels, so these few stand for all: one plane of each
# word, few and many planes, and codes of one word and of many.
SPECTRA = [
    (1, "bool"),
    (3, "uint8"),
    (1, "int16"),
    (1, "float32"),
    (1, "int64"),
    (2, "float64"),
    (13, "uint16"),
    (40, "int8"),
]


def image(random, bands, dtype, shape=None):
    """Pixels with many ties and near ties, and the extremes of their type."""
    dtype = np.dtype(dtype)
    shape = shape or tuple(random.integers(1, (24, 80)))
    if dtype.kind == "b":
        return random.random((bands, *shape)) < 0.6
    count = random.choice([3, 12, 200])
    bits = random.integers(0, 256, (bands, count, dtype.itemsize), np.uint8)
    bits[:, count // 2 :, 1:] = bits[:, :1, 1:]
    bits[:-1, -(count // 4) :] = bits[:-1, :1]
    palette = bits.view(dtype)[..., 0]
    limits = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    palette[:, 1:3] = np.array(limits, dtype)
    picks = random.integers(0, count, shape)
    patches = picks[::3, ::4].repeat(3, 0).repeat(4, 1)[: shape[0], : shape[1]]
    return np.ascontiguousarray(palette[:, np.where(random.random(shape) < 0.5, picks, patches)])


def validity(random, pixels, order="bitmix"):
    """Options that make some pixels invalid, and the validity that they mean."""
    options = {"invalid": random.choice(["any", "all"]).item()}
    if random.random() < 0.5 and pixels.dtype != bool:
        options["nodata"] = pixels.flat[random.integers(pixels.size)].item()
    rule = "each" if order == "marginal" and options["invalid"] == "all" else options["invalid"]
    valid = oracle.validity(pixels, options.get("nodata"), rule)
    if random.random() < 0.5:
        options["valid"] = random.random(pixels.shape[1:]) < random.choice([0.5, 0.9])
        valid = valid & options["valid"]
    return options, valid


def footprint(random, largest=6):
    array = random.random(random.integers(1, largest + 1, 2)) < random.choice([0.3, 0.7, 1])
    array.flat[random.integers(array.size)] = True
    return array


def chunked(random, pixels, most=6):
    """Uneven chunks, down to one pixel."""

    def sizes(length):
        cuts = np.unique([0, length, *random.integers(0, length, random.integers(most))])
        return tuple(np.diff(cuts).tolist())

    return da.from_array(pixels, (*(-1 for _ in pixels.shape[:-2]), *map(sizes, pixels.shape[-2:])))


def serpentine(height, width):
    """A corridor one pixel wide that winds down from the top left corner."""
    corridor = np.zeros((height, width), bool)
    corridor[::2] = corridor[1::4, -1] = corridor[3::4, 0] = True
    return corridor


def assert_same(actual, expected):
    """Bit for bit: NaNs and signed zeros too."""
    actual = np.asarray(actual)
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    np.testing.assert_array_equal(oracle.raw(actual), oracle.raw(expected))
