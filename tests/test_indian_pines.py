"""The classification study keeps training and test pixels apart, and maps objects out of core."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, spatial

import bandmorph as bm
from benchmarks import indian_pines


@pytest.fixture
def labels(data):
    return bm.read(data / "scenes/indian_pines_labels.tif").values[0]


@pytest.fixture
def cube(data):
    return bm.read(data / "scenes/indian_pines_200band.tif").values[::10]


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


def test_spectra_beat_chance(cube, labels):
    split = indian_pines.split(labels, indian_pines.by_blocks, 0)
    assert indian_pines.accuracy(cube, labels, *split) > 40


def test_segments_beat_pixels_and_learn_nothing_from_test_labels(cube, labels):
    train, test = indian_pines.split(labels, indian_pines.by_blocks, 0)
    segments = bm.segment(cube, 100)
    table = bm.regions(segments, cube)
    score = indian_pines.object_accuracy(segments, table, labels, train, test)
    assert score > indian_pines.accuracy(cube, labels, train, test)
    labels.flat[test] = labels.max() + 1  # a class that only a leak could teach
    assert indian_pines.object_accuracy(segments, table, labels, train, test) == 0


def test_objects_are_mapped_from_a_file_in_chunks_as_in_memory(cube, labels, tmp_path):
    train, _ = indian_pines.split(labels, indian_pines.by_blocks, 0)
    (rows, columns), classes = np.divmod(train, labels.shape[1]), labels.flat[train]
    # Segments are made in tiles of at least 256 pixels a side, so the scene must be wider.
    wide = np.pad(cube[::5], ((0, 0), (0, 455), (0, 455)), "symmetric")
    segments = bm.segment(wide, 100)
    table = bm.regions(segments, wide)
    mapped = bm.paint(segments, indian_pines.classify(table, segments[0, rows, columns], classes))
    assert set(np.unique(mapped)) == set(classes)

    bm.write(wide, tmp_path / "scene.tif")
    scene = bm.read(tmp_path / "scene.tif", chunks=256)
    summary = bm.write(bm.segment(scene, 100), tmp_path / "segments.tif", chunks=256)
    assert summary.plan.tiles > 1
    stored = bm.read(tmp_path / "segments.tif", chunks=256)
    lazy_table = bm.regions(stored, scene)
    sampled = stored.data[0].vindex[rows, columns].compute()
    painted = bm.paint(stored, indian_pines.classify(lazy_table, sampled, classes))
    assert bm.write(painted, tmp_path / "map.tif", chunks=256).plan.tiles > 1

    np.testing.assert_array_equal(stored.values, segments)
    pd.testing.assert_frame_equal(lazy_table, table, check_exact=True)
    np.testing.assert_array_equal(bm.read(tmp_path / "map.tif").values, mapped)
