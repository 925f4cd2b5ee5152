import functools
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bandmorph.errors import InputError
from bandmorph.operators.orders import as_order, key_order
from tests.operators.orders.support import (
    ascending,
    assert_sorts_by,
    fitted,
    matrix,
    random_pixels,
    tensors,
)


def correlated():
    return np.tensordot([[3, 1, 0], [-9, 2, 1], [1, 1, 4]], random_pixels(3, int), 1).astype("i2")


@pytest.mark.parametrize(
    ("dtype", "low", "high"), [("u1", 250, 256), ("u2", 0, 65536), ("i2", -9, 9), ("f4", -9, 9)]
)
def test_norm(dtype, low, high):
    pixels = random_pixels(5, dtype, low=low, high=high)
    assert_sorts_by("norm", pixels, lambda *values: sum(value**2 for value in values))


def test_norm_from_another_origin():
    pixels = random_pixels(2, "u1")
    assert_sorts_by(
        "norm:offset=9/99,stretch=1/2", pixels, lambda a, b: (a - 9) ** 2 + 4 * (b - 99) ** 2
    )


def test_first_principal_component():
    image = correlated()
    rows = image.reshape(3, -1).T
    axis = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2][0]
    axis *= np.sign(axis[np.abs(axis).argmax()])
    assert_sorts_by(fitted("pca", image), image, lambda *pixel: axis @ pixel)


def test_mahalanobis_distance_ignores_units_and_idle_bands():
    image = correlated()
    rows = image.reshape(3, -1)
    mean, inverse = rows.mean(axis=1), np.linalg.inv(np.cov(rows))
    order = fitted("mahalanobis", image)
    assert_sorts_by(order, image, lambda *pixel: (pixel - mean) @ inverse @ (pixel - mean))
    odd = np.stack(
        [image[0], image[1], image[2] * 2.0**-40, image[0], np.full(image.shape[1:], 0.1)]
    )
    found = np.array(ascending(fitted("mahalanobis", odd), odd))
    assert np.array_equal(found[:, :2], np.array(ascending(order, image))[:, :2])


def test_ndvi():
    image = random_pixels(2, "u2", high=12)
    found = ascending(fitted("ndvi", image, ("red", "nir")), image)
    assert found == sorted(found, key=lambda p: (Fraction(p[1] - p[0], sum(p) or 1), p[1], p[0]))


def test_the_tensor_baselines_on_eigenvalues_and_angles():
    def coordinates(*bands):
        values, vectors = np.linalg.eigh(matrix(*bands))
        first, second = (v * np.sign(v[np.abs(v).argmax()]) for v in vectors.T[:0:-1])
        frame = np.column_stack([first, second, np.cross(first, second)])
        return (*values[::-1], *Rotation.from_matrix(frame).as_euler("ZYX"))

    image = tensors((10, 20))
    table = np.array([coordinates(*each) for each in image.reshape(6, -1).T])

    def mixed(*bands):
        scaled = (coordinates(*bands) - table.min(axis=0)) / np.ptp(table, axis=0)
        levels = np.minimum(scaled * 256, 255).astype(int).tolist()
        return [level >> bit & 1 for bit in range(7, -1, -1) for level in levels]

    assert_sorts_by("lex2", image, coordinates)
    assert_sorts_by(fitted("bmix2", image), image, mixed)


def test_a_key_function_gets_floats_of_the_named_bands():
    image = random_pixels(3, "u1", high=9)
    order = fitted(key_order(lambda p: p[0] - p[1], bands=["c", 1]), image, ("a", "b", "c"))
    found = ascending(order, image)
    assert found == sorted(found, key=lambda p: (p[2] - p[1], p[2], p[1], p[0]))


def test_nan_keys_sort_last_and_both_zeros_are_equal():
    image = np.array([[0, 0, 0, 1, -1, 5], [0, 3, -3, 0, 0, 1]], "i2")
    found = ascending(key_order(lambda p: p[0] / p[1]), image)
    assert found == [(-1, 0), (0, -3), (0, 3), (5, 1), (1, 0), (0, 0)]


def test_integer_keys_keep_all_64_bits():
    order = key_order(lambda p: 2**62 - p[0].astype(np.int64))
    assert ascending(order, np.array([[1, 2, 3]], "u1")) == [(3,), (2,), (1,)]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: p[0] - p[0].mean(), "depends on other pixels"),
        (lambda p: p, "one real number for each pixel"),
        (lambda p: p[0] * 1j, "one real number for each pixel"),
        (lambda p: p[7], r"shape \(2 bands, pixels\): IndexError"),
    ],
)
def test_a_faulty_key_function_is_refused_before_any_work(function, message):
    with pytest.raises(InputError, match=message):
        key_order(function).bind(("a", "b"), "u1")


def test_a_key_functions_token_follows_all_that_it_computes_with():
    def compiled(source):
        scope = {"np": np}
        exec(source, scope)
        return scope["f"]

    def weighted(weights):
        return lambda p: weights @ p

    sources = [
        "f = lambda p: p[0]",
        "f = lambda p: p[1]",
        "f = lambda p: np.sin(p[0])",
        "f = lambda p: np.cos(p[0])",
        "f = lambda p, k=1: p[k]",
        "f = lambda p, k=0: p[k]",
        "K = 0\ng = lambda p: p[K]\nf = lambda p: g(p)",
        "K = 1\ng = lambda p: p[K]\nf = lambda p: g(p)",
        "class F:\n def __call__(self, p): return p[self.k]\nf = F(); f.k = 0",
        "class F:\n def __call__(self, p): return p[self.k]\nf = F(); f.k = 1",
        "class F:\n def __call__(self, p): return -p[self.k]\nf = F(); f.k = 1",
    ]

    def tokens():
        functions = [*map(compiled, sources), weighted(np.ones(2)), weighted(np.arange(2.0))]
        functions += [functools.partial(np.linalg.norm, ord=k, axis=0) for k in (1, 2)]
        return [key_order(function).token for function in functions]

    assert tokens() == tokens()
    assert len(set(tokens())) == len(tokens())


def test_a_key_function_is_recorded_by_name_and_never_restored(tmp_path):
    order = key_order(np.ptp)
    assert order.to_dict()["function"] == "ptp"
    with pytest.raises(InputError, match="key_order"):
        as_order(order.to_dict())
    with pytest.raises(InputError, match="cannot be saved"):
        order.save(tmp_path / "order.json")
