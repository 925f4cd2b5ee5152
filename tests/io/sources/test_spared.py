import numpy as np
import pytest
from rasterio.transform import Affine

import bandmorph as bm
from bandmorph.io.sources.spared import reading_only
from bandmorph.pipeline.graphs import input_paths
from tests.io.inputs import TRANSFORM, pixels, write_raster


@pytest.fixture
def scene(tmp_path):
    """Cropped, from a file for each band, of which one is coarser."""
    write_raster(tmp_path / "B02.tif", pixels((1, 8, 8)))
    write_raster(tmp_path / "B03.tif", pixels((1, 8, 8), seed=1))
    write_raster(tmp_path / "B11.tif", pixels((1, 4, 4)), transform=TRANSFORM @ Affine.scale(2))
    return bm.read(tmp_path, bounds=(500010, 3999930, 500060, 3999990))


@pytest.mark.parametrize("bands", [[], [0], [1, 2], [0, 1, 2]])
def test_only_the_wanted_bands_are_read_and_all_files_stay_inputs(scene, bands):
    spared = reading_only(scene, bands)
    np.testing.assert_array_equal(spared, scene * np.isin(range(3), bands)[:, None, None])
    assert spared.copy(data=scene.data).identical(scene)
    assert input_paths(spared.data) == input_paths(scene.data)


def test_calc_opens_no_pixels_of_the_files_that_it_does_not_name(scene, tmp_path):
    expected = scene.values[1] > 100
    for name in ("B02.tif", "B11.tif"):
        (tmp_path / name).unlink()
    np.testing.assert_array_equal(bm.calc(scene, "B03 > 100")[0], expected)
    with pytest.raises(bm.RunError, match=r"B11\.tif"):
        bm.calc(scene, "B11 > 100").compute()


def test_other_images_stay_as_they_are(scene, tmp_path):
    one_file = bm.read(write_raster(tmp_path / "all.tif", pixels((3, 8, 8))))
    for image in (one_file, scene + 1, scene.values):
        assert reading_only(image, [1]) is image
