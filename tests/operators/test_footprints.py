import numpy as np
import pytest

import bandmorph as bm
from tests.cases import assert_same


@pytest.mark.parametrize("radius", [0, 1, 2, 5, 13, 25, 100])
def test_round_shapes_are_exact(radius):
    y, x = np.abs(np.mgrid[-radius : radius + 1, -radius : radius + 1])
    assert_same(bm.footprint(f"disk:{radius}").array, x**2 + y**2 <= radius**2)
    assert_same(bm.footprint(f"diamond:{radius}").array, x + y <= radius)
    assert_same(bm.footprint(f"cross:{radius}").array, x * y == 0)


@pytest.mark.parametrize(
    ("spec", "rows"),
    [
        (2, ["11", "11"]),
        ("Square: 2", ["11", "11"]),
        ("rectangle:1x4", ["1111"]),
        ("2x3", ["111", "111"]),
        ("line:4", ["1111"]),
        ("line:3,90", ["1", "1", "1"]),
        ("line:length=3,angle=45", ["001", "010", "100"]),
        ("line:3,-45", ["100", "010", "001"]),
        ("line:5,20", ["00001", "01110", "10000"]),
        ([[1, 0, 0]], ["10"]),
    ],
)
def test_shapes(spec, rows):
    assert ["".join(map(str, row)) for row in bm.footprint(spec).array.astype(int)] == rows


@pytest.mark.parametrize(
    ("ground", "pixels"),
    [("disk:30m", "disk:3"), ("disk:25m", "disk:2.5"), ("0.05km", 5), ("line:70m,45", "line:5,45")],
)
def test_ground_units(ground, pixels):
    scene = bm.demo_scene(32)
    assert_same(bm.footprint(ground, pixel_size=10.0000001).array, bm.footprint(pixels).array)
    assert_same(bm.erosion(scene, ground), bm.erosion(scene.values, pixels))


def test_a_disk_in_metres_is_an_ellipse_on_oblong_pixels():
    scene = bm.demo_scene(32)[:, ::2]
    y, x = np.mgrid[-2:3, -4:5]
    ellipse = (20 * y) ** 2 + (10 * x) ** 2 <= 40**2
    assert_same(bm.erosion(scene, "disk:40m"), bm.erosion(scene.values, ellipse))


def test_ground_units_need_metres(data):
    with pytest.raises(bm.InputError, match="degrees"):
        bm.erosion(bm.read(data / "scenes/sentinel2_spain_13band.tif"), "disk:30m")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (np.zeros((3, 3), bool), "all false"),
        (np.ones(3), "2-D"),
        ([[1, 2]], "booleans"),
        (2.5, "whole number"),
        (0, "from 1"),
        (-3, "Bad footprint"),
        ("disc:3", "did you mean disk"),
        ("disk", "needs a size"),
        ("disk:x", "not a length"),
        ("square:2.5", "whole number"),
        ("disk:99999999", "from 1 to"),
        ("line:5,north", "angle"),
        ("disk:30m", "georeferenced"),
    ],
)
def test_bad_footprints_are_explained(spec, message):
    with pytest.raises(bm.InputError, match=message):
        bm.erosion(np.ones((4, 4), np.uint8), spec)
