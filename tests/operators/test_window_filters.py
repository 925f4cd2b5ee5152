import dataclasses
import random
from functools import partial

import numpy as np
import pytest

from bandmorph.errors import InputError
from bandmorph.operators.selection import least_sum
from bandmorph.operators.selection import window_filters as filters
from benchmarks import window_peers
from tests.memory import peak_bytes
from tests.operators import window_oracles as oracle

SQUARE = np.ones((3, 3), bool)
WINDOWS = [
    SQUARE,
    np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool),
    np.ones((2, 4), bool),
    np.array([[1, 0, 0, 0, 0], [0, 0, 0, 1, 1], [1, 0, 0, 1, 0]], bool),
    np.array([[1, 0, 0]], bool),
]


def scenes(seed, shape=(5, 6)):
    """Small scenes of every kind; those with few levels are full of exact ties."""
    rng = np.random.default_rng(seed)

    def draw(low, high, bands, dtype):
        return rng.integers(low, high, (bands, *shape)).astype(dtype)

    return {
        "uint8": draw(0, 256, 3, "uint8"),
        "ties": draw(0, 4, 2, "uint8"),
        "signed ties": draw(-2, 3, 3, "int8"),
        "grey": draw(1, 9, 1, "uint16"),
        "int16": draw(-30000, 30000, 7, "int16"),
        "int32": draw(-(2**31), 2**31, 4, "int32"),
        "bool": draw(0, 2, 4, bool),
        "float16": rng.normal(size=(2, *shape)).astype("float16"),
        "float32": rng.normal(size=(3, *shape)).astype("float32") * np.float32(1e25),
        "tiny float32": rng.normal(size=(3, *shape)).astype("float32") * np.float32(1e-25),
        "float64": rng.normal(size=(4, *shape)),
        "big-endian": draw(-4, 4, 2, ">i2"),
    }


def cases(seed):
    rng = np.random.default_rng(seed)
    for index, (name, pixels) in enumerate(scenes(seed).items()):
        valid = rng.random(pixels.shape[1:]) > 0.25 if (index + seed) % 2 else None
        yield name, pixels, valid, WINDOWS[(index + seed) % len(WINDOWS)]


def reversed_ranks(pixels):
    """A code that differs from the lexicographic order, as planes and as a function."""
    vectors = sorted(set(map(tuple, pixels.reshape(len(pixels), -1).T.tolist())), reverse=True)
    planes = np.apply_along_axis(lambda v: vectors.index(tuple(v.tolist())), 0, pixels)
    return planes[None].astype("uint16"), vectors.index


def joined(bits):
    return lambda words: sum(word << (bits * place) for place, word in enumerate(words[::-1]))


def of_row(function, samples, *options, dtype="uint8", coded=False):
    """Filter one window that holds exactly these samples."""
    pixels = np.array(samples, dtype).reshape(len(samples), -1).T[:, None]
    window = np.ones((1, 2 * len(samples)), bool)
    result = function(pixels, None, window, *options, *([pixels] if coded else []))
    assert (result == result[..., :1]).all()
    return tuple(result[:, 0, 0].tolist())


