import pytest

from bandmorph.errors import InputError
from bandmorph.operators.orders.quality import neighbourhood_preservation


@pytest.mark.parametrize(
    ("order", "percentages"),
    [
        ("hilbert", (58.04, 57.96, 57.92)),
        ("bitmix:rotate", (50.00, 50.00, 50.00)),
        ("bitmix", (48.66, 48.49, 48.44)),
        ("zigzag", (40.18, 33.27, 27.26)),
        ("regazzoni", (39.73, 33.17, 27.26)),
        ("lexicographic", (21.88, 23.49, 24.61)),
    ],
)
def test_the_neighbourhood_table(order, percentages):
    found = [neighbourhood_preservation(order, size) for size in (8, 16, 64)]
    assert found == pytest.approx(percentages, abs=0.0051)


def test_regazzonis_published_figure_needs_a_larger_grid():
    assert neighbourhood_preservation("regazzoni", 128) == pytest.approx(26.15, abs=0.005)


@pytest.mark.parametrize(
    ("order", "size", "message"),
    [("marginal", 8, "total order"), ("lsh", 8, "3 bands"), ("bitmix", 2, "from 3 to 4096")],
)
def test_what_cannot_be_measured_is_refused(order, size, message):
    with pytest.raises(InputError, match=message):
        neighbourhood_preservation(order, size)
