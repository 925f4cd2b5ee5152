"""Files with random mixes of conventions mean to us what they mean to netCDF4, xarray and GDAL."""

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from scipy import ndimage

import bandmorph as bm
from tests.io.inputs import TRANSFORM, write_raster

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.sweep]

ROWS, COLS = 6, 7
HEIGHT = 35786023.0
WGS84 = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
# Each grid mapping, with the first centre and the step of its x and y in metres or degrees.
MAPPINGS = [
    (pyproj.CRS(32633).to_cf(), (500500, 1000), (4000500, 1000)),
    (
        {
            "grid_mapping_name": "lambert_azimuthal_equal_area",
            "latitude_of_projection_origin": 52.0,
            "longitude_of_projection_origin": 10.0,
            "false_easting": 4321000.0,
            "false_northing": 3210000.0,
            **WGS84,
        },
        (4000500, 1000),
        (3000500, 1000),
    ),
    (
        {
            "grid_mapping_name": "geostationary",
            "perspective_point_height": HEIGHT,
            "latitude_of_projection_origin": 0.0,
            "longitude_of_projection_origin": -75.0,
            "sweep_angle_axis": "x",
            **WGS84,
        },
        (-1001000, 2000),
        (2001000, 2000),
    ),
    ({"grid_mapping_name": "latitude_longitude", **WGS84}, (10.125, 0.25), (50.125, 0.25)),
]
LENGTHS = {"m": 1, "Meters": 1, "km": 1000, "kilometres": 1000, "100 m": 100, "1e3 metre": 1000}
ANGLES = {"rad": HEIGHT, "radians": HEIGHT, "microradian": HEIGHT / 1e6, "m": 1}
KNOWN_TO_GDAL = ("m", "rad", "microradian", "degrees_north")


def pick(random, choices):
    return list(choices)[random.integers(len(choices))]


def add_place(file, random):
    """Gives the names of the dimensions, the grid_mapping, the units, and each pixel's place."""
    mapping, (x, across), (y, down) = pick(random, MAPPINGS)
    xs, ys = x + across * np.arange(COLS), y + pick(random, (1, -1)) * down * np.arange(ROWS)
    crs, mapping = pyproj.CRS.from_cf({"longitude_of_prime_meridian": 0} | mapping), dict(mapping)
    if crs.is_geographic:
        units, size = pick(random, ("degrees_north", "degree_N", "degreesN")), 1
        names, standard = ("j", "i"), ("latitude", "longitude")
        spelled = units, units.replace("north", "east").replace("N", "E")
    else:
        sizes = ANGLES if "sweep_angle_axis" in mapping else LENGTHS
        units = pick(random, sizes)
        size, names, spelled = sizes[units], ("y", "x"), (units, units)
        standard = ("projection_y_coordinate", "projection_x_coordinate")
        mapping |= {key: mapping[key] / size for key in mapping if key.startswith("false_")}
    for name, values, unit, meaning in zip(names, (ys, xs), spelled, standard, strict=True):
        file.createDimension(name, len(values))
        axis = file.createVariable(name, "f8", (name,))
        axis[:], axis.units, axis.standard_name = values / size, unit, meaning
    file.createVariable("other", "i4").setncatts(pyproj.CRS(4267).to_cf())
    file.createVariable("mapping", "i4").setncatts(mapping)
    named = "mapping"
    if random.random() < 0.3:
        for name in ("a", "b"):
            file.createVariable(name, "f8", ())[...] = 0
        named = f"other: a b mapping: {names[1]} {names[0]}"
    return names, named, units, on_earth(crs, *np.meshgrid(xs, ys))


def add_values(file, random, dims):
    modern = file.data_model == "NETCDF4"
    dtype = np.dtype(pick(random, ["i1", "i2", "i4", "f4", "f8", *(["u1", "u2"] * modern)]))
    is_unsigned = dtype.kind == "i" and random.random() < 0.3
    high = [100, 110, 120] if dtype.kind == "u" else [-9, -8, -7]  # very high, if unsigned
    fill = high[0] if random.random() < 0.6 else None
    variable = file.createVariable("v", dtype, dims, fill_value=fill)
    limits = pick(random, [{}, {"valid_range": [10, 80]}, {"valid_min": 10}, {"valid_max": 80}])
    missing = pick(random, [{}, {"missing_value": high[1]}, {"missing_value": high[1:]}])
    variable.setncatts({key: np.array(n, dtype) for key, n in (limits | missing).items()})
    if is_unsigned:
        variable.setncattr("_Unsigned", "true")
    if dtype.kind != "f" and random.random() < 0.5:
        packed = pick(random, (np.float32, np.float64))
        variable.setncatts({"scale_factor": packed(0.01), "add_offset": packed(273.15)})
    special = [9, 10, 80, 81, *high, netCDF4.default_fillvals[dtype.str[1:]]]
    values = random.integers(11, 80, ROWS * COLS).astype(dtype)
    values[random.choice(values.size, len(special), replace=False)] = special
    if dtype.itemsize == 1:  # netCDF4 may mask a byte's default fill, which we and GDAL do not
        values[values == special[-1]] = 50
    variable.set_auto_maskandscale(False)
    variable[:] = values.reshape(ROWS, COLS)
    return variable


