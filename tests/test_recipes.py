"""Each recipe as the manual gives it, in commands and in Python, on its samples and on real scenes.

Other people's readers open the deliverables, and NumPy, SciPy and GDAL say what they should hold.
"""

import runpy
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import features
from rio_cogeo import cog_validate
from scipy import ndimage
from skimage import measure, morphology

import bandmorph as bm
from tests.api.regions import support
from tests.test_docs import PYTHON, ROOT, SHELL, run_page

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

EIGHT = np.ones((3, 3))
PRODUCT = Path("scenes/S2_20230818")


def rewrite(source, target, change, **profile):
    with rasterio.open(source) as file:
        pixels, names = change(file.read()), file.descriptions
        profile = file.meta | {"driver": "GTiff"} | profile
    with rasterio.open(target, "w", **profile) as file:
        file.write(pixels)
        file.descriptions = names


def damage(pixels):
    random = np.random.default_rng(0)
    hot = random.random(pixels.shape[1:]) < 0.02
    pixels[:, hot] = random.integers(1, 4000, (len(pixels), hot.sum()))
    pixels[:, 40::50, 100:700] = pixels[:, :, -60:] = 0
    return pixels


def points_by_rule(path):
    with rasterio.open(path) as file:
        blue, green, red, nir = file.read([1, 2, 3, 7]).astype(float)
        rules = [nir < green, nir > 5 * red, blue > 0.8 * red]
        cover = np.select(rules, ["water", "crop", "built"], "bare")
        rows, columns = np.random.default_rng(0).integers(900, size=(2, 400))
        points = geopandas.points_from_xy(*file.xy(rows, columns), crs=file.crs)
    return geopandas.GeoDataFrame({"cover": cover[rows, columns]}, geometry=points).to_crs(4326)


def gather_real_inputs(data, folder):
    """There is one cloudy date, so the others are that one, shifted."""
    scenes, wales = data / "scenes", data / "scenes/sentinel2_wales_10band.tif"
    shutil.copytree(scenes / "sentinel2_cloudy", folder / PRODUCT, copy_function=shutil.copyfile)
    (folder / PRODUCT).chmod(0o755)
    for days in (1, 2):
        (product := folder / f"scenes/S2_2023070{days}").mkdir()
        for band in (folder / PRODUCT).glob("*.jp2"):
            rewrite(band, product / f"{band.stem}.tif", lambda a, n=days: np.roll(a, 30 * n, 1))
    shutil.copyfile(data / "basin.geojson", folder / "basin.geojson")
    shutil.copyfile(scenes / "dem_aster_patagonia.tif", folder / "dem.tif")
    shutil.copyfile(scenes / "naip_long_beach_4band.tif", folder / "town.tif")
    shutil.copyfile(wales, folder / "scene.tif")
    rewrite(wales, folder / "damaged.tif", damage, nodata=0)
    points_by_rule(wales).to_file(folder / "training.gpkg")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    runpy.run_path(ROOT / "docs/tools/samples.py")["write_samples"](folder)
    return folder


@pytest.fixture(scope="module")
def real(data, tmp_path_factory):
    gather_real_inputs(data, folder := tmp_path_factory.mktemp("real"))
    return folder


@pytest.fixture(params=["samples", "real"])
def inputs(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=[SHELL, PYTHON], ids=["commands", "python"])
def follow(request, inputs, tmp_path, monkeypatch):
    """Runs one half of a recipe, and says whether that was the Python."""
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))

    def run(name):
        page = ROOT / f"docs/recipes/{name}.md"
        run_page(page.read_text(encoding="utf-8"), str(page), request.param)
        return request.param == PYTHON

    return run


def read(path):
    with rasterio.open(path) as file:
        return file.read(masked=True)


def rasterised(path, like):
    table = geopandas.read_file(path)
    with rasterio.open(like) as file:
        assert table.crs == file.crs and table.is_valid.all()
        shapes = zip(table.geometry, table.label, strict=True)
        return table, features.rasterize(
            shapes, file.shape, transform=file.transform, dtype="int32"
        )


def band_file(product, name):
    return next(path for path in product.glob(f"{name}.*") if path.suffix != ".xml")


def clear_pixels(product, aoi=None):
    """Red, green, blue and near infrared, masked as the recipes say."""
    bands = np.ma.vstack([read(band_file(product, b)) for b in ("B04", "B03", "B02", "B08")])
    with rasterio.open(band_file(product, "SCL")) as file:
        clouds = np.isin(file.read(1), [3, 8, 9, 10])
        hidden = (ndimage.distance_transform_edt(~clouds, file.res) <= 100) | bands.mask.any(0)
        if aoi:
            outline = geopandas.read_file(aoi).to_crs(file.crs).geometry
            hidden |= features.geometry_mask(outline, file.shape, file.transform)
    return np.ma.array(bands.data, mask=np.broadcast_to(hidden, bands.shape))


def test_each_recipe_is_tested_and_has_its_picture():
    for page in (ROOT / "docs/recipes").glob("*.md"):
        assert f"test_{page.stem.replace('-', '_')}" in globals()
        assert f"(../images/recipe-{page.stem}.png)" in page.read_text(encoding="utf-8")


def test_cloud_mask(follow):
    follow("cloud-mask")
    expected = clear_pixels(PRODUCT, "basin.geojson").filled(0)
    assert cog_validate("clear.tif", quiet=True)[0]
    with rasterio.open("clear.tif") as file, rasterio.open(band_file(PRODUCT, "B04")) as source:
        window = source.window(*file.bounds).round_offsets().round_lengths()
        assert_array_equal(file.read(), expected[:, *window.toslices()])
        assert np.count_nonzero(file.read()) == np.count_nonzero(expected) > 0
        assert file.nodata == 0 and file.crs == source.crs
        assert [colour.name for colour in file.colorinterp[:3]] == ["red", "green", "blue"]


