import datetime
import math

import numpy as np
import pytest
import rioxarray
import xarray as xr
from rasterio.transform import Affine

from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.reading import read
from tests.io.inputs import TRANSFORM, UTM, labelled, pixels, write_raster


@pytest.mark.parametrize(
    ("dims", "expected"),
    [
        ("y x", ((), None, "y", "x")),
        ("lon lat", ((), None, "lat", "lon")),
        ("y x channel", ((), "channel", "y", "x")),
        ("time y x", (("time",), None, "y", "x")),
        ("feature y x", ((), "feature", "y", "x")),
        ("run band time y x", (("run", "time"), "band", "y", "x")),
        ("dim_0 dim_1 dim_2", ((), "dim_0", "dim_1", "dim_2")),
        ("a b band", ((), "band", "a", "b")),
    ],
)
def test_dimensions_are_told_apart(dims, expected):
    names = dims.split()
    assert metadata.raster_dims(xr.DataArray(np.zeros((2,) * len(names)), dims=names)) == expected


@pytest.mark.parametrize("dims", ["x", "time x", "a b y x", "lat y x"])
def test_ambiguous_dimensions_are_refused(dims):
    names = dims.split()
    with pytest.raises(InputError, match="Rename"):
        metadata.raster_dims(xr.DataArray(np.zeros((2,) * len(names)), dims=names))


@pytest.mark.parametrize("opener", [read, rioxarray.open_rasterio])
def test_the_transform_follows_slicing_digit_for_digit(tmp_path, opener):
    a, e = 0.1 / 3, -0.1 / 7
    transform = Affine(a, 0, 12.3456789, 0, e, 45.6789)
    array = opener(write_raster(tmp_path / "a.tif", pixels((1, 9, 9)), transform=transform))
    assert metadata.transform_of(array) == transform
    assert metadata.transform_of(array[:, 4:5, 3:4]) == Affine(
        a, 0, a * 3 + 12.3456789, 0, e, e * 4 + 45.6789
    )
    for view in (array[:, ::-1, 1::3], array.coarsen(x=2, y=3, boundary="trim").max()):
        t = metadata.transform_of(view)
        np.testing.assert_allclose(t.c + t.a * (np.arange(view.sizes["x"]) + 0.5), view.x, 1e-13)
        np.testing.assert_allclose(t.f + t.e * (np.arange(view.sizes["y"]) + 0.5), view.y, 1e-13)
    assert metadata.transform_of(array[:, [0, 1, 5]]) is None


def test_rioxarray_bands_stay_right_after_selection(tmp_path):
    def edit(file):
        file.descriptions, file.scales = ("a", "b", "c"), (1, 2, 3)

    path = write_raster(tmp_path / "a.tif", pixels((3, 4, 4)), nodata=7, edit=edit)
    array = rioxarray.open_rasterio(path).sel(band=[3, 1, 2])
    for each in (array, metadata.standardise(array)):
        assert metadata.band_names(each) == ("c", "a", "b")
        assert metadata.scales_of(each) == (3, 1, 2)
        assert metadata.nodata_of(each) == (7, 7, 7)
    assert all(map(math.isnan, metadata.nodata_of(rioxarray.open_rasterio(path, masked=True))))