def on_earth(crs, xs, ys):
    return np.array(pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(xs, ys))


def as_gdal_sees(path):
    """The physical values with NaN where invalid, and the longitude and latitude of each."""
    with rasterio.open(path) as file:
        values = file.read(1, masked=True).astype(float) * file.scales[0] + file.offsets[0]
        centres = file.transform @ tuple(np.mgrid[:ROWS, :COLS][::-1] + 0.5)
        return values.filled(np.nan), on_earth(file.crs.to_wkt(), *centres)


def dilated(values):
    greatest = ndimage.maximum_filter(np.nan_to_num(values, nan=-np.inf), 3, mode="nearest")
    return np.where(np.isnan(values), np.nan, greatest)


@pytest.mark.parametrize("seed", range(64))
def test_netcdf(tmp_path, seed):
    random = np.random.default_rng(seed)
    path = tmp_path / pick(random, ("a.nc", "a.nc", "a.h5", "a.dat"))
    with netCDF4.Dataset(path, "w", format=pick(random, ("NETCDF4", "NETCDF3_CLASSIC"))) as file:
        dims, named, units, place = add_place(file, random)
        add_values(file, random, dims).grid_mapping = named
    with netCDF4.Dataset(path) as file:
        expected = np.ma.filled(file["v"][:].astype(float), np.nan)

    def opened(**options):
        return xr.open_dataset(path, engine="netcdf4", **options)

    doors = {
        "read": bm.read(path),
        "decoded": opened(decode_coords="all")["v"],
        "raw": opened(decode_coords="all", mask_and_scale=False, chunks=4)["v"],
        "dataset": opened(chunks={}),
        "raw dataset": opened(mask_and_scale=False),
    }
    for door, image in doors.items():
        bm.write(bm.dilation(image, 3), tmp_path / f"{door}.tif")
        values, found = as_gdal_sees(tmp_path / f"{door}.tif")
        np.testing.assert_allclose(values, dilated(expected), 1e-6, err_msg=door)
        np.testing.assert_allclose(found, place, atol=1e-7, err_msg=door)

    # xarray and GDAL know fewer of the conventions. They mask nothing that we do not.
    by_xarray = doors["decoded"].values
    np.testing.assert_allclose(np.where(np.isnan(expected), np.nan, by_xarray), expected, 1e-6)
    by_gdal, gdal_place = as_gdal_sees(f"NETCDF:{path}:v")
    rows = slice(
        None,
        None,
        1
        if (gdal_place[1, 0, 0] > gdal_place[1, -1, 0]) == (place[1, 0, 0] > place[1, -1, 0])
        else -1,
    )
    if "_Unsigned" not in doors["raw"].attrs:
        np.testing.assert_allclose(
            np.where(np.isnan(expected), np.nan, by_gdal[rows]), expected, 1e-6
        )
    if units in KNOWN_TO_GDAL and named == "mapping":
        np.testing.assert_allclose(gdal_place[:, rows], place, atol=1e-7)


@pytest.mark.parametrize("seed", range(48))
def test_geotiff(tmp_path, seed):
    random = np.random.default_rng(seed)
    dtype, least = np.dtype(pick(random, ("u1", "i2", "f4", "f4"))), np.finfo("f4").min
    values = random.integers(1, 90, (1, ROWS, COLS)).astype(dtype)
    special = [0, 99, *([np.nan, least, -3.4e38] if dtype.kind == "f" else [])]
    values.flat[random.choice(values.size, len(special), replace=False)] = special
    nodata = pick(random, [None, *special, *([-3.40282e38] if dtype.kind == "f" else [])])
    mask = random.random((ROWS, COLS)) < 0.9 if random.random() < 0.4 else None
    scale = pick(random, (1, 0.5))

    def edit(file):
        file.scales, file.offsets = [scale], [scale - 1]
        if mask is not None:
            file.write_mask(mask)

    transform = TRANSFORM @ pick(random, (TRANSFORM.identity(), TRANSFORM.rotation(20)))
    path = write_raster(tmp_path / "a.tif", values, nodata=nodata, transform=transform, edit=edit)
    expected, place = as_gdal_sees(path)
    if mask is not None:  # GDAL lets a mask hide the nodata tag. We take both, as rasterio can.
        bare = write_raster(tmp_path / "bare.tif", values, nodata=nodata)
        expected[np.isnan(as_gdal_sees(bare)[0])] = np.nan
    doors = {"read": bm.read(path)}
    if mask is None:
        doors["raw"] = rioxarray.open_rasterio(path)
        doors["masked"] = rioxarray.open_rasterio(path, masked=True, chunks=4)
        doors["scaled"] = rioxarray.open_rasterio(path, mask_and_scale=True)
    for door, image in doors.items():
        for option in (False, True):
            output = tmp_path / f"{door}-{option}.tif"
            bm.write(bm.dilation(image, 3), output, masked_as_nodata=option)
            found, found_place = as_gdal_sees(output)
            np.testing.assert_allclose(found, dilated(expected), 1e-6, err_msg=door)
            np.testing.assert_allclose(found_place, place, atol=1e-9, err_msg=door)
