import gzip
import os
import shutil
import sys
import tarfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import bandmorph as bm
from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.detection import as_raster, identify
from bandmorph.io.formats.gdal_source import GdalSource
from bandmorph.io.reading import read
from tests.io.inputs import TRANSFORM, UTM, labelled, pixels, to_zarr, write_raster

VALUES = pixels((1, 40, 50), "uint8")
KINDS = ["zip", "tar", "gztar"]
RASTERS = {
    "a.tif": {"profile": "baseline", "tfw": True},
    "a.asc": {"driver": "AAIGrid"},
    "a.txt": {"driver": "AAIGrid"},
    "a.dat": {"driver": "ENVI"},
    "a": {"driver": "ENVI"},
    "a.bil": {"driver": "EHdr"},
    "a.png": {"driver": "PNG"},
    "a.sdat": {"driver": "SAGA"},
    "a.gpkg": {"driver": "GPKG"},
}


def packed(folder, kind):
    return shutil.make_archive(folder.parent / "packed", kind, folder.parent, folder.name)


def gzipped(path):
    target = path.with_name(f"{path.name}.gz")
    target.write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    return target


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", RASTERS)
def test_the_one_raster_is_found_among_other_files(tmp_path, name, kind):
    folder = tmp_path / "in"
    write_raster(folder / "deep er" / name, VALUES, **RASTERS[name])
    write_raster(folder / "quicklook.jpg", VALUES, driver="JPEG", crs=None, transform=None)
    for junk in ("README", "notes.txt", "deep er/a.stx", f"__MACOSX/._{name}", ".DS_Store"):
        (folder / junk).parent.mkdir(exist_ok=True)
        (folder / junk).write_text("no pixels here")
    array = read(packed(folder, kind))
    np.testing.assert_array_equal(array[:1], VALUES)
    assert (metadata.crs_of(array), metadata.transform_of(array)) == (UTM, TRANSFORM)


def test_a_mask_is_no_further_raster(tmp_path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        path = write_raster(
            tmp_path / "in/a.tif", VALUES, edit=lambda f: f.write_mask(VALUES[0] > 9)
        )
    assert (tmp_path / "in/a.tif.msk").exists()
    np.testing.assert_array_equal(read(packed(path.parent, "tar"))["valid"], VALUES[0] > 9)


def test_a_vrt_stands_for_its_members(tmp_path):
    bands = ""
    for number in (1, 2):
        write_raster(tmp_path / f"in/{number}.tif", VALUES + number)
        name = f'<SourceFilename relativeToVRT="1">{number}.tif</SourceFilename>'
        bands += f"<VRTRasterBand><SimpleSource>{name}</SimpleSource></VRTRasterBand>"
    size = 'rasterXSize="50" rasterYSize="40"'
    (tmp_path / "in/a.vrt").write_text(f"<VRTDataset {size}>{bands}</VRTDataset>")
    expected = np.concatenate([VALUES + 1, VALUES + 2])
    np.testing.assert_array_equal(read(packed(tmp_path / "in", "zip")), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_several_rasters_are_named_with_a_way_to_choose(tmp_path, kind):
    for name, values in (("a.asc", VALUES), ("b.asc", VALUES + 1)):
        write_raster(tmp_path / "in" / name, values, driver="AAIGrid")
    with pytest.raises(InputError, match=r"in/a\.asc, in/b\.asc") as caught:
        read(packed(tmp_path / "in", kind))
    advised = str(caught.value).rpartition(" as ")[2].replace("NAME.", "in/b.asc")
    np.testing.assert_array_equal(read(advised), VALUES + 1)
    write_raster(tmp_path / "in/c.tif", VALUES + 2)
    moved = shutil.copytree(tmp_path / "in", tmp_path / "more/in")
    with pytest.warns(UserWarning, match=r"c\.tif is read"):
        np.testing.assert_array_equal(read(packed(moved, kind)), VALUES + 2)


@pytest.mark.parametrize("kind", ["gzip", "gztar"])
def test_gzip_leaves_no_file_behind_and_is_read_afresh(tmp_path, kind):
    for side in (900, 1000):
        values = pixels((1, side, side), seed=side)
        path = write_raster(tmp_path / "in/a.tif", values)
        source = gzipped(path) if kind == "gzip" else packed(path.parent, kind)
        before = set(tmp_path.rglob("*"))
        np.testing.assert_array_equal(read(source), values)
        assert set(tmp_path.rglob("*")) == before


def test_sidecars_beside_a_gzip_file_are_not_lost_in_silence(tmp_path):
    source = gzipped(write_raster(tmp_path / "a.asc", VALUES, driver="AAIGrid"))
    with pytest.warns(UserWarning, match=r"without .*a\.prj"):
        np.testing.assert_array_equal(read(source), VALUES)
    with pytest.raises(InputError, match="header beside it"):
        read(gzipped(write_raster(tmp_path / "b.bil", VALUES, driver="EHdr")))


@pytest.mark.parametrize("kind", [*KINDS, "gzip", "between members"])
def test_a_truncated_archive_is_refused(tmp_path, kind):
    path = write_raster(tmp_path / "in/a.asc", VALUES, driver="AAIGrid")
    if kind == "between members":
        source = packed(path.parent, "tar")
        with tarfile.open(source) as archive:
            length = archive.getmember("in/a.prj").offset
    else:
        source = gzipped(path) if kind == "gzip" else packed(path.parent, kind)
        length = Path(source).stat().st_size // 2
    os.truncate(source, length)
    with pytest.raises(InputError, match="is truncated"):
        read(source)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "driver"), [("a.bil", "EHdr"), ("a.tif", "GTiff")])