@pytest.mark.filterwarnings("ignore")
def test_what_odc_stac_and_stackstac_return(tmp_path):
    import odc.stac
    import pystac
    import stackstac

    grid = {"proj:epsg": 32633, "proj:shape": [6, 8], "proj:transform": list(TRANSFORM[:6])}
    extensions = [
        f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json"
        for name in ("projection", "raster")
    ]
    item = pystac.Item(
        "a", None, None, datetime.datetime(2020, 1, 1), grid, stac_extensions=extensions
    )
    for name, nodata in (("red", 0), ("nir", 9)):
        path = write_raster(tmp_path / f"{name}.tif", pixels((1, 6, 8)), nodata=nodata)
        bands = {"raster:bands": [{"nodata": nodata, "data_type": "uint16"}]}
        item.add_asset(
            name,
            pystac.Asset(
                str(path),
                media_type=pystac.MediaType.COG,
                roles=["data"],
                extra_fields=grid | bands,
            ),
        )

    from_odc = metadata.stack_dataset(odc.stac.load([item], bands=["red", "nir"], chunks={}))
    assert metadata.nodata_of(from_odc) == (0, 9)
    stacks = [
        stackstac.stack([item.to_dict()], epsg=32633, xy_coords=kind)
        for kind in ("topleft", "center")
    ]
    for array in (from_odc, *stacks, *map(metadata.standardise, stacks)):
        assert metadata.raster_dims(array) == (("time",), "band", "y", "x")
        assert metadata.band_names(array) == ("red", "nir")
        assert metadata.crs_of(array) == UTM
        assert metadata.transform_of(array[..., 1:, 2:]) == Affine(10, 0, 500020, 0, -10, 3999990)


def test_pixel_size_in_metres():
    values = pixels((1, 3, 3))
    assert metadata.pixel_size_metres(labelled(values)) == (10, 10)
    assert metadata.pixel_size_metres(labelled(values, crs="EPSG:2263")) == pytest.approx(
        (3.048006,) * 2
    )
    for crs, message in (("EPSG:4326", "degrees"), (None, "no CRS")):
        with pytest.raises(InputError, match=message):
            metadata.pixel_size_metres(labelled(values, crs=crs))


def test_nodata_is_replaced_exactly_and_without_touching_the_original():
    array = labelled(pixels((2, 3, 3), "int64"), missing_value=3)
    assert metadata.nodata_of(metadata.with_nodata(array, [2**62 + 1, None])) == (2**62 + 1, None)
    assert metadata.nodata_of(metadata.with_nodata(array, None)) == (None, None)
    assert metadata.with_nodata(array, 5).rio.nodata == 5
    assert metadata.nodata_of(array) == (3, 3)
    assert metadata.nodata_of(labelled(pixels((1, 3, 3), "uint8"), nodata=-9999)) == (None,)


def test_derived_pixels_keep_the_grid_and_drop_what_is_no_longer_true():
    stale = {"nbits": 12, "colormap": '{"0": [0, 0, 0, 255]}', "STATISTICS_MEAN": 3}
    array = labelled(pixels((2, 3, 4)), nodata=0, scales=(2, 3), add_offset=5, title="a", **stale)
    array = array.assign_coords(valid=array[0] > 5, wavelength=("band", [0.4, 0.8]))
    array.encoding = {"dtype": "uint16"}
    result = metadata.derive(
        array,
        np.zeros((4, 3, 4), "int32"),
        band_names=list("abcd"),
        nodata=-(2**31),
        keep_scale=True,
    )
    assert metadata.band_names(result) == tuple("abcd")
    assert metadata.nodata_of(result) == (-(2**31),) * 4
    assert (metadata.scales_of(result), metadata.offsets_of(result)) == ((2, 3, 2, 3), (0,) * 4)
    assert (metadata.crs_of(result), metadata.transform_of(result)) == (UTM, TRANSFORM)
    assert "valid" in result.coords and "wavelength" not in result.coords
    assert result.attrs["title"] == "a" and not result.encoding and not stale.keys() & result.attrs


def test_a_dataset_stacks_unless_its_types_differ():
    values = pixels((2, 3, 4))
    red = labelled(values[0], ("y", "x"), nodata=0, scale_factor=0.5)
    dataset = xr.Dataset({"red": red, "nir": labelled(values[1], ("y", "x")).T, "scl": red > 5})
    with pytest.raises(InputError, match=r"scl: bool.*dataset\[\["):
        metadata.stack_dataset(dataset)
    array = metadata.stack_dataset(dataset, ["red", "nir"])
    np.testing.assert_array_equal(array, values)
    assert (metadata.nodata_of(array), metadata.scales_of(array)) == ((0, None), (0.5, 1))
    assert metadata.crs_of(array) == UTM
