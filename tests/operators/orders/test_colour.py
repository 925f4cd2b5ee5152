import math
from fractions import Fraction

import numpy as np
import pytest

from bandmorph.operators.kernels.keys.colour import hues
from bandmorph.operators.orders import colour_keys
from tests.operators.orders.support import ascending, random_pixels


def hue_of(r, g, b):
    return round(math.degrees(math.atan2(math.sqrt(3) / 2 * (g - b), r - (g + b) / 2)) % 360 * 1e6)


def oracle(name, r, g, b, *, white, alpha="10", beta="0.8", hue="0"):
    step, beta = Fraction(alpha) * white / 255, Fraction(beta)
    light, spread = Fraction(2126 * r + 7152 * g + 722 * b, 10000), max(r, g, b) - min(r, g, b)
    intensity = beta * Fraction(3 * r + 6 * g + b, 10) + (1 - beta) * spread
    turned = (hue_of(r, g, b) - Fraction(hue) * 10**6) % (360 * 10**6)
    distance, s = min(turned, 360 * 10**6 - turned), min(Fraction(spread, white), 1)
    weighted = round(min(max(distance, 90 * 10**6 * (1 - s)), 90 * 10**6 * (1 + s)))
    return {
        "mm-rgb": (max(r, g, b), min(r, g, b), g, r, b),
        "i-rgb": (math.ceil(intensity / step), r, g, b),
        "lsh": (math.ceil(light / step), spread, -distance, light, r, g, b),
        "slh": (math.ceil(spread / step), light, -distance, spread, r, g, b),
        "hsl": (-weighted, spread, light, r, g, b),
    }[name]


def colours(dtype):
    """Colours from all over, and dense clumps in which the later keys decide."""
    top = np.iinfo(dtype).max
    clump = np.indices((6, 6, 6)).reshape(3, -1)
    spread = random_pixels(3, dtype, (500,), high=top + 1)
    return np.hstack([spread, clump, top - clump, clump + 7, clump * (top // 5)]).astype(dtype)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("mm-rgb", "i-rgb", "lsh", "slh", "hsl")),
        ("i-rgb", {"alpha": "2.5", "beta": "0.35"}),
        ("lsh", {"alpha": "0.5", "hue": "200.5"}),
        ("lsh", {"alpha": "255", "hue": "-30"}),
        ("slh", {"alpha": "33", "hue": "120"}),
        ("hsl", {"hue": "77", "white": 51}),
        ("lsh", {"white": 51}),
    ],
)
def test_an_order_is_its_formula(name, options, dtype):
    found = ascending(f"{name}:" + ",".join(f"{k}={v}" for k, v in options.items()), colours(dtype))
    options = {"white": int(np.iinfo(dtype).max)} | options
    assert found == sorted(found, key=lambda rgb: oracle(name, *rgb, **options))


def test_the_coordinates_of_one_colour():
    rgb = np.array([[200], [100], [50]])
    assert colour_keys.luminance(rgb) == 117.65e4
    assert colour_keys.saturation(rgb) == 150
    assert colour_keys.intensity(rgb, 0.8) == 130e4
    assert hues(rgb) / 1e6 == pytest.approx(19.107, abs=5e-4)
    assert 180 - colour_keys.weighted_nearness(rgb, 0, 255) / 1e6 == pytest.approx(37.059, abs=5e-4)


def test_hues_are_exact_to_a_millionth_of_a_degree():
    rgb = np.hstack([colours(np.uint8), random_pixels(3, np.uint16, (20000,), high=65536)])
    assert hues(rgb.astype(np.int64)).tolist() == [hue_of(*each) for each in rgb.T.tolist()]


def test_colour_bands_can_be_picked_and_floats_stretched():
    rgb = colours(np.uint8)
    scene = np.vstack([rgb[::-1], np.zeros_like(rgb[:1])])
    expected = ascending("lsh", rgb)
    assert [each[2::-1] for each in ascending("lsh:bands=2/1/0", scene)] == expected
    floats = np.array(ascending("lsh:stretch=256,depth=8", (rgb / 256).astype(np.float32)))
    assert np.array_equal(floats * 256, expected)
