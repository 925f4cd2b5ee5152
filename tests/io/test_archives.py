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


def tarred(folder, form=tarfile.PAX_FORMAT, ending="tar"):
    path = folder.with_name(f"format{form}.{ending}")
    with tarfile.open(path, "w:gz" if ending == "tgz" else "w", format=form) as tar:
        for file in sorted(folder.rglob("*")):
            tar.add(file, file.relative_to(folder).as_posix(), recursive=False)
    return path


@pytest.mark.parametrize("ending", ["tar", "tgz"])
@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("höhe.tif", "GTiff"),
        ("höhe.asc", "AAIGrid"),
        (f"{'d' * 60}/{'s' * 50}.tif", "GTiff"),
        (f"{'s' * 96}.png", "PNG"),  # Only the name of its sidecar is too long.
    ],
)
def test_names_that_gdal_cannot_see_in_a_tar_are_the_stated_cause(tmp_path, name, driver, ending):
    write_raster(tmp_path / "in" / name, VALUES, driver=driver)
    with pytest.raises(InputError, match=r"PAX header.*Unpack it"):
        read(tarred(tmp_path / "in", ending=ending))
    array = read(tarred(tmp_path / "in", tarfile.GNU_FORMAT, ending))
    np.testing.assert_array_equal(array, VALUES)
    assert metadata.transform_of(array) == TRANSFORM


def test_a_pax_header_is_harmless_on_a_document_or_beside_a_whole_name(tmp_path):
    path = write_raster(tmp_path / "in/a.tif", VALUES)
    (tmp_path / "in/Erläuterung.docx").write_text("no pixels here")
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        tar.add(tmp_path / "in/Erläuterung.docx", "Erläuterung.docx")
        tar.add(path, "a.tif", filter=lambda m: m.pax_headers.update(path="a.tif") or m)
    np.testing.assert_array_equal(read(tmp_path / "a.tar"), VALUES)


def test_a_product_in_a_tar_is_refused_only_for_the_bands_that_gdal_cannot_see(tmp_path):
    folder = tmp_path / "in" / ("d" * 90)
    for name in ("B4.TIF", "QA_PIXEL.TIF"):
        write_raster(folder / name, VALUES, driver="GTiff")
    (folder / "a_MTL.txt").write_text(
        'FILE_NAME_BAND_4 = "B4.TIF"\nFILE_NAME_QUALITY_L1_PIXEL = "QA_PIXEL.TIF"'
    )
    path = tarred(folder.parent)
    np.testing.assert_array_equal(read(path), VALUES)
    with pytest.raises(InputError, match=r"QA_PIXEL.TIF in a PAX header.*Unpack it"):
        read(path, bands="QA_PIXEL")


@pytest.mark.parametrize("kind", KINDS)
def test_bare_pixels_are_read_through_their_label(tmp_path, kind):
    write_raster(tmp_path / "in/a.xml", VALUES, driver="PDS4")
    assert (tmp_path / "in/a.img").exists()
    np.testing.assert_array_equal(read(packed(tmp_path / "in", kind)), VALUES)
    write_raster(tmp_path / "in/b.xml", VALUES, driver="PDS4")
    with pytest.raises(InputError, match=r"several rasters \(in/a.xml, in/b.xml\)"):
        read(packed(tmp_path / "in", kind))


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
