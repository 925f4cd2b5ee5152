import json

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio import features
from skimage import measure

import bandmorph as bm
from bandmorph.operators.blocks import Block
from bandmorph.operators.connected.sieving import Sieve
from bandmorph.operators.expression import Input
from tests import cases
from tests.api import patch_oracle
from tests.memory import peak_bytes
from tests.pipeline.staged.support import stopped_at

# A large patch with a speck, and two small patches that touch only each other. 9 is missing.
ISLAND = np.array([[1, 1, 1, 9, 9], [1, 2, 1, 9, 3], [1, 1, 1, 9, 4]], "uint8")
KEPT = np.array([[1, 1, 1, 9, 9], [1, 1, 1, 9, 3], [1, 1, 1, 9, 3]], "uint8")


def random_classes(random, shape):
    noise = random.integers(0, random.integers(2, 7), shape, "uint8")
    blocks = noise.repeat(3, 0).repeat(4, 1)[: shape[0], : shape[1]]
    return np.where(random.random(shape) < random.choice([0.3, 1]), noise, blocks)


def patches_and_areas(classes, valid, connectivity):
    numbers = measure.label((classes.astype(int) + 1) * valid, connectivity=connectivity // 4)
    return numbers, np.bincount(numbers.ravel())


def assert_none_is_left(result, valid, area, connectivity):
    numbers, areas = patches_and_areas(result, valid, connectivity)
    assert (areas[np.array(patch_oracle.touching(numbers, connectivity), int)] >= area).all()


@pytest.mark.parametrize("seed", range(8))
def test_it_follows_its_definition(seed):
    random = np.random.default_rng(seed)
    classes = random_classes(random, (9, 70) if seed < 2 else random.integers(1, 20, 2))
    valid = random.random(classes.shape) >= random.choice([0, 0.2, 0.5])
    area, connectivity = (2, 5, 20, 10**9)[seed % 4], (4, 8)[(seed + seed // 4) % 2]
    expected, islands = patch_oracle.sieve(classes[None], valid, area, connectivity)
    options = {"connectivity": connectivity, "valid": valid}
    for image in (classes, cases.chunked(random, classes, 8)):
        cases.assert_same(bm.sieve(image, area, **options), expected[0])
    dropped = bm.sieve(image, area, islands="drop", **options).compute()
    cases.assert_same(np.ma.getmaskarray(dropped), islands | ~valid)
    assert_none_is_left(expected[0], valid, area, connectivity)
    numbers, areas = patches_and_areas(classes, valid, connectivity)
    assert (expected[0] == classes)[areas[numbers] >= area].all()


def test_spectra():
    random = np.random.default_rng(1)
    pixels = cases.image(random, 3, "float32", (12, 20))
    expected, _ = patch_oracle.sieve(pixels, (pixels == pixels).all(axis=0), 6, 8)
    for image in (pixels, cases.chunked(random, pixels)):
        cases.assert_same(bm.sieve(image, 6), expected)


def test_of_equal_neighbours_the_one_that_starts_first_wins():
    classes = np.array([[1, 1, 9, 2, 2], [1, 9, 9, 2, 9], [1, 1, 7, 2, 2]], "uint8")
    for image in (classes, da.from_array(classes, 1)):
        assert np.asarray(bm.sieve(image, 2, nodata=9))[2, 2] == 1


def test_a_patch_that_winds_through_every_tile_is_measured_whole():
    corridor = cases.serpentine(13, 20)
    lazy, area = da.from_array(corridor, (3, 7)), int(corridor.sum())
    for least, is_left in ((area, True), (area + 1, False)):
        result = bm.sieve(lazy, least, valid=corridor, islands="drop")
        cases.assert_same(result, corridor & is_left)


@pytest.mark.parametrize("area", [2, 10**9])
def test_seams_follow_the_border_on_a_checkerboard(area, monkeypatch):
    sizes, reduce = [], Sieve.reduce

    def measured(node, seams, place):
        sizes.extend(sum(part.nbytes for part in seam) for seam in seams)
        return reduce(node, seams, place)

    monkeypatch.setattr(Sieve, "reduce", measured)
    board = np.indices((200, 1000)).sum(axis=0) % 2 == 0
    assert bm.sieve(da.from_array(board, (100, 200)), area, connectivity=4).all().compute()
    assert 0 < max(sizes) < 150 * 2 * (100 + 200)


@pytest.mark.parametrize("connectivity", [4, 8])
def test_noise_takes_no_more_memory_than_is_planned(connectivity):
    noise = np.random.default_rng(0).integers(0, 256, (1, 200, 200), "uint8")
    node = Sieve(Input("noise", 1, noise.dtype), connectivity, 10**9, ())
    assert peak_bytes(lambda: node.whole([Block(noise)])) < node.working_memory((200, 200))


@pytest.mark.parametrize("lazy", [False, True])
def test_islands(lazy):
    def sieved(image, **options):
        image = da.from_array(image, 2) if lazy else image
        return da.compute(bm.sieve(image, 3, **options))[0]

    valid, left = ISLAND != 9, KEPT == 1
    cases.assert_same(sieved(ISLAND, nodata=9), KEPT)
    cases.assert_same(sieved(ISLAND, nodata=9, islands="drop"), np.where(left, KEPT, 9))
    cases.assert_same(sieved(valid, valid=valid, islands="drop"), left)
    cases.assert_same(sieved(np.ma.masked_equal(ISLAND, 9), islands="drop").mask, ~left)
    floats = np.where(valid, [ISLAND] * 3, np.float32("nan"))
    cases.assert_same(np.isnan(sieved(floats, islands="drop")[0]), ~left)


@pytest.mark.filterwarnings("ignore:6 masked pixels")
@pytest.mark.parametrize("nodata", [None, 9])
def test_dropped_islands_reach_the_next_step_and_the_file(nodata, tmp_path):
    image = xr.DataArray(ISLAND, dims=("y", "x"), attrs={"nodata": nodata} if nodata else {})
    image = image if nodata else image.assign_coords(valid=image != 9)
    dropped = bm.sieve(image.chunk(2), 3, islands="drop")
    cases.assert_same(bm.label(dropped), (KEPT == 1).astype("uint32"))
    bm.write(dropped, tmp_path / "out.tif")
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        file = rasterio.open(tmp_path / "out.tif")
    with file:
        assert file.nodata == nodata
        cases.assert_same(file.read_masks(1) > 0, KEPT == 1)


def test_slices_are_sieved_apart():
    dates = np.stack([ISLAND, ISLAND[::-1, ::-1]])
    series = xr.DataArray(dates, dims=("time", "y", "x")).chunk(y=2, x=2)
    cases.assert_same(bm.sieve(series, 3), np.stack([bm.sieve(date, 3) for date in dates]))


def test_it_reads_a_halo_and_is_read_with_one():
    classes = random_classes(np.random.default_rng(3), (20, 20))

    def chain(image):
        return bm.erosion(bm.sieve(bm.dilation(image, 2), 30), 2)

    cases.assert_same(chain(da.from_array(classes, 7)), chain(classes))


def test_bad_arguments():
    with pytest.raises(bm.InputError, match="'keep' or 'drop'"):
        bm.sieve(ISLAND, 3, islands="remove")
    with pytest.raises(bm.InputError, match="no pixel size"):
        bm.sieve(ISLAND, "5ha")


@pytest.mark.parametrize("connectivity", [4, 8])
def test_it_makes_each_change_that_gdal_makes(connectivity):
    """Chains and ties among small patches too. No two large patches here have the same area."""
    random = np.random.default_rng(connectivity)
    classes = random.integers(0, 6, (40, 40), "uint8")
    classes[:3], classes[-2:] = 7, 8
    valid = np.ones(classes.shape, bool)
    valid[3:-2] = random.random((35, 40)) > 0.1
    theirs = features.sieve(classes, 60, connectivity=connectivity, mask=valid)
    ours, changed = bm.sieve(classes, 60, connectivity=connectivity, valid=valid), theirs != classes
    assert changed.sum() > 100
    cases.assert_same(ours[changed], theirs[changed])
    assert_none_is_left(ours, valid, 60, connectivity)


def test_real_clouds_are_sieved_as_by_gdal(data):
    with rasterio.open(data / "scenes/sentinel2_cloudy/SCL.jp2") as file:
        classes = file.read(1)
    clouds, valid = np.isin(classes, (8, 9)), classes != 0
    theirs = features.sieve(clouds.view("uint8"), 50, connectivity=8, mask=valid)
    cases.assert_same(bm.sieve(da.from_array(clouds, 400), 50, valid=valid), theirs == 1)


def test_a_class_map_keeps_its_legend_through_a_resumed_write(data, tmp_path):
    source, target = data / "formats/palette.tif", tmp_path / "out.tif"
    classes = bm.read(source).assign_attrs(class_names={11: "Water", 42: "Forest"})
    with stopped_at(9, "patches/"):  # in the second pass, of 6 tiles each
        bm.write(bm.sieve(classes, "50km2"), target, chunks=32)
    assert bm.write(bm.sieve(classes, "50km2"), target, chunks=32).resumed_tiles == 12
    with rasterio.open(source) as before, rasterio.open(target) as after:
        assert after.colormap(1) == before.colormap(1)
        cases.assert_same(after.read(), bm.sieve(classes.compute(), 6).values)
    assert json.loads(bm.read(target).attrs["class_names"]) == {"11": "Water", "42": "Forest"}
