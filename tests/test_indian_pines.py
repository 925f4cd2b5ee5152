"""The classification study keeps training and test pixels apart."""

import numpy as np
import pytest
from scipy import ndimage, spatial

import bandmorph as bm
from benchmarks import indian_pines


@pytest.fixture
def labels(data):
    return bm.read(data / "scenes/indian_pines_labels.tif").values[0]


@pytest.mark.parametrize("areas", [indian_pines.by_blocks, indian_pines.by_fields])
def test_splits_are_buffered_and_differ(labels, areas):
    splits = [indian_pines.split(labels, areas, seed) for seed in range(3)]
    assert len({tuple(test) for _, test in splits}) == 3
    for train, test in splits:
        trained, tested = (np.transpose(np.divmod(at, labels.shape[1])) for at in (train, test))
        assert spatial.KDTree(trained).query(tested)[0].min() > indian_pines.BUFFER
        assert set(labels.flat[train]) == set(labels.flat[test]) - {0}


def test_no_field_is_on_both_sides(labels):
    train, test = indian_pines.split(labels, indian_pines.by_fields, 0)
    for label in set(labels.flat[test]):
        fields = ndimage.label(labels == label, np.ones((3, 3)))[0]
        assert set(fields.flat[train]) & set(fields.flat[test]) == {0}


def test_spectra_beat_chance(data, labels):
    cube = bm.read(data / "scenes/indian_pines_200band.tif").values[::10]
    split = indian_pines.split(labels, indian_pines.by_blocks, 0)
    assert indian_pines.accuracy(cube, labels, *split) > 40
