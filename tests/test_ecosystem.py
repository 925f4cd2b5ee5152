"""Results work straight away with xarray and the libraries that extend it."""

import numpy as np
import odc.geo.xr  # noqa: F401
import pytest
import rasterio
import rioxarray
import xarray as xr
from matplotlib.figure import Figure

import bandmorph as bm

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

TRANSFORM = rasterio.Affine(10, 0, 500000, 0, -10, 5200000)
OPENERS = {"bandmorph": lambda path: bm.read(path), "rioxarray": rioxarray.open_rasterio}
FILTERS = {
    "filter": (bm.asf, 0),
    "difference": (bm.gradient, np.iinfo("int32").min),
    "masked": (lambda scene: bm.median(scene.assign_coords(valid=scene[0].variable > 300)), 0),
}


@pytest.fixture(scope="module", params=[(o, f) for o in OPENERS for f in FILTERS], ids="-".join)
def case(request, tmp_path_factory):
    """A result, and its nodata."""
    path = tmp_path_factory.mktemp("ecosystem") / "scene.tif"
    bm.write(bm.demo_scene(48).assign_attrs(nodata=0), path)
    apply, nodata = FILTERS[request.param[1]]
    return apply(OPENERS[request.param[0]](path)), nodata


def test_rio(case, tmp_path):
    result, nodata = case
    assert (result.rio.crs, result.rio.transform()) == ("EPSG:32633", TRANSFORM)
    assert result.rio.nodata == nodata
    assert result.rio.reproject("EPSG:4326").rio.count == 4
    result.rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.nodata) == (TRANSFORM, nodata)
        assert np.array_equal(file.read(), result)


def test_odc(case):
    result, nodata = case
    assert (result.odc.crs.epsg, result.odc.geobox.transform) == (32633, TRANSFORM)
    assert result.odc.nodata == nodata
    assert result.odc.reproject("EPSG:4326").odc.crs.epsg == 4326


def test_plot(case):
    result, _ = case
    colour, grey = Figure().subplots(2)
    result[:3].plot.imshow(ax=colour, robust=True)
    result[0].plot(ax=grey)
    assert colour.get_xlim() == grey.get_xlim() == (500000, 500480)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*has the fill value 0")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_to_zarr(case, zarr_format, tmp_path):
    result, nodata = case
    result.to_zarr(tmp_path / "out.zarr", zarr_format=zarr_format)
    stored = xr.open_dataarray(tmp_path / "out.zarr", mask_and_scale=False, decode_coords="all")
    for back in (stored, bm.read(tmp_path / "out.zarr")):
        assert back.dtype == result.dtype and np.array_equal(back, result)
        assert (back.rio.crs, back.rio.transform()) == ("EPSG:32633", TRANSFORM)
    assert stored.rio.nodata == nodata
