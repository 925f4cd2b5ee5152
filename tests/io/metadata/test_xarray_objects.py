"""Any ordinary xarray object is filtered and written, with its labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bandmorph as bm
from tests.io.inputs import labelled, pixels

DAYS = pd.date_range("2020-01-01", periods=2)
CUBE = labelled(pixels((2, 2, 6, 6)), ("time", "band", "y", "x"))
CUBE = CUBE.assign_coords(time=DAYS, band=["red", "nir"])
MONTHS = pd.MultiIndex.from_tuples([(2020, 1), (2020, 2)], names=["year", "month"])

# Each object, a coordinate of its output, and that coordinate's values.
CASES = {
    "zone": (
        CUBE.assign_coords(time=DAYS.tz_localize("Europe/Paris")),
        "time",
        (DAYS - pd.Timedelta("1h")).values,
    ),
    "periods": (CUBE.assign_coords(time=DAYS.to_period("D")).rename(time="n"), "n", DAYS.values),
    "one period": (CUBE.assign_coords(time=DAYS.to_period("D"))[1], "time", DAYS.values[1]),
    "stacked bands": (
        CUBE.stack(feature=("time", "band")),
        "band",
        [f"2020-01-0{day}_{band}" for day in (1, 2) for band in ("red", "nir")],
    ),
    "stacked times": (
        CUBE.drop_vars("time").assign_coords(xr.Coordinates.from_pandas_multiindex(MONTHS, "time")),
        "month",
        [1, 2],
    ),
    "dates as bands": (
        CUBE.isel(band=0, drop=True).rename(time="band"),
        "band",
        ["2020-01-01", "2020-01-02"],
    ),
    "intervals": (CUBE.assign_coords(time=pd.interval_range(0, 2)), "time", ["(0, 1]", "(1, 2]"]),
    "categories": (CUBE.assign_coords(k=("time", pd.Categorical(["a", "b"]))), "k", ["a", "b"]),
    "time with units": (
        CUBE.assign_coords(time=("time", DAYS, {"units": "d"})),
        "time",
        DAYS.values,
    ),
    "odd name": (CUBE.assign_coords({"a/b c": 3}), "a_b_c", 3),
    "valid by date": (CUBE.assign_coords(valid=("time", [1, 0])), "valid_", [1, 0]),
    "valid by band": (CUBE.assign_coords(valid=CUBE > 9), "valid", (CUBE > 9).all("band")),
    "tree": (xr.DataTree.from_dict({"a": CUBE.to_dataset("band")})["a"], "band", ["red", "nir"]),
}


@pytest.mark.filterwarnings("ignore:.* masked pixels")
@pytest.mark.parametrize("case", CASES)
def test_labels_reach_the_output(tmp_path, case):
    image, name, expected = CASES[case]
    for number, result in enumerate((bm.dilation(image), bm.gradient(image))):
        bm.write(result, tmp_path / f"{number}.zarr")
        np.testing.assert_array_equal(xr.open_zarr(tmp_path / f"{number}.zarr")[name], expected)


def test_a_series_may_be_a_node_of_a_tree():
    result = bm.median_composite(CASES["tree"][0])
    np.testing.assert_array_equal(result.to_dataarray(), bm.median_composite(CUBE))


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (xr.DataTree.from_dict({"r10m": CUBE.to_dataset("band")}), "Pick one.*/r10m"),
        (CUBE.stack(pixel=("y", "x")), "Rename"),
        (CUBE.groupby("time.day"), "no image"),
    ],
    ids=["root", "stacked pixels", "groups"],
)
def test_what_is_no_raster_is_refused(image, message):
    with pytest.raises(bm.InputError, match=message):
        bm.dilation(image)
