import os
import shutil

import netCDF4
import numcodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import zarr
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec

from bandmorph.errors import InputError, RunError
from bandmorph.io.reading import read
from tests.io.inputs import labelled, pixels, tiled, write_raster

CUTTABLE = {
    "striped.tif": {},
    "tiled.tif": tiled(64),
    "planar.tif": {"interleave": "band", "compress": "lzw"},
    "cog.tif": {"driver": "COG", "blocksize": 64},
    "image.jp2": {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100},
    "image.png": {"driver": "PNG"},
    "image.jpg": {"driver": "JPEG"},
    "image.img": {"driver": "ENVI"},
    "erdas.img": {"driver": "HFA"},
    "image.pix": {"driver": "PCIDSK"},
}


def cut(path, fraction):
    os.truncate(path, int(path.stat().st_size * fraction))


@pytest.mark.sweep
@pytest.mark.parametrize("fraction", [0, 0.001, 0.6, 0.9])
@pytest.mark.parametrize("name", CUTTABLE)
def test_a_truncated_file_is_refused_when_opened(tmp_path, name, fraction):
    path = write_raster(tmp_path / name, pixels((3, 200, 200), "uint8"), **CUTTABLE[name])
    assert read(path).shape == (3, 200, 200)
    cut(path, fraction)
    with pytest.raises(InputError, match=name):
        read(path)


@pytest.mark.parametrize("profile", [{}, {"bigtiff": True, "endianness": "big"}])
@pytest.mark.parametrize(
    "edit", [lambda f: f.write_mask(True), lambda f: f.update_tags(A="b" * 99)]
)
def test_a_tiff_cut_in_its_mask_or_tags_is_refused(tmp_path, profile, edit):
    path = write_raster(tmp_path / "a.tif", pixels((1, 50, 50)), **profile)
    with rasterio.open(path, "r+") as file:
        edit(file)
    assert read(path).shape == (1, 50, 50)
    os.truncate(path, path.stat().st_size - 3)
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_netcdf_file_is_refused(tmp_path, kind):
    labelled(pixels((2, 100, 100), "int16")).to_netcdf(tmp_path / "a.nc", format=kind)
    cut(tmp_path / "a.nc", 0.9)
    with pytest.raises(InputError, match=r"a\.nc"):
        read(tmp_path / "a.nc")


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [False, True])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_netcdf_3_file_that_lacks_only_its_last_pixel_is_refused(
    tmp_path, kind, unlimited, names
):
    path, values = tmp_path / "a.nc", pixels((3, 5, 7), "int16")
    values[-1, -1, -1] = 0x7172
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{kind}") as file:
        file.title, file.levels = "é" * 99, np.arange(3, dtype="int16")
        for name, size in (("time", None if unlimited else 3), ("y", 5), ("x", 7)):
            file.createDimension(name, size)
        for name in names:
            file.createVariable(name, "i2", ("time", "y", "x"))[:] = values
            file[name].units = "m"
    end = path.read_bytes().rindex(b"qr") + 2
    os.truncate(path, end)
    np.testing.assert_array_equal(read(path)[:, -1], values)
    os.truncate(path, end - 1)
    with pytest.raises(InputError, match=r"a\.nc is truncated"):
        read(path)


def test_what_is_no_raster_is_refused(tmp_path):
    for name in ("notes.tif", "notes.json", "notes.zip", "notes.nc", "a_MTL.txt", "MTD_MSIL1C.xml"):
        (tmp_path / name).write_text("no pixels here")
        with pytest.raises(InputError, match=name):
            read(tmp_path / name)
        (tmp_path / name).unlink()
        with pytest.raises(InputError, match=f"{name} does not exist"):
            read(tmp_path / name)
    os.mkfifo(tmp_path / "pipe.tif")
    (tmp_path / "half.zarr").mkdir()
    complex_numbers = write_raster(tmp_path / "slc.tif", pixels((1, 4, 4), "complex64"))
    for source, message in [
        (tmp_path, "is a folder"),
        (tmp_path / "pipe.tif", "pipe"),
        (tmp_path / "half.zarr", "unfinished"),
        (complex_numbers, "complex"),
        ([], "empty"),
        ("", "not a path"),
        (3, "Cannot read a int"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source)


def test_a_vrt_answers_for_its_members(tmp_path):
    member = write_raster(tmp_path / "member.tif", pixels((1, 100, 100)))
    rasterio.shutil.copy(member, tmp_path / "a.vrt", driver="VRT")
    cut(member, 0.5)
    with pytest.raises(InputError, match=r"member\.tif is truncated"):
        read(tmp_path / "a.vrt")
    member.unlink()
    with pytest.raises(InputError, match=r"member\.tif, which does not exist"):
        read(tmp_path / "a.vrt")


@pytest.mark.parametrize(("width", "height"), [(2_000_000_000, 1), (16_000_000, 16_000_000)])
def test_an_absurd_header_is_refused(tmp_path, width, height):
    band = '<VRTRasterBand dataType="Byte" band="1"/>'
    (tmp_path / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">{band}</VRTDataset>'
    )
    with pytest.raises(InputError, match=r"claims .* the limit is"):
        read(tmp_path / "a.vrt")


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((10**12, 10**12), (8, 8)), ((10**6, 8, 8), (1, 8, 8)), ((10**5, 10**5), (10**5, 10**5))],
)
def test_an_absurd_zarr_header_is_refused(tmp_path, shape, chunks):
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=chunks, dtype="u1")
    with pytest.raises(InputError, match=r"claims .* the limit is"):
        read(tmp_path / "a.zarr")


