"""Each real raster, read and written again, is the same to GDAL and to bandmorph."""

import shutil

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_array_equal, assert_equal
from rasterio.enums import ColorInterp

import bandmorph as bm
from bandmorph.io import metadata
from tests.io.output.writing import write

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

SUFFIXES = (".tif", ".png", ".jp2", ".vrt", ".img")
TRUE_COLOURS = {
    "modis_int16_nodata.tif": {1: "blue", 2: "red"},
    "sentinel2_spain_13band.tif": {2: "blue", 3: "green", 4: "red"},
    "sentinel2_wales_10band.tif": {1: "blue", 2: "green", 3: "red"},
}


def rasters(data):
    """Every one, but for a product's other bands, which differ from its first only in value."""
    loose = [path for folder in ("formats", "scenes") for path in (data / folder).iterdir()]
    found = [path for path in loose if path.suffix in SUFFIXES]
    for folder in loose + list((data / "products").iterdir()):
        found += sorted(p for p in folder.rglob("*") if p.suffix.lower() in SUFFIXES)[:1]
    assert len(found) > 40
    return sorted(found)


def points(gcps):
    return [(point.row, point.col, point.x, point.y, point.z or 0) for point in gcps or ()]


def as_gdal_sees(path):
    with rasterio.open(path) as file:
        colors = [color.name for color in file.colorinterp]
        return {
            "pixels": file.read(),
            "mask": file.read_masks(),
            "gcps": points(file.gcps[0]),
            "gcp_crs": file.gcps[0] and file.gcps[1],
            "rpcs": file.rpcs and file.rpcs.to_dict(),
            "colors": [name.replace("gray", "undefined") for name in colors],
            "palette": "palette" in colors and file.colormap(1),
            "nbits": file.tags(1, ns="IMAGE_STRUCTURE").get("NBITS"),
            **{
                name: getattr(file, name)
                for name in (
                    "crs",
                    "transform",
                    "dtypes",
                    "nodatavals",
                    "descriptions",
                    "scales",
                    "offsets",
                )
            },
        }


def as_we_see(image):
    rpcs = metadata.rpcs_of(image)
    return {
        "dims": image.dims,
        "dtype": image.dtype,
        "pixels": image.values,
        "gcps": points(metadata.gcps_of(image)),
        "rpcs": rpcs and rpcs.to_dict(),
        **{name: image[name].values for name in ("valid", "alpha", "time") if name in image.coords},
        **{
            accessor.__name__: accessor(image)
            for accessor in (
                metadata.crs_of,
                metadata.transform_of,
                metadata.nodata_of,
                metadata.band_names,
                metadata.scales_of,
                metadata.offsets_of,
                metadata.units_of,
                metadata.colormap_of,
                metadata.nbits_of,
                metadata.color_interpretation_of,
            )
        },
    }


def tagged_copy(source, folder):
    """The source, or a copy with the tags that any output gains: NaN as nodata, and colours."""
    colours = TRUE_COLOURS.get(source.name, {})
    with rasterio.open(source) as file:
        gains_nan = file.dtypes[0].startswith("float") and file.nodata is None
    if not (colours or gains_nan):
        return source
    with rasterio.open(copy := shutil.copyfile(source, folder / source.name), "r+") as file:
        if gains_nan:
            file.nodata = np.nan
        file.colorinterp = [ColorInterp[colours.get(n, "undefined")] for n in file.indexes]
    return copy


def test_round_trips(data, tmp_path, subtests):
    for number, source in enumerate(rasters(data)):
        with subtests.test(source.name):
            image = bm.read(source).compute()
            tagged = tagged_copy(source, tmp_path)
            expected = as_we_see(bm.read(tagged))
            cog = write(image, tmp_path / f"{number}.tif", (512, 1024))
            assert_equal(as_gdal_sees(cog), as_gdal_sees(tagged))
            assert_equal(as_we_see(bm.read(cog)), expected)
            store = write(image, tmp_path / f"{number}.zarr", (512, 1024))
            expected["color_interpretation_of"] = metadata.color_interpretation_of(image)
            assert_equal(as_we_see(bm.read(store)), expected)


@pytest.mark.parametrize("name", ["climate_two_variables.nc", "sea_ice_v2.zarr"])
def test_cubes_round_trip_through_zarr(data, tmp_path, name):
    image = bm.read(data / "formats" / name).compute()
    store = write(image, tmp_path / "out.zarr", (1024, 1024))
    assert_equal(as_we_see(bm.read(store)), as_we_see(image))


@pytest.mark.parametrize("name", ["south_up", "rotated", "internal_mask", "gcps", "rpcs"])
def test_others_place_a_store_rightly_or_not_at_all(data, tmp_path, name):
    source = data / "formats" / f"{name}.tif"
    store = write(bm.read(source).compute(), tmp_path / "out.zarr", (512, 512))
    back = xr.open_zarr(store, mask_and_scale=False).band_data
    with rasterio.open(source) as original, rasterio.open(f'ZARR:"{store}":/band_data') as file:
        assert_array_equal(file.read(), original.read())
        upright = (
            original.transform if original.transform.is_rectilinear else rasterio.Affine.identity()
        )
        np.testing.assert_allclose(file.transform, upright)
        np.testing.assert_allclose(back.rio.transform(), original.transform)
        assert points(back.rio.get_gcps()) == points(original.gcps[0])
