"""Classes or bits that are asked of the wrong raster get a warning."""

import warnings

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.cli import main
from tests.io.inputs import pixels, write_raster

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AREA = np.zeros((1, 1100, 1100), "uint8")
AREA[:, 1050:, 1050:] = 1
CLEAR_CORNER = AREA * 4  # a classification that is mostly nodata


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (AREA, {"classes": "cloud"}, "plain mask"),
        (AREA * 255, {"classes": [8, 9]}, "plain mask"),
        (AREA, {"bits": [3]}, "plain mask"),
        (AREA + np.uint16(900), {"classes": "cloud"}, "no Sentinel-2 scene classification"),
        (CLEAR_CORNER, {"bits": "cloud"}, "no Landsat quality band"),
        (CLEAR_CORNER, {"classes": "cloud"}, None),
        (AREA, {"classes": [1]}, None),
        (AREA, {}, None),
    ],
)
def test_by_every_way_in(tmp_path, values, options, message):
    path = write_raster(tmp_path / "a.tif", values)
    for use, image in (
        (bm.read_mask, path),
        (bm.clean_mask, bm.read(path)),
        (bm.clean_mask, values),
    ):
        if message is None:
            use(image, **options)
        else:
            with pytest.warns(UserWarning, match=message):
                use(image, **options)


def test_the_command_says_so(tmp_path, capsys):
    scene = write_raster(tmp_path / "scene.tif", pixels((1, 8, 8)))
    area = write_raster(tmp_path / "area.tif", np.eye(8, dtype="uint8")[None])
    words = ["dilation", scene, "-o", tmp_path / "a.tif", "--mask", area, "--mask-classes", "cloud"]
    with warnings.catch_warnings(action="default"):
        assert main(list(map(str, words))) == 0
    assert "area.tif seems to be a plain mask" in capsys.readouterr().err