def test_water(follow):
    path = "water.gpkg" if follow("water") else "water/S2_20230818.gpkg"
    table, found = rasterised(path, band_file(PRODUCT, "B04"))
    _, green, _, nir = clear_pixels(PRODUCT, "basin.geojson")
    with rasterio.open(band_file(PRODUCT, "B04")) as file:
        pixel_area = np.prod(file.res)
    least, valid = int(np.ceil(20_000 / pixel_area)), ~green.mask
    wet = features.sieve((green > nir).filled(0).astype("uint8"), least, mask=valid, connectivity=8)
    patches, _ = ndimage.label((wet > 0) & valid, EIGHT)
    expected = (patches > 0) & (np.bincount(patches.ravel())[patches] >= least)
    assert expected.sum() > 100
    # GDAL leaves a group of small patches as it is, and the sieve here merges it.
    assert ((found > 0) != expected).sum() <= 0.01 * expected.sum()
    assert_allclose(table["area"], table.geometry.area)
    assert table["area"].min() >= 20_000


def test_repair(follow):
    follow("repair")
    before, after = read("damaged.tif"), read("repaired.tif")
    gaps, _ = ndimage.label(before.mask[0], EIGHT)
    collar = gaps == np.bincount(gaps[gaps > 0]).argmax()
    assert gaps.max() > 5
    assert_array_equal(after.mask[0], collar)
    observed = {pixel.tobytes() for pixel in before.data[:, gaps == 0].T}
    changed = (before.data != after.data).any(0)
    assert all(pixel.tobytes() in observed for pixel in after.data[:, changed].T)
    assert 0.015 < changed[gaps == 0].mean() < 0.025  # one pixel in fifty is hot


def test_land_cover(follow):
    in_python = follow("land-cover")
    segments = read("segments.tif").data[0]
    assert 50 < segments.size / segments.max() < 200  # about a hectare
    if not in_python:
        table, found = rasterised("objects.gpkg", "scene.tif")
        assert_array_equal(found, segments)
        means = ndimage.mean(read("no_spikes.tif").data[0], segments, table.label)
        return assert_allclose(table.filter(like="_mean").iloc[:, 0], means)
    names = ["bare", "built", "crop", "water"]
    with rasterio.open("cover.tif") as file:
        points = geopandas.read_file("training.gpkg").to_crs(file.crs)
        found = [names[n - 1] for (n,) in file.sample(points.get_coordinates().to_numpy())]
        assert file.colormap(1)[4] == (0x30, 0x70, 0xC0, 255) and file.crs == points.crs
        assert np.bincount(measure.label(file.read(1)).ravel())[1:].min() >= 25
    assert (points["cover"] == found).mean() > 0.8
    assert "<Category>water</Category>" in Path("cover.tif.aux.xml").read_text()


def test_buildings(follow):
    follow("buildings")
    pieces = bm.segment(bm.read("town.tif").compute(), scale=350, min_size="20m2")
    labels = bm.majority(pieces, "disk:2m").values[0]
    with rasterio.open("town.tif") as file:
        shapes, (red, nir) = (
            support.table(labels, transform=file.transform),
            file.read([1, 4]) * 1.0,
        )
    shapes["ndvi"] = ndimage.mean((nir - red) / (nir + red), labels, shapes.index)
    houses = "40 <= area <= 1000 and elongation < 3.5 and perimeter**2 < 45 * area"
    kept = shapes.query(f"{houses} and ndvi < 0.1").index
    assert 10 < len(kept) < len(shapes) - 10
    _, found = rasterised("buildings.gpkg", "town.tif")
    assert_array_equal(found, labels * np.isin(labels, kept))


def test_dem(follow):
    follow("dem")
    dem, filled, depth = (read(f"{name}.tif")[0] for name in ("dem", "filled", "depth"))
    assert dem.mask.sum() > 100 and not filled.mask.any()
    ground = np.where(dem.mask, filled.data - depth.data, dem.data)
    seed = ground.copy()
    seed[1:-1, 1:-1] = ground.max()
    assert_allclose(filled, morphology.reconstruction(seed, ground, "erosion"), atol=1e-3)
    assert_allclose(depth, filled - ground, atol=1e-3)
    labels, count = ndimage.label(depth > 1, EIGHT)
    table, found = rasterised("sinks.gpkg", "dem.tif")
    assert count > 10
    assert_array_equal(found, labels)
    assert_allclose(table.band1_max, ndimage.maximum(depth, labels, table.label), 1e-6)
    volumes = 900 * ndimage.sum(depth.data, labels, table.label)
    assert_allclose(table.band1_mean * table["area"], volumes, 1e-6)


def test_composite(follow):
    follow("composite")
    dates = np.ma.stack([clear_pixels(product) for product in Path("scenes").iterdir()])
    brightness = np.ma.sort((dates.astype(np.int64) ** 2).sum(1), axis=0)
    counts, found = brightness.count(0), read("composite.tif")
    middle = np.take_along_axis(brightness.data, np.maximum(counts - 1, 0)[None] // 2, 0)[0]
    assert_array_equal(found.mask[0], counts == 0)
    assert_array_equal((found.data.astype(np.int64) ** 2).sum(0)[counts > 0], middle[counts > 0])
    assert (dates == found).all(1).any(0)[counts > 0].all()
