"""The watershed against Kruskal's algorithm on Python numbers, and against Higra."""

import math

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import bandmorph as bm
from bandmorph.errors import InputError
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.protocol import Place
from bandmorph.operators.connected.watershed import Watershed
from bandmorph.operators.expression import Input
from tests import cases, oracle
from tests.api.support import written
from tests.memory import peak_bytes
from tests.pipeline.staged.support import stopped_at

SPECTRA = [
    *((1, dtype) for dtype in ("bool", "int16", "uint32", "float32", "int64", "float64")),
    *((3, dtype) for dtype in ("uint8", "int32", "uint64", "float32", "float64")),
]


def weight(a, b):
    if len(a) == 1:
        return max(a[0], b[0]), min(a[0], b[0])
    total = 0
    for x, y in zip(a, b, strict=True):
        if x != y and (x == x or y == y):
            total += (x - y) * (x - y) if x == x and y == y else math.inf
    return total


def by_kruskal(pixels, markers, valid, connectivity=4):
    spectra = pixels.transpose(1, 2, 0).tolist()
    trees = {(y, x): [(y, x)] for y, x in np.argwhere(valid).tolist()}
    edges = [
        (weight(spectra[y][x], spectra[y + dy][x + dx]), (y, x), (y + dy, x + dx))
        for y, x in trees
        for dy, dx in oracle.NEIGHBOURS[connectivity]
        if (dy, dx) > (0, 0) and (y + dy, x + dx) in trees
    ]
    labels = np.where(valid, markers, 0).astype("uint32")
    for _, a, b in sorted(edges):
        if trees[a] is not trees[b] and not (labels[a] and labels[b]):
            smaller, larger = sorted((trees[a], trees[b]), key=len)
            if number := labels[a] or labels[b]:
                labels[*np.transpose(trees[b] if labels[a] else trees[a])] = number
            larger += smaller
            trees.update(dict.fromkeys(smaller, larger))
    return labels[None]


def scattered(random, shape, share):
    return np.where(random.random(shape) < share, random.integers(1, 9, shape), 0)


def check(random, pixels, markers, expected, **options):
    """Whole, and in uneven chunks that mostly make a seam tree of two levels."""
    before = pixels.copy(), markers.copy()
    for image in (pixels, cases.chunked(random, pixels, 8)):
        cases.assert_same(bm.watershed(image, markers, **options), expected)
    cases.assert_same(pixels, before[0])
    cases.assert_same(markers, before[1])


@pytest.mark.parametrize(
    ("bands", "dtype", "connectivity"), [(*each, (4, 8)[n % 2]) for n, each in enumerate(SPECTRA)]
)
def test_it_is_the_forest_that_kruskal_grows(bands, dtype, connectivity):
    random = np.random.default_rng([bands, np.dtype(dtype).num, connectivity])
    pixels = cases.image(random, bands, dtype, tuple(random.integers(8, (16, 24))))
    options, valid = cases.validity(random, pixels)
    markers = scattered(random, valid.shape, random.choice([0.03, 0.3]))
    expected = by_kruskal(pixels, markers, valid, connectivity)
    check(random, pixels, markers, expected, connectivity=connectivity, **options)


@pytest.mark.parametrize(
    ("shape", "chunks", "connectivity"),
    [((18, 9), (1, 2), 8), ((6, 34), 2, 4), ((1, 20), 1, 8), ((20, 1), 2, 8), ((9, 2), 1, 8)],
)
def test_ties_fall_alike_through_every_level_of_the_seam_tree(shape, chunks, connectivity):
    random = np.random.default_rng(shape)
    pixels, markers = random.integers(0, 2, shape, "uint8"), scattered(random, shape, 0.02)
    markers[0, 0], markers[-1, -1] = 11, 12
    expected = by_kruskal(pixels[None], markers, np.ones(shape, bool), connectivity)[0]
    lazy = da.from_array(pixels, chunks)
    cases.assert_same(bm.watershed(lazy, markers, connectivity=connectivity), expected)


