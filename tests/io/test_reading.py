import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from rasterio.enums import ColorInterp
from rasterio.transform import Affine, RPCTransformer

from bandmorph.cli.describe import describe
from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.reading import read
from bandmorph.io.sources.base import source_of
from bandmorph.pipeline.graphs import input_paths
from tests.io.inputs import TRANSFORM, UTM, pixels, tiled, write_raster

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def describe_bands(file):
    file.descriptions = ("blue", "green", "red")
    file.scales, file.offsets = (1, 0.5, 0.25), (0, -1, -2)
    file.update_tags(SENSOR="test")


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", pixels((3, 40, 50)), nodata=0, edit=describe_bands)


def test_every_real_file_equals_what_rasterio_reads(data):
    suffixes = (".tif", ".jp2", ".png", ".img", ".vrt", ".jpg")
    paths = [p for p in sorted(data.glob("[fs]*/**/*")) if p.suffix.lower() in suffixes]
    assert len(paths) > 40
    for path in paths:
        array = read(path, chunks=(700, 900))
        json.dumps(describe(array), allow_nan=False)
        with rasterio.open(path) as file:
            expected = file.read()
            if file.colorinterp[-1] == ColorInterp.alpha:
                np.testing.assert_array_equal(array.alpha, expected[-1])
                expected = expected[:-1]
            assert array.values.tobytes() == expected.tobytes(), path
            if "valid" in array.coords:
                np.testing.assert_array_equal(array.valid, file.read_masks(1) != 0)
            assert ("valid" in array.coords) == (
                file.mask_flag_enums[0] == [rasterio.enums.MaskFlags.per_dataset]
            )
            gcps, gcp_crs = file.gcps
            assert (metadata.transform_of(array) or Affine.identity()) == file.transform, path
            assert metadata.crs_of(array) == (file.crs or gcp_crs), path
            assert [g.asdict() for g in metadata.gcps_of(array) or ()] == [g.asdict() for g in gcps]
            assert metadata.rpcs_of(array) == file.rpcs
            np.testing.assert_equal(metadata.nodata_of(array), file.nodatavals[: len(expected)])
            assert metadata.scales_of(array) == file.scales[: len(expected)]


def test_palette_and_bit_depth_are_kept(data):
    with rasterio.open(data / "formats/palette.tif") as file:
        assert metadata.colormap_of(read(file.name)) == file.colormap(1)
    assert metadata.nbits_of(read(data / "formats/nbits15.tif")) == 15


def test_bands_by_name_and_number_keep_their_own_scale(scene):
    array = read(scene, bands=["RED", 1, "2"])
    np.testing.assert_array_equal(array, pixels((3, 40, 50))[[2, 0, 1]])
    assert metadata.band_names(array) == ("red", "blue", "green")
    assert metadata.offsets_of(array) == (-2, 0, -1)
    assert metadata.scales_of(array.sel(band="green")) == (0.5,)
    assert metadata.tags_of(array)["SENSOR"] == "test"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": ["nir"]}, "no band 'nir'.*1 to 3, or a name: blue, green, red"),
        ({"bands": [0]}, "no band 0"),
        ({"bands": [4]}, "no band 4"),
        ({"bands": []}, "empty"),
        ({"nodata": -1}, "uint16 cannot hold"),
        ({"nodata": [0, 1]}, "2 nodata values for 3 bands"),
        ({"variable": "x"}, "no variables"),
        ({"bounds": (0, 0, 1, 1)}, "miss .* covers"),
        ({"bounds": (1, 1, 0, 0)}, "not a box"),
        ({"resolution": 0}, "positive"),
        ({"resolution": 1e9}, "units of the raster's CRS"),
        ({"chunks": 0}, "positive whole"),
    ],
)
def test_bad_options_name_the_cause(scene, options, message):
    with pytest.raises(InputError, match=message):
        read(scene, **options)


def test_other_libraries_understand_the_result(scene, tmp_path):
    import odc.geo.xr  # noqa: F401

    array = read(scene)[:, 5:, 7:]
    moved = Affine(10, 0, 500070, 0, -10, 3999950)
    assert (array.rio.crs, array.rio.transform(), array.rio.nodata) == (UTM, moved, 0)
    assert (array.odc.crs, array.odc.geobox.transform, array.odc.nodata) == (UTM, moved, 0)
    for zarr_format in (2, 3):
        array.to_zarr(
            tmp_path / f"{zarr_format}.zarr",
            zarr_format=zarr_format,
            consolidated=False,
            align_chunks=True,
        )
        again = read(tmp_path / f"{zarr_format}.zarr")
        np.testing.assert_array_equal(again, array)
        for key in ("bands", "transform", "crs"):
            assert describe(again)[key] == describe(array)[key]


