"""Labels, masks and distances keep their meaning in a file."""

import statistics

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

import bandmorph as bm
from tests.io.output.writing import noise, raster

SHAPE = (1, 20, 300)  # wide enough for an overview
KEPT = noise(SHAPE[1:], bool, seed=1)


def labels(dtype):
    return raster(SHAPE, attrs={"nodata": 0}).copy(data=noise(SHAPE, dtype) * KEPT)


def distances():
    finite_or_not = np.where(noise(SHAPE, bool), noise(SHAPE, "float32"), np.inf)
    return raster(SHAPE, attrs={"nodata": np.nan}).copy(data=np.where(KEPT, finite_or_not, np.nan))


IMAGES = {
    "labels": labels("uint32"),
    "wide labels": labels("uint64"),
    "mask": raster(SHAPE, bool, valid=(("y", "x"), KEPT)),
    "distances": distances(),
}
pytestmark = [
    pytest.mark.parametrize("image", IMAGES.values(), ids=IMAGES),
    pytest.mark.filterwarnings("ignore:.*masked pixels"),
]


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_it_reads_back_the_same(tmp_path, image, name):
    again = bm.read(bm.write(image, tmp_path / name).path)
    assert_array_equal(again.values, image.values, strict=True)
    assert_array_equal(again.attrs.get("nodata"), image.attrs.get("nodata"))
    assert_array_equal(again.coords.get("valid"), image.coords.get("valid"))


def test_gdal_finds_its_gaps_its_statistics_and_no_blended_value(tmp_path, image):
    path = bm.write(image, tmp_path / "a.tif", chunks=128).path
    with rasterio.open(path) as file, rasterio.open(path, overview_level=0) as overview:
        assert_array_equal(file.read_masks(1) > 0, KEPT)
        assert_array_equal(overview.read_masks(1) > 0, KEPT[::2, ::2])
        assert_array_equal(overview.read(), image.values[:, ::2, ::2])
        tags = file.tags(1)
    values = image.values[0][KEPT & np.isfinite(image.values[0])].tolist()
    oracles = {"MINIMUM": min, "MAXIMUM": max, "MEAN": statistics.mean, "STDDEV": statistics.pstdev}
    for name, oracle in oracles.items():
        assert float(tags[f"STATISTICS_{name}"]) == pytest.approx(float(oracle(values)), rel=1e-14)
