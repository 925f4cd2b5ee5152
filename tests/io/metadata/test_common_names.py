import numpy as np
import pytest

import bandmorph as bm
from bandmorph.io import metadata
from bandmorph.io.metadata.common_names import implied_by
from tests.io.inputs import write_raster

HLS_L30 = "B01 B02 B03 B04 B05 B06 B07 B09 B10 B11"
MODIS = "b01 b02 b03 b04 b05 b06 b07"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("B02 B03 B04", "blue green red"),
        ("B04 B08", "red nir"),
        ("B03 B11", "green swir16"),
        ("b04 b08", "red nir"),
        ("B04_10m B05_20m B8A_20m", "red rededge1 nir08"),
        ("B4 B8 B11 B12", "red nir swir16 swir22"),
        ("B04 B08 dataMask", "red nir -"),
        ("B04 B05 SCL", "red rededge1 -"),
        ("red_10m NIR_10m", "red nir"),
    ],
)
def test_names_that_tell_their_bands(names, expected):
    assert [name or "-" for name in implied_by(names.split())] == expected.split()


@pytest.mark.parametrize(
    "names",
    [
        *(HLS_L30, "B02 B03 B04 B05 B06 B07", "B04 B05", "B04 B10", "B03 B11 Fmask"),
        *(MODIS, MODIS.upper(), "B01 B04 B03", "b02 b03 b04", "b04", "B01 B02 B3N B04"),
        *(" ".join(f"B{n:02}" for n in range(1, last + 1)) for last in (4, 8, 11, 12, 16)),
    ],
)
def test_names_that_could_be_another_sensors_tell_nothing(names):
    assert not any(implied_by(names.split()))


@pytest.mark.parametrize("names", [HLS_L30, MODIS])
def test_band_files_of_another_sensor_have_no_common_names(tmp_path, names):
    def band_file(name):
        def edit(file):
            file.descriptions = [name]

        return write_raster(tmp_path / f"a_{name}.tif", np.ones((1, 4, 4), "int16"), edit=edit)

    paths = [band_file(name) for name in names.split()]
    for source in (paths, tmp_path):
        with pytest.raises(bm.InputError, match=r"(?i)no band 'swir16'.*B01, B02"):
            bm.read(source, bands="swir16")
        # Landsat 8's visible bands are Sentinel-2's.
        right = {"", "blue", "green", "red"} if names == HLS_L30 else {""}
        assert set(metadata.common_names_of(bm.read(source))) <= right