def test_nodata_can_be_replaced_or_removed(scene):
    assert metadata.nodata_of(read(scene, nodata=None)) == (None,) * 3
    assert metadata.nodata_of(read(scene, nodata=[7, None, 9])[1:]) == (None, 9)


@pytest.mark.parametrize(("dtype", "value"), [("int64", 2**62 + 1), ("uint64", 2**64 - 1)])
def test_64_bit_nodata_is_exact(tmp_path, dtype, value):
    path = write_raster(tmp_path / "wide.tif", pixels((1, 4, 4), dtype))
    band = f'<PAMRasterBand band="1"><NoDataValue>{value}</NoDataValue></PAMRasterBand>'
    (tmp_path / "wide.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert metadata.nodata_of(read(path)) == (value,)


def test_an_alpha_band_is_data_only_when_asked_for(tmp_path):
    values = pixels((4, 8, 8), "uint8")
    path = write_raster(tmp_path / "rgba.tif", values)
    np.testing.assert_array_equal(read(path, bands=[3]).alpha, values[3])
    everything = read(path, bands=[1, 2, 3, 4])
    assert "alpha" not in everything.coords
    assert metadata.color_interpretation_of(everything) == ("red", "green", "blue", "undefined")


@pytest.mark.parametrize("step", [-10, 10])
def test_bounds_crop_pixels_mask_and_grid(tmp_path, step):
    values, mask = pixels((1, 40, 50)), pixels((40, 50), seed=1) > 60
    transform = Affine(10, 0, 0, 0, step, 200 - 20 * step)
    path = write_raster(
        tmp_path / "a.tif", values, transform=transform, edit=lambda f: f.write_mask(mask)
    )
    array = read(path, bounds=(100, 150, 205, 250))
    np.testing.assert_array_equal(array, values[:, 15:25, 10:21])
    np.testing.assert_array_equal(array.valid, mask[15:25, 10:21])
    assert metadata.transform_of(array) == Affine(10, 0, 100, 0, step, 200 - 5 * step)


@pytest.mark.parametrize("resolution", [5, 20, 25, 50])
def test_resolution_takes_the_pixel_under_each_centre(scene, resolution):
    array = read(scene, resolution=resolution, chunks=17)
    rows, cols = (4000000 - array.y.values) // 10, (array.x.values - 500000) // 10
    expected = pixels((3, 40, 50))[:, rows.astype(int)][:, :, cols.astype(int)]
    assert array.shape == (3, 400 // resolution, 500 // resolution)
    np.testing.assert_array_equal(array, expected)


def test_slices_move_control_points_rpcs_and_rotated_grids(data):
    whole = read(data / "formats/gcps.tif")
    before, after = metadata.gcps_of(whole)[5], metadata.gcps_of(whole[:, 10:, 20:])[5]
    assert (after.row, after.col, after.x) == (before.row - 10, before.col - 20, before.x)
    assert len(whole.rio.get_gcps()) == 110

    whole = read(data / "formats/rpcs.tif")
    with (
        RPCTransformer(metadata.rpcs_of(whole)) as old,
        RPCTransformer(metadata.rpcs_of(whole[:, 10::2, 20::2])) as new,
    ):
        assert new.xy(3, 4) == pytest.approx(old.xy(16, 28), abs=1e-6)

    path = data / "formats/rotated.tif"
    with rasterio.open(path) as file:
        expected = file.window_transform(((3, 20), (4, 20)))
    for array in (read(path), rioxarray.open_rasterio(path)):
        assert metadata.transform_of(array[:, 3:, 4:]).almost_equals(expected)


def test_a_list_of_files_stacks_as_named_bands(tmp_path):
    values = pixels((3, 10, 12))
    paths = [
        write_raster(tmp_path / f"T33_B0{n + 2}_10m.tif", values[n : n + 1], nodata=n or None)
        for n in range(3)
    ]
    array = read(paths, bands=["B04", 1])
    np.testing.assert_array_equal(array, values[[2, 0]])
    assert metadata.band_names(array) == ("B04", "B02")
    assert metadata.nodata_of(array) == (2, None)


def test_files_that_do_not_stack_say_why(tmp_path, scene):
    fine = write_raster(tmp_path / "fine.tif", pixels((1, 8, 8)))
    coarse = write_raster(
        tmp_path / "coarse.tif", pixels((1, 3, 4)), transform=Affine(20, 0, 500000, 0, -20, 4000000)
    )
    other_zone = write_raster(tmp_path / "zone.tif", pixels((1, 8, 8)), crs="EPSG:32634")
    floats = write_raster(tmp_path / "floats.tif", pixels((1, 8, 8), "float32"))
    for other, message in [
        (coarse, "different grids.*--resolution"),
        (other_zone, "different grids.*EPSG:32634"),
        (floats, "different types"),
        (scene, "job file"),
    ]:
        with pytest.raises(InputError, match=message):
            read([fine, other])
    with pytest.raises(InputError, match="Reproject"):
        read([fine, other_zone], resolution=10)
    both = read([fine, coarse], resolution=10)
    np.testing.assert_array_equal(both[1, :6], pixels((3, 4)).repeat(2, 0).repeat(2, 1))
    assert both.valid.values.all(axis=1).tolist() == [True] * 6 + [False] * 2


@pytest.mark.parametrize("name", ["Scène été.TIF", "a#b?c=d!e [1] 100%.tif", "c:d.tiff", "plain"])
def test_odd_and_relative_paths_work_from_any_folder(tmp_path, monkeypatch, scene, name):
    scene.rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    array = read(name)
    monkeypatch.chdir("/")
    np.testing.assert_array_equal(array, pixels((3, 40, 50)))
    assert input_paths(array.data) == {str(tmp_path / name)}


@pytest.mark.parametrize(
    "name", ["a.zip", "zip://a.zip!scene.tif", "/vsizip/a.zip/scene.tif", "GTIFF_DIR:1:scene.tif"]
)
def test_archives_and_gdal_names_are_anchored_too(tmp_path, monkeypatch, scene, name):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(scene, "scene.tif")
    monkeypatch.chdir(tmp_path)
    array = read(name)
    monkeypatch.chdir("/")
    np.testing.assert_array_equal(array, pixels((3, 40, 50)))
    assert input_paths(array.data) == {str(tmp_path / ("a.zip" if "zip" in name else "scene.tif"))}


def test_a_container_stacks_its_rasters_or_gives_one(tmp_path):
    values = pixels((2, 8, 8), "int16")
    for name, band in zip(("high", "low"), values, strict=True):
        write_raster(
            tmp_path / "a.gpkg",
            band[None],
            driver="GPKG",
            raster_table=name,
            append_subdataset=name == "low",
        )
    assert metadata.band_names(read(tmp_path / "a.gpkg")) == ("high", "low")
    np.testing.assert_array_equal(read(tmp_path / "a.gpkg", variable="low")[0], values[1])


def test_a_huge_scene_opens_with_one_task_for_each_chunk(tmp_path):
    size = {"width": 100_000, "height": 100_000, "count": 13, "dtype": "uint16"}
    rasterio.open(
        tmp_path / "huge.tif",
        "w",
        crs=UTM,
        transform=TRANSFORM,
        sparse_ok=True,
        bigtiff=True,
        **size,
        **tiled(512),
    ).close()
    array = read(tmp_path / "huge.tif")
    assert len(array.__dask_graph__()) == array.data.npartitions < 5000
    assert source_of(array.data).block_shape == (512, 512)
    assert not array[:, -2:, -2:].values.any()


def test_strips_are_reported_and_read_at_full_width(tmp_path):
    array = read(write_raster(tmp_path / "a.tif", pixels((1, 20, 5000)), blockysize=4))
    assert source_of(array.data).block_shape == (4, 5000)
    assert array.chunks[-1] == (5000,)


@pytest.mark.slow
def test_reading_a_geotiff_imports_no_other_reader(scene):
    script = (
        "import sys; from bandmorph.io.reading import read; read(sys.argv[1]).values;"
        "print(*{'zarr', 'rioxarray', 'pyproj', 's3fs', 'netCDF4', 'numba'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, scene], capture_output=True, text=True, check=True
    )
    assert (done.stdout.strip(), done.stderr) == ("", "")