@pytest.mark.parametrize("connectivity", [4, 8])
def test_it_agrees_with_higra_where_weights_are_distinct(connectivity):
    import higra  # slow to load

    random = np.random.default_rng(connectivity)
    pixels, markers = random.random((3, 50, 60)), scattered(random, (50, 60), 0.01)
    graph = getattr(higra, f"get_{connectivity}_adjacency_graph")(markers.shape)
    spectra = pixels.transpose(1, 2, 0).copy()
    weights = higra.weight_graph(graph, spectra, higra.WeightFunction.L2_squared)
    expected = higra.labelisation_seeded_watershed(graph, weights, markers)
    check(random, pixels, markers, expected.astype("uint32")[None], connectivity=connectivity)


@pytest.mark.parametrize(
    ("dtype", "spectra"),
    [
        ("float32", [[0.0], [-1], [-0.0]]),  # a tie, which the first edge takes
        ("float32", [[np.inf, 1], [np.inf, 0], [0, 0]]),
        ("float32", [[1e30, 0], [0, 0], [0, 2e30]]),
        ("int32", [[2**30, 0], [0, 0], [2**30, 1]]),
        ("int64", [[2**63 - 1, 2**63 - 2], [-(2**63)] * 2, [2**63 - 1] * 2]),
        ("uint64", [[2**64 - 1, 0], [0, 0], [2**64 - 1] * 2]),
    ],
)
def test_the_middle_pixel_goes_with_the_first_at_the_limits_of_a_type(dtype, spectra):
    pixels, markers = np.array(spectra, dtype).T[:, None], np.array([[1, 0, 2]])
    for image in (pixels, da.from_array(pixels, (-1, 1, 1))):
        assert np.asarray(bm.watershed(image, markers)).tolist() == [[[1, 1, 2]]]
        turned = np.asarray(bm.watershed(image[..., ::-1], markers))
        assert turned.tolist() == [[[1, 1 if len(pixels) == 1 else 2, 2]]]


def test_a_basin_winds_through_every_tile_and_a_write_resumes(tmp_path):
    corridor = cases.serpentine(37, 70)
    markers = np.zeros(corridor.shape, "uint32")
    markers[-1, -1], markers[1, 0] = 2**32 - 1, 5
    relief = np.where(corridor, 0, 9).astype("uint8")
    expected = by_kruskal(relief[None], markers, np.ones_like(corridor))
    assert (expected[0, corridor] == 2**32 - 1).all()
    lazy = bm.watershed(da.from_array(relief[None], 16), markers)
    with stopped_at(4, "patches/"):
        bm.write(lazy, tmp_path / "out.zarr", chunks=16)
    assert bm.write(lazy, tmp_path / "out.zarr", chunks=16).resumed_tiles
    cases.assert_same(bm.read(tmp_path / "out.zarr"), expected)
    cases.assert_same(lazy, expected)


def test_on_a_checkerboard_of_valid_pixels_only_diagonals_lead_anywhere():
    valid, random = np.indices((12, 15)).sum(axis=0) % 2 == 0, np.random.default_rng(0)
    pixels, markers = np.zeros(valid.shape, "uint8"), np.zeros(valid.shape, "uint32")
    markers[4, 4], markers[4, 5] = 3, 8
    check(random, pixels, markers, markers * valid, valid=valid)
    check(random, pixels, markers, np.uint32(3) * valid, valid=valid, connectivity=8)


def test_without_a_marker_there_is_no_region():
    random, nothing = np.random.default_rng(0), np.zeros((12, 15), "uint32")
    check(random, random.random(nothing.shape), nothing, nothing)


def test_invalid_markers_mark_nothing_and_block_nothing():
    markers = np.ma.masked_equal([[1, -1, 0, 2]], -1)
    assert bm.watershed(np.array([[0, 0, 0, 9]]), markers).tolist() == [[1, 1, 1, 2]]