def test_a_truncated_raster_in_a_whole_archive_is_refused(tmp_path, name, driver, kind):
    path = write_raster(tmp_path / "in" / name, VALUES, driver=driver)
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(InputError, match=f"{name} is truncated"):
        read(packed(path.parent, kind))


@pytest.mark.parametrize("kind", [*KINDS, "gzip"])
@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_packed_netcdf_is_refused_for_what_it_is(tmp_path, kind, version):
    path = tmp_path / "in/a.nc"
    path.parent.mkdir()
    labelled(VALUES.astype("int16")).to_netcdf(path, format=version)
    with pytest.raises(InputError, match=r"NetCDF file.*a\.nc.*Unpack"):
        read(gzipped(path) if kind == "gzip" else packed(path.parent, kind))


def test_other_things_in_archives_are_refused_for_what_they_are(tmp_path):
    store = to_zarr(labelled(VALUES).to_dataset(name="a"), tmp_path / "a.zarr")
    with pytest.raises(InputError, match=r"Zarr store.*Unpack"):
        read(packed(store, "tar"))
    with pytest.raises(InputError, match="Only zip, tar and gzip"):
        read(packed(store, "bztar"))
    inner = gzipped(write_raster(tmp_path / "in/a.tif", VALUES))
    with pytest.raises(InputError, match="more archives"):
        read(packed(inner.parent, "zip"))
    inner.rename(inner.with_name("a.md"))
    with pytest.raises(InputError, match=r"no raster.*a\.md"):
        read(packed(inner.parent, "zip"))


@pytest.mark.parametrize("kind", ["gzip", "tar"])
def test_an_output_never_replaces_the_archive(tmp_path, kind):
    store = tmp_path / "a.zarr"
    bm.write(labelled(VALUES), store)
    path = write_raster(store / "in/a.tif", VALUES)
    source = gzipped(path) if kind == "gzip" else packed(path.parent, kind)
    with pytest.raises(InputError, match="contains the input"):
        bm.write(read(source), store, overwrite=True)


@pytest.mark.parametrize("version", ["NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("name", ["a.h5", "a.HE5", "a.hdf", "a.nc3", "a.grd", "a"])
def test_netcdf_is_known_under_any_name(tmp_path, name, version):
    scene = labelled(pixels((2, 6, 7), "int16"), ("time", "y", "x"), _FillValue=3)
    scene.to_dataset(name="a").to_netcdf(tmp_path / "b.nc", format=version)
    shutil.copy(tmp_path / "b.nc", tmp_path / name)
    xr.testing.assert_identical(read(tmp_path / name), read(tmp_path / "b.nc"))
    assert metadata.transform_of(read(tmp_path / name)) == TRANSFORM


def test_without_netcdf4_the_loss_of_place_names_the_extra(tmp_path, monkeypatch):
    labelled(VALUES).to_dataset(name="a").to_netcdf(tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.warns(UserWarning, match=r"no CRS.*\[netcdf\]"):
        np.testing.assert_array_equal(read(tmp_path / "a.h5"), VALUES)


def test_hdf_eos_stays_with_gdal_which_knows_its_grids(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.he5", "w") as file:
        file.createGroup("HDFEOS INFORMATION")
        for name, size in (("y", 40), ("x", 50)):
            file.createDimension(name, size)
        file.createVariable("a", "u1", ("y", "x"))[:] = VALUES[0]
    assert isinstance(as_raster(identify(tmp_path / "a.he5"), None, None).source, GdalSource)