def assert_same(actual, expected, name=""):
    assert actual.dtype == expected.dtype
    np.testing.assert_array_equal(actual, expected, name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", ["vmf", "bvdf", "ddf"])
def test_vector_median_matches_the_definition(method, seed):
    for name, pixels, valid, window in cases(seed):
        expected = oracle.filtered(pixels, valid, window, partial(oracle.vector_median, method))
        assert_same(filters.vector_median(pixels, valid, window, method), expected, name)


@pytest.mark.parametrize("method", ["vmf", "bvdf", "ddf"])
@pytest.mark.parametrize("size", [(7, 6), (15, 15)])
def test_large_windows_match_the_definition(method, size):
    pixels, window = scenes(2, (7, 7))["ties"] + np.uint8(1), np.ones(size, bool)
    expected = oracle.filtered(pixels, None, window, partial(oracle.vector_median, method))
    assert_same(filters.vector_median(pixels, None, window, method), expected)


@pytest.mark.parametrize(
    ("seed", "alpha", "beta"), [(0, 0.3, 1.4), (1, 1, 1), (2, 2, 2), (3, 1, 3)]
)
def test_d_alpha_beta_matches_the_definition(seed, alpha, beta):
    for name, pixels, valid, window in cases(seed):
        codes, code = reversed_ranks(pixels)
        choose = partial(oracle.d_alpha_beta, alpha, beta, code)
        actual = filters.d_alpha(pixels, valid, window, alpha, codes, beta)
        assert_same(actual, oracle.filtered(pixels, valid, window, choose), name)


@pytest.mark.parametrize("alpha", [0.01, 0.3, 1, 2, 16])
@pytest.mark.parametrize(
    ("words", "dtype"), [(1, "uint8"), (3, "uint32"), (1, "uint64"), (4, "uint64"), (20, "uint64")]
)
def test_d_alpha_matches_the_definition_at_any_code_width(alpha, words, dtype):
    rng, bits = random.Random(words), 8 * np.dtype(dtype).itemsize
    # Either side of a power of two: long borrows, near neighbours and far outliers together.
    middle = 1 << (words * bits - 1)
    steps = [rng.getrandbits(rng.choice([3, 6, rng.randrange(words * bits)])) for _ in range(30)]
    numbers = [middle + rng.choice([-1, 1]) * step for step in steps]
    planes = [[n >> (bits * word) & (2**bits - 1) for n in numbers] for word in range(words)]
    codes = np.array(planes[::-1], dtype).reshape(words, 5, 6)
    valid = np.arange(30).reshape(5, 6) % 7 > 0
    choose = partial(oracle.d_alpha, alpha, joined(8 * codes.itemsize))
    actual = filters.d_alpha(codes, valid, SQUARE, alpha, codes)
    assert_same(actual, oracle.filtered(codes, valid, SQUARE, choose))


@pytest.mark.parametrize("words", [1, 2, 50])
def test_d_alpha_at_one_is_the_lower_median(words):
    rng = np.random.default_rng(words)
    codes = rng.choice(np.array([0, 1, 2**63, 2**64 - 1], "uint64"), (words, 9, 9))
    codes *= rng.integers(0, words, (9, 9)) <= np.arange(words)[:, None, None]
    window = np.ones((4, 3), bool)
    expected = oracle.filtered(codes, None, window, lambda s: sorted(s)[(len(s) - 1) // 2])
    assert_same(filters.d_alpha(codes, None, window, 1, codes), expected)


def test_d_alpha_worked_example_needs_differences_not_ranks():
    assert of_row(filters.d_alpha, [10, 11, 12, 40, 70, 90, 95], 0.3, coded=True) == (11,)
    assert of_row(filters.d_alpha, range(7), 0.3, coded=True) == (3,)


def test_sums_that_are_equal_on_paper_tie():
    # Both middle samples score 8·√2, from different square roots.
    line = [(0, 0), (1, 1), (3, 3), (6, 6)]
    assert of_row(filters.vector_median, line, "vmf") == (1, 1)
    assert of_row(filters.vector_median, line[::-1], "vmf") == (1, 1)
    assert of_row(filters.vector_median, [(9, 3), (3, 1), (6, 2)], "bvdf") == (3, 1)


@pytest.mark.parametrize("outlier", [3e38, -3e38, np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_far_outlier_does_not_drown_the_other_distances(outlier, dtype):
    samples = [(1, 0), (2, 0), (3, 0), (4, 0), (outlier, 0)]
    expected = (2, 0) if outlier < 0 else (3, 0)
    assert of_row(filters.vector_median, samples, "vmf", dtype=dtype) == expected

    def norms(pixels, valid, window):
        return filters.d_alpha(pixels, valid, window, 1, np.arange(5, dtype="u1")[None, None], 3)

    assert of_row(norms, samples, dtype=dtype) == expected


@pytest.mark.parametrize(
    ("dtype", "base"), [("int64", 2**62), ("int64", -(2**63)), ("uint64", 2**64 - 9)]
)
def test_64_bit_integers_stay_distinct(dtype, base):
    pixels = np.random.default_rng(0).integers(0, 9, (2, 4, 5)).astype(dtype) + np.array(
        base, dtype
    )
    codes, code = reversed_ranks(pixels)
    for actual, choose in [
        (filters.vector_median(pixels, None, SQUARE, "vmf"), partial(oracle.vector_median, "vmf")),
        (
            filters.d_alpha(pixels, None, SQUARE, 0.3, codes, 1.4),
            partial(oracle.d_alpha_beta, 0.3, 1.4, code),
        ),
        (
            filters.graph_filter(pixels, None, SQUARE, "median", "euclidean", None),
            partial(oracle.graph_sample, "median", "euclidean", None),
        ),
    ]:
        assert_same(actual, oracle.filtered(pixels, None, SQUARE, choose))


@pytest.mark.sweep
@pytest.mark.parametrize("weight", ["euclidean", "angle", "mixed"])
@pytest.mark.parametrize(("seed", "which"), list(enumerate(["median", "least", "greatest"])))
def test_graph_filter_matches_the_definition(weight, seed, which):
    for name, pixels, valid, window in cases(seed):
        reference = (1, 200, 3) if len(pixels) == 3 and "float" not in name else None
        choose = partial(oracle.graph_sample, which, weight, reference)
        actual = filters.graph_filter(pixels, valid, window, which, weight, reference)
        assert_same(actual, oracle.filtered(pixels, valid, window, choose), name)


def graph_order(samples):
    """Read the whole path off the median, by weighting one end with copies."""
    low, high = (
        of_row(filters.graph_filter, samples, which, "euclidean", None)
        for which in ("least", "greatest")
    )
    count = len(samples)
    padded = [[low] * (count - rank) + samples + [high] * (rank + 1) for rank in range(count)]
    return [of_row(filters.graph_filter, row, "median", "euclidean", None) for row in padded]


def test_graph_worked_example():
    samples = [(0, 0), (4, 0), (4, 3), (5, 8), (9, 0)]
    path, saliency = oracle.graph_path(samples)
    assert list(saliency.values()) == [6, 3, 2, 6, 5]
    assert graph_order(samples) == path == [(0, 0), (4, 3), (4, 0), (9, 0), (5, 8)]


def test_graph_order_is_not_global():
    assert graph_order([(0, 0), (4, 0), (4, 3), (9, 0)]) == [(0, 0), (4, 0), (4, 3), (9, 0)]
    assert graph_order([(0, 5), (1, 1), (6, 0)])[0] == (0, 5)
    assert graph_order([(0, 5), (1, 1)])[0] == (1, 1)


def test_graph_order_sorts_grey_values():
    greys = [(v,) for v in (40, 3, 200, 41, 0, 97, 255, 12)]
    assert graph_order(greys) == sorted(greys)


def test_graph_opening_is_not_idempotent():
    def opening(pixels):
        for which in ("least", "greatest"):
            pixels = filters.graph_filter(pixels, None, SQUARE, which, "euclidean", None)
        return pixels

    once = opening(scenes(0, (6, 6))["uint8"])
    assert (opening(once) != once).any()


def test_graph_reference_needs_a_value_for_each_band():
    with pytest.raises(InputError, match="2 values, but the image has 3 bands"):
        filters.graph_filter(np.zeros((3, 2, 2)), None, SQUARE, "least", "angle", (0, 0))


FILTERS = {
    "vmf": lambda p, v, w: filters.vector_median(p, v, w, "vmf"),
    "bvdf": lambda p, v, w: filters.vector_median(p, v, w, "bvdf"),
    "ddf": lambda p, v, w: filters.vector_median(p, v, w, "ddf"),
    "d_alpha": lambda p, v, w: filters.d_alpha(p, v, w, 0.3, p.view(f"u{p.itemsize}")),
    "d_alpha_beta": lambda p, v, w: filters.d_alpha(p, v, w, 0.3, p.view(f"u{p.itemsize}"), 1.4),
    "graph": lambda p, v, w: filters.graph_filter(p, v, w, "median", "mixed", None),
}


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_result_depends_only_on_its_window(name, dtype):
    rng = np.random.default_rng(5)
    pixels = rng.integers(0, 6, (3, 190, 200)).astype(dtype)
    if dtype == "float32":
        pixels[0, 3, 3] = np.inf  # sends one section down another path
    valid, window = rng.random((190, 200)) > 0.1, np.ones((3, 4), bool)
    valid[100:150] = False
    whole = FILTERS[name](pixels, valid, window)
    for part in (np.s_[..., 5:, 7:], np.s_[..., 80:110, 85:120], np.s_[..., 10:15, :]):
        piece = FILTERS[name](pixels[part], valid[part], window)
        assert_same(piece[:, 1:-1, 2:-1], whole[part][:, 1:-1, 2:-1])


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "graph"])
def test_the_shortlist_never_drops_a_winner(name, monkeypatch):
    rng, window = np.random.default_rng(1), np.ones((3, 4), bool)
    smooth = rng.integers(-2, 3, (3, 24, 24))
    scales = 10.0 ** rng.integers(-30, 30, (24, 24))
    images = [(smooth + 60000).astype("uint16"), (smooth + 2**31).astype("uint32")]
    images += [(smooth * scales).astype("float32"), smooth * scales**4, smooth * 0.1 + 1]
    expected = [FILTERS[name](pixels, None, window) for pixels in images]
    shortlist = least_sum.LeastSum._shortlist

    def everyone(self, section, criterion):
        return shortlist(self, section, dataclasses.replace(criterion, floor=2 * criterion.ceiling))

    monkeypatch.setattr(least_sum.LeastSum, "_shortlist", everyone)
    for pixels, result in zip(images, expected, strict=True):
        assert_same(FILTERS[name](pixels, None, window), result)


@pytest.mark.parametrize(("alpha", "beta"), [(0.01, 1), (0.01, 16), (16, 1), (16, 16)])
def test_the_extreme_exponents(alpha, beta):
    for name in ("uint8", "int32", "float64"):
        pixels = scenes(4, (3, 4))[name]
        codes, code = reversed_ranks(pixels)
        choose = partial(oracle.d_alpha_beta, alpha, beta, code)
        actual = filters.d_alpha(pixels, None, SQUARE, alpha, codes, beta)
        assert_same(actual, oracle.filtered(pixels, None, SQUARE, choose), name)


@pytest.mark.parametrize("name", FILTERS)
def test_bits_come_back_untouched(name):
    bits = np.array([[[0x80000000, 0x80000000, 0x7FA00001, 0x00000001]]], "uint32")
    valid = np.array([[True, True, False, True]])
    assert_same(FILTERS[name](bits.view("float32"), valid, SQUARE).view("uint32"), bits)


@pytest.mark.parametrize("name", FILTERS)
def test_nothing_to_choose_from_keeps_the_input(name):
    pixels = scenes(0)["uint8"]
    assert_same(FILTERS[name](pixels, np.zeros((5, 6), bool), SQUARE), pixels)
    assert_same(FILTERS[name](pixels[:, :1, :1], None, WINDOWS[1]), pixels[:, :1, :1])
    assert_same(FILTERS[name](pixels[:, :0], None, SQUARE), pixels[:, :0])


def test_a_window_too_large_for_whole_strips_is_exact():
    pixels = np.random.default_rng(0).permutation(40 * 90).astype("uint16").reshape(1, 40, 90)
    window = np.ones((31, 31), bool)
    actual = filters.vector_median(pixels, None, window, "vmf")
    for y, x in np.ndindex(40, 90):
        samples = np.sort(pixels[0, max(y - 15, 0) : y + 16, max(x - 15, 0) : x + 16], axis=None)
        assert actual[0, y, x] == samples[(len(samples) - 1) // 2]


def test_memory_does_not_follow_the_block():
    pixels = np.random.default_rng(0).integers(0, 256, (3, 700, 700), "uint8")
    filters.vector_median(pixels[:, :9, :9], None, SQUARE, "vmf")
    peak = peak_bytes(lambda: filters.vector_median(pixels, None, np.ones((9, 9), bool), "vmf"))
    assert peak < pixels[0].size * 81 / 2


def test_the_benchmark_peers_do_the_same_work():
    pixels = scenes(0, (36, 7))["uint8"]
    ours = filters.vector_median(pixels, None, np.ones((5, 5), bool), "vmf")
    assert_same(window_peers.numpy_vector_median(pixels, 5), ours)
    ours = filters.graph_filter(pixels, None, SQUARE, "median", "euclidean", None)
    assert_same(window_peers.scipy_graph_median(pixels, 3), ours)