def test_markers_serve_one_date_or_all():
    random = np.random.default_rng(0)
    dims, valid = ("time", "band", "y", "x"), np.ones((9, 11), bool)
    series = xr.DataArray(random.integers(0, 9, (2, 3, 9, 11), "uint8"), dims=dims)
    dated = xr.DataArray(scattered(random, (2, 1, 9, 11), 0.05), dims=dims)
    for markers, planes in ((dated, dated.values[:, 0]), (dated[0], dated.values[[0, 0], 0])):
        expected = np.stack([by_kruskal(series.values[t], planes[t], valid) for t in range(2)])
        for image in (series, series.chunk(y=5, x=6)):
            cases.assert_same(bm.watershed(image, markers), expected)


def test_the_command_writes_a_label_raster(tmp_path):
    scene = bm.demo_scene(64)[:3, :40, :48].copy()
    scene[1, 20, :30] = 0
    numbers = scattered(np.random.default_rng(0), scene.shape[1:], 0.01).astype("uint16")
    markers = scene[:1].copy(data=numbers[None])
    bm.write(scene, tmp_path / "scene.tif")
    bm.write(markers, tmp_path / "markers.tif")
    words = "watershed", tmp_path / "scene.tif", "--markers", tmp_path / "markers.tif"
    written(tmp_path, *words, "--chunks", 16, "--nodata", 0)
    valid = (scene.values != 0).all(axis=0)
    with rasterio.open(tmp_path / "out.tif") as file:
        cases.assert_same(file.read(), by_kruskal(scene.values, numbers, valid))
        assert (file.nodata, file.scales, file.descriptions) == (0, (1,), ("label",))


@pytest.mark.parametrize(
    ("markers", "options", "message"),
    [
        (np.eye(3, dtype=bool), {}, "got bool. Number them with `label`"),
        (np.eye(3), {}, "got float64"),
        (np.ones((2, 3, 3), int), {}, "one band; got 2"),
        (np.eye(4, dtype=int), {}, "another grid"),
        (-np.eye(3, dtype=int), {}, "got -1"),
        (np.eye(3, dtype=int) << 32, {}, "4,294,967,295, with 0 for none; got 4294967296"),
        (np.eye(3, dtype=int), {"connectivity": 6}, "4 or 8"),
    ],
)
def test_bad_input_is_refused(markers, options, message):
    with pytest.raises(InputError, match=message):
        bm.watershed(np.zeros((3, 3)), markers, **options)


def operator_on(bands, dtype, connectivity):
    image, markers = Input("image", bands, np.dtype(dtype)), Input("markers", 1, np.dtype(int))
    return Watershed(image, markers, connectivity, np.dtype("uint32"))


@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize(("bands", "dtype"), [(1, "uint8"), (1, "int64"), (3, "uint64")])
def test_a_draft_keeps_within_its_stated_memory(bands, dtype, connectivity):
    random, shape = np.random.default_rng(0), (129, 129)
    pixels = random.integers(0, np.iinfo(dtype).max, (bands, *shape), dtype)
    blocks = Block(pixels), Block(scattered(random, (1, *shape), 0.9))
    node, place = operator_on(bands, dtype, connectivity), Place(128, 128, (128, 128), (512, 512))
    assert peak_bytes(lambda: node.draft(blocks, place)) <= node.working_memory(shape)


def test_a_seam_has_at_most_an_edge_for_each_shared_pixel():
    random, node, scene = np.random.default_rng(0), operator_on(1, "uint8", 8), (400, 400)
    pixels, markers = random.integers(0, 9, (1, *scene), "uint8"), scattered(random, scene, 0.001)
    seams = []
    for top, left in 32 * (1 + np.array(list(np.ndindex(4, 4)))):
        window = np.s_[..., top : top + 33, left : left + 33]
        blocks = Block(pixels[window]), Block(markers[None][window])
        seams.append(node.draft(blocks, Place(top, left, (32, 32), scene)).seam)
    assert max(len(seam.keys.T) for seam in seams) == 4 * 32
    place = Place(32, 32, (128, 128), scene)
    assert len(node.reduce(seams, place).keys.T) == 4 * 128
    stated = node.joining_memory(16 * 4 * 32, 128**2)
    assert peak_bytes(lambda: node.solve(seams, None, place)) <= stated
