import pytest

from bandmorph.operators.segments import merging, representatives, squares


@pytest.fixture
def side(monkeypatch):
    """Squares of four pixels a side, so that a small image has many levels of them."""
    monkeypatch.setattr(squares, "SIDE", 4)
    for kind in (merging.Merging, representatives.Summed, representatives.Represented):
        monkeypatch.setattr(kind, "square_side", 4)
    return 4
