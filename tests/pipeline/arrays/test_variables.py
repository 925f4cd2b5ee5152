"""What a result says of its values when it is a Dataset."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import bandmorph as bm


@pytest.fixture
def scene(tmp_path):
    pixels = np.full((2, 3, 4), 8, np.float32)
    pixels[:, 1, 1] = 4
    profile = {"count": 2, "height": 3, "width": 4, "dtype": "float32", "crs": "EPSG:32633"}
    transform = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    with rasterio.open(tmp_path / "scene.tif", "w", transform=transform, **profile) as file:
        file.write(pixels)
        file.descriptions, file.scales, file.offsets = ("red", "nir"), (0.5, 0.25), (1, 2)
    return bm.read(tmp_path / "scene.tif").compute()


def test_a_calculated_variable_has_not_the_scale_or_name_of_the_input(scene):
    doubled = bm.calc(scene[0].to_dataset(name="dem"), "2 * value")["value"]
    table = bm.regions(np.ones((3, 4), np.uint8), doubled)
    assert table["value_max"].tolist() == [2 * (8 * 0.5 + 1)]


def test_each_band_of_a_variable_keeps_its_own_scale(scene):
    depth = bm.fill_holes(scene.to_dataset(name="dem"), depth=True, order="marginal")
    table = bm.regions(np.ones((3, 4), np.uint8), depth)
    assert table[["red_max", "nir_max"]].to_numpy().tolist() == [[4 * 0.5, 4 * 0.25]]


def test_new_values_have_not_the_legend_of_the_dataset(scene):
    dataset = scene.assign_attrs(class_names={8: "crop"}).to_dataset("band")
    assert "class_names" not in bm.label(dataset).attrs
    assert "class_names" in bm.majority(dataset).attrs


def test_a_distance_has_its_name_and_units(scene):
    distance = bm.distance(bm.calc(scene.to_dataset("band"), "red < 4"), units="m")
    assert distance["distance"].attrs["units"] == "m"


@pytest.mark.filterwarnings("error")
def test_the_labels_of_one_region_are_not_taken_for_a_threshold(scene):
    labels = bm.label(bm.calc(scene.to_dataset("band"), "red < 4"))
    assert len(bm.regions(labels)) == len(bm.regions(labels["label"])) == 1


def test_slices_are_not_paired_across_dimensions():
    labels = xr.DataArray(np.ones((2, 2, 3, 4), np.uint8), dims=("time", "depth", "y", "x"))
    with pytest.raises(bm.InputError, match="Transpose one"):
        bm.regions(labels, labels.transpose("depth", ...))