def test_a_corrupt_tiff_block_is_named_with_its_place(tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels((1, 128, 128)), **tiled(64))
    with rasterio.open(path) as file:
        offset = int(file.get_tag_item("BLOCK_OFFSET_0_1", "TIFF", bidx=1))
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 200)
    array = read(path, chunks=64)
    np.testing.assert_array_equal(array[:, :64], pixels((1, 128, 128))[:, :64])
    with pytest.raises(RunError, match=r"a\.tif at rows 64-127, columns 0-63"):
        array.compute()


@pytest.mark.parametrize(("zarr_format", "key"), [(2, "1.0"), (3, "c/1/0")])
@pytest.mark.parametrize("fraction", [0, 0.5])
def test_a_corrupt_zarr_chunk_is_named_with_its_place(tmp_path, zarr_format, key, fraction):
    zarr.create_array(
        tmp_path / "a.zarr", data=pixels((128, 128)), chunks=(64, 64), zarr_format=zarr_format
    )
    cut(tmp_path / "a.zarr" / key, fraction)
    with pytest.raises(RunError, match=r"a\.zarr at rows 64-127, columns 0-63"):
        read(tmp_path / "a.zarr", chunks=64).compute()


INDEX_FIRST = ShardingCodec(
    chunk_shape=(32, 32), codecs=[BytesCodec(), BloscCodec()], index_location="start"
)
BLOSC = {
    "format 2": ({"zarr_format": 2, "compressors": numcodecs.Blosc()}, "1.0"),
    "format 3": ({"compressors": BloscCodec()}, "c/1/0"),
    "shards": ({"serializer": INDEX_FIRST, "compressors": None}, "c/1/0"),
}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("kind", BLOSC)
def test_a_cut_blosc_chunk_is_never_read_past_its_end(tmp_path, kind, zipped):
    """Blosc stores noise as it is, and would copy out whatever follows it in memory."""
    (settings, key), store = BLOSC[kind], tmp_path / "a.zarr"
    noise = np.random.default_rng(0).integers(0, 256, (128, 128), "uint8")
    zarr.create_array(store, data=noise, chunks=(64, 64), **settings)

    def values():
        return read(shutil.make_archive(store, "zip", store) if zipped else store).values[0]

    np.testing.assert_array_equal(values(), noise)
    cut(store / key, 0.99)
    with pytest.raises(RunError, match="cut short"):
        values()


def test_a_cut_blosc_coordinate_is_refused(tmp_path):
    dataset = labelled(pixels((1, 8, 8))).to_dataset(name="a")
    encoding = {"x": {"compressors": numcodecs.Blosc()}}
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    cut(tmp_path / "a.zarr/x/0", 0.9)
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a.zarr")


def test_an_input_that_changes_after_opening_is_noticed(tmp_path):
    array = read(write_raster(tmp_path / "a.tif", pixels((1, 8, 8))))
    write_raster(tmp_path / "a.tif", pixels((1, 8, 8), seed=1))
    with pytest.raises(RunError, match="has changed or gone"):
        array.compute()

    zarr.create_array(tmp_path / "a.zarr", data=pixels((8, 8)), zarr_format=2)
    array = read(tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr")
    with pytest.raises(RunError, match="has changed or gone"):
        array.compute()
