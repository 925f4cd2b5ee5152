import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bandmorph.operators import codec
from bandmorph.operators.kernels.codes.sorting import sort_codes
from tests import cases, oracle

TYPES = ["bool", *(f"{kind}{size}" for kind in "ui" for size in (1, 2, 4, 8)), "f2", "f4", "f8"]


def as_integers(words):
    bits = 8 * words.itemsize
    return [sum(w << bits * i for i, w in enumerate(code[::-1])) for code in words.T.tolist()]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("order", ["bitmix", "lexicographic"])
def test_codes_are_those_of_the_definition(dtype, order):
    random = np.random.default_rng(0)
    for bands, shape in [(1, (2, 5)), (2, (1, 131)), (3, (3, 3)), (13, (2, 129)), (200, (1, 4))]:
        pixels = cases.image(random, bands, dtype, shape)
        packed = getattr(codec, f"{order}_codec")(bands, pixels.dtype).packed()
        words = packed.encode(pixels)
        expected = oracle.codes(pixels, np.ones(shape), order)
        assert as_integers(words.reshape(len(words), -1)) == list(expected.values())
        cases.assert_same(packed.decode(words), pixels)


def test_floats_sort_as_their_values():
    values = np.array([-np.inf, -1e30, -1, -1e-40, -0.0, 0, 1e-40, 1, np.inf], np.float32)
    assert (np.diff(codec.to_unsigned(values).astype(int)) > 0).all()


@pytest.mark.parametrize(("bands", "dtype"), [(1, "u8"), (3, "u1"), (13, "u2"), (40, "u1")])
def test_sorting_wide_codes(bands, dtype):
    pixels = cases.image(np.random.default_rng(1), bands, dtype, (1, 3000))
    codes = np.array(list(oracle.codes(pixels, np.ones((1, 3000))).values()), object)
    order, first = sort_codes(pixels[:, 0], mixed=True)
    assert codes[order].tolist() == sorted(codes)
    assert codes[order][first].tolist() == sorted(set(codes))


@pytest.mark.parametrize("values", [1, 300, 20_000])
@pytest.mark.parametrize("planes", [1, 4])
def test_sorting_long_lists_keeps_ties_in_sequence(planes, values):
    """Few leading values are counted, and many sorted. Prefixes of every length are shared."""
    random = np.random.default_rng(values)
    palette = random.integers(0, 2**64, (planes, values), np.uint64)
    palette >>= random.integers(0, 64, palette.shape, np.uint64)
    words = palette[:, random.integers(0, values, 20_000)]
    words[-1, ::3] ^= random.integers(0, 4, words[-1, ::3].shape, np.uint64)
    order, first = sort_codes(words, mixed=False)
    assert_array_equal(order, np.lexsort(words[::-1]))
    assert_array_equal(first, [True, *np.diff(words[:, order]).any(axis=0)])
