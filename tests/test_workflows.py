"""An analyst's jobs on real scenes, as commands and in Python, against NumPy, SciPy and GDAL."""

import shlex
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
from rasterio import features
from scipy import ndimage
from skimage import measure, morphology

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.io import metadata
from tests.api.regions import support

EIGHT = np.ones((3, 3))


@pytest.fixture(params=["commands", "python"])
def run(request, tmp_path, monkeypatch):
    """Runs the lines of a shell script, or a function that does the same."""
    monkeypatch.chdir(tmp_path)

    def either(script, function):
        if request.param == "python":
            return function()
        for line in script.strip().splitlines():
            assert main([*shlex.split(line), "--chunks", "256"]) == 0

    return either


def rasterised(table, file):
    shapes = zip(table.geometry, table.label, strict=True)
    return features.rasterize(shapes, file.shape, transform=file.transform, dtype="int32")


def test_the_depressions_of_a_dem(data, run):
    path = data / "scenes/dem_aster_patagonia.tif"

    def in_python():
        depth = bm.fill_holes(bm.read(path), depth=True)
        bm.write_regions(bm.label(bm.calc(depth, "value > 0")), "sinks.gpkg", depth)

    script = f"""
        fill-holes '{path}' -o depth.tif --depth
        calc depth.tif -o wet.tif --expression 'value > 0'
        label wet.tif -o sinks.tif
        regions sinks.tif -o sinks.gpkg --image depth.tif
    """
    run(script, in_python)
    table = geopandas.read_file("sinks.gpkg")
    with rasterio.open(path) as file:
        dem, found = file.read(1, masked=True), rasterised(table, file)
        assert table.crs == file.crs
    ground = np.pad(dem.filled(-9999), 1, constant_values=-9999)
    seed = np.where(ground == -9999, ground, ground.max())
    depth = (morphology.reconstruction(seed, ground, "erosion") - ground)[1:-1, 1:-1]
    labels, count = ndimage.label(depth > 0, EIGHT)
    assert count > 100
    np.testing.assert_array_equal(found, labels)
    np.testing.assert_array_equal(table["area"], 900 * np.bincount(labels.ravel())[1:])
    np.testing.assert_allclose(table.band1_max, ndimage.maximum(depth, labels, table.label), 1e-6)
    np.testing.assert_allclose(table.band1_sum, ndimage.sum(depth, labels, table.label), 1e-6)


def test_buildings_by_their_index(data, run):
    path, condition = data / "scenes/naip_long_beach_4band.tif", "area >= 40 and elongation < 4"

    def in_python():
        index = bm.building_index(bm.read(path, bands=[1, 2, 3]), ("2m", "30m"))
        roofs = bm.filter_regions(bm.label(bm.calc(index, "value > 12")), condition)
        bm.write_regions(roofs, "roofs.parquet")

    script = f"""
        building-index '{path}' -o index.tif --bands 1,2,3 --lengths 2m,30m
        calc index.tif -o bright.tif --expression 'value > 12'
        label bright.tif -o candidates.tif
        filter-regions candidates.tif -o roofs.tif --condition '{condition}'
        regions roofs.tif -o roofs.parquet
    """
    run(script, in_python)
    index = bm.building_index(bm.read(path, bands=[1, 2, 3]).compute(), ("2m", "30m"))
    labels, count = ndimage.label(index.to_numpy()[0] > 12, EIGHT)
    with rasterio.open(path) as file:
        kept = support.table(labels, transform=file.transform).query(condition).index
        found = rasterised(geopandas.read_parquet("roofs.parquet"), file)
    assert 10 < len(kept) < count / 2
    np.testing.assert_array_equal(found, labels * np.isin(labels, kept))


def test_a_class_map_is_smoothed_and_sieved_and_keeps_its_legend(data, run):
    path, names = shutil.copy(data / "formats/palette.tif", "."), {11: "Water", 42: "Forest"}
    listed = "".join(f"<Category>{names.get(n, '')}</Category>" for n in range(43))
    band = f'<PAMRasterBand band="1"><CategoryNames>{listed}</CategoryNames></PAMRasterBand>'
    Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")

    def in_python():
        bm.write(bm.sieve(bm.majority(bm.read(path), 3), "50km2"), "cover.tif")

    script = f"""
        majority '{path}' -o smooth.tif --footprint 3
        sieve smooth.tif -o cover.tif --area 50km2
    """
    run(script, in_python)

    def commonest(window):
        votes = np.bincount(window[window >= 0].astype(int))
        return window[4] if votes[int(window[4])] == votes.max() else votes.argmax()

    with rasterio.open(path) as source, rasterio.open("cover.tif") as written:
        assert written.colormap(1) == source.colormap(1)
        classes, found = source.read(1), written.read(1)
        least = int(np.ceil(50e6 / np.prod(source.res)))
    smooth = ndimage.generic_filter(classes.astype(int), commonest, 3, mode="constant", cval=-1)
    expected = features.sieve(smooth.astype(np.uint8), least, connectivity=8)
    assert (expected != smooth).any() and (smooth != classes).any()
    np.testing.assert_array_equal(found, expected)
    assert np.bincount(measure.label(found, background=-1).ravel())[1:].min() >= least
    assert metadata.class_names_of(bm.read("cover.tif")) == names


@pytest.mark.filterwarnings("error::UserWarning")
def test_stray_codes_raise_no_doubt_on_a_real_classification(data):
    classes = bm.read(data / "scenes/sentinel2_cloudy", bands="SCL")
    assert classes.max() == 12
    assert bm.clean_mask(classes, classes=["cloud"]).any()


def test_the_distance_to_the_nearest_cloud(data, run):
    product = data / "scenes/sentinel2_cloudy"

    def in_python():
        clouds = bm.calc(bm.read(product, bands="SCL"), "isin(value, [8, 9, 10])")
        bm.write(bm.distance(clouds, units="m"), "distance.tif")

    script = f"""
        calc '{product}' -o clouds.tif --bands SCL --expression 'isin(value, [8, 9, 10])'
        distance clouds.tif -o distance.tif --units m
    """
    run(script, in_python)
    with rasterio.open(product / "SCL.jp2") as file:
        classes = file.read(1)
    expected = ndimage.distance_transform_edt(~np.isin(classes, [8, 9, 10]), 120)
    with rasterio.open("distance.tif") as file:
        found = file.read(1, masked=True)
    np.testing.assert_array_equal(found.mask, classes == 0)
    np.testing.assert_array_equal(found.compressed(), expected[classes > 0].astype(np.float32))
