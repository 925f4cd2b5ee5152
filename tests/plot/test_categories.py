"""Labels, classes, masks and quantities: their colours, legends and scales."""

import matplotlib as mpl
import numpy as np
import pytest
import rasterio
import xarray as xr
from skimage import measure

import bandmorph as bm
from tests.plot.looking import caption, legend, scale, shown

SCENE = bm.demo_scene(64)
NASTY = r"_$\nonsense{$"


def raster(pixels, name="class", **attrs):
    coords = {"band": [name]}
    return xr.DataArray(np.asarray(pixels)[None], coords, ("band", "y", "x"), attrs=attrs)


def labels(pixels):
    return raster(np.asarray(pixels, "uint32"), "label", nodata=0)


def colours_by_value(figure, panel, values):
    """The one colour in which each value is drawn."""
    drawn = np.column_stack([values.ravel(), shown(figure, panel)[..., :3].reshape(-1, 3)])
    rows = np.unique(drawn.astype(np.int64), axis=0).tolist()
    found = {value: tuple(colour) for value, *colour in rows}
    assert len(found) == len(rows)
    return found


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_a_label_raster_is_known_once_written(tmp_path, suffix):
    numbers = np.array([[1, 1, 0, 21], [0, 0, 0, 41]])
    bm.write(labels(numbers), path := tmp_path / f"labels.{suffix}")
    figure = bm.plot.show(bm.read(path))
    drawn = colours_by_value(figure, 0, numbers)
    entries = {"1": drawn[1], "21": drawn[21], "41": drawn[41], "background": drawn[0]}
    assert legend(figure, 0) == ("3 regions", entries)
    assert len(set(drawn.values())) == 4 and shown(figure, 0)[..., 3].all()
    marks = {text.get_text(): tuple(map(int, text.xy)) for text in figure.axes[0].texts}
    assert {text: numbers[y, x] for text, (x, y) in marks.items()} == {"1": 1, "21": 21, "41": 41}


def test_neighbours_and_consecutive_numbers_differ_in_colour():
    numbers = measure.label(np.random.default_rng(0).integers(0, 6, (80, 80)))
    numbers[20:60, 20:60] = 7  # with far more neighbours than there are colours
    figure = bm.plot.show(numbers, kind="labels")
    drawn = colours_by_value(figure, 0, numbers)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, (2, 2)).reshape(-1, 4).tolist()
    for together in (*map(set, windows), *({n, n + 1} & drawn.keys() for n in drawn)):
        assert len({drawn[number] for number in together}) == len(together)
    heading, entries = legend(figure, 0)
    assert heading == f"{len(drawn) - 1:,} regions;\nthe largest:"
    assert "7" in entries and len(set(entries.values())) == len(entries) == 11


def test_a_shrunk_view_blends_no_regions_and_loses_no_lone_one():
    numbers = np.zeros((40, 40), int)
    numbers[:, :10], numbers[:, 10:19], numbers[33, 35] = 1, 900, 5
    figure = bm.plot.show(labels(numbers).chunk({"y": 13, "x": 7}), pixels=10)
    expected = numbers[::4, ::4].copy()
    expected[8, 8] = 5
    drawn = colours_by_value(figure, 0, expected)
    heading, entries = legend(figure, 0)
    assert heading == "3 regions shown,\nnumbered up to 900"
    assert list(entries.values()) == [drawn[1], drawn[5], drawn[900], drawn[0]]


@pytest.mark.parametrize(
    ("numbers", "heading", "entries"),
    [
        (np.zeros((9, 9)), "no region", ["background"]),
        (
            np.arange(1, 3e6 + 1).reshape(1500, -1),
            "300 regions shown,\nnumbered up to 2,801,901",
            [],
        ),
    ],
)
def test_the_legend_is_short_for_any_number_of_regions(numbers, heading, entries):
    found, listed = legend(bm.plot.show(labels(numbers), pixels=20), 0)
    assert (found, list(listed)) == (heading, entries)


def test_a_region_keeps_its_colour_and_the_scene_tells_where_0_is_invalid():
    before, after = np.array([[1, 21, 0, 3]]), np.array([[0, 21, 0, 3]])
    figure = bm.plot.before_after(labels(before), labels(after))
    assert colours_by_value(figure, 1, after).items() < colours_by_value(figure, 0, before).items()
    assert [legend(figure, panel)[0] for panel in (0, 1)] == ["3 regions", "2 regions"]
    figure = bm.plot.before_after(raster([[np.nan, 1, 2, 3]]), labels(after))
    assert shown(figure, 1)[0, :, 3].tolist() == [0, 255, 255, 255]


def test_classes_keep_their_own_colours_and_names_which_stay_text():
    attrs = {"colormap": {1: "#ff0000", 2: "#00ff00", 3: "#0000ff"}, "nodata": 9}
    attrs["class_names"] = {1: NASTY, 2: "absent", 3: "long " * 50}
    before, after = (raster(np.array([row], "uint8"), **attrs) for row in ([1, 3, 9], [1, 1, 4]))
    with mpl.rc_context({"text.usetex": True}):
        figure = bm.plot.before_after(before, after)
    assert not any(text.get_usetex() for text in figure.axes[1].get_legend().get_texts())
    figure = bm.plot.before_after(before, after)
    _, entries = legend(figure, 1)
    assert list(entries) == [f"1 {NASTY}", f"3 {'long ' * 5}long…", "4", "invalid"]
    assert [*entries.values()][:2] == [(255, 0, 0), (0, 0, 255)]
    assert shown(figure, 0)[0, :2].tolist() == [[255, 0, 0, 255], [0, 0, 255, 255]]
    assert figure.axes[0].get_legend() is None and figure._repr_png_()  # mathtext would raise


@pytest.mark.parametrize(("count", "listed"), [(5, 5), (500, 33)])
def test_classes_without_colours_get_distinct_ones_in_both_panels(count, listed):
    before = 20 * np.arange(count * 2).reshape(2, -1) % (20 * count) - 40
    after = np.maximum(before, 0)
    figure = bm.plot.before_after(before, after, kinds=("classes", None), pixels=count)
    drawn = colours_by_value(figure, 0, before)
    assert len(set(drawn.values())) == count
    assert colours_by_value(figure, 1, after).items() < drawn.items()
    entries = legend(figure, 1)[1]
    assert entries["-40"] == drawn[-40] and len(entries) <= listed
    assert count == listed or f"and {count - len(entries) + 1} more" in entries


def test_the_operators_tell_a_class_map_from_a_scene():
    image = raster(np.array([[1, 1, 2, 2, 7]] * 3, "uint8"))
    assert list(legend(bm.plot.before_after(image, bm.label(image)), 0)[1]) == ["1", "2", "7"]
    figure = bm.plot.before_after(image, bm.label(bm.calc(image, "value > 1")))
    assert figure.axes[0].get_legend() is None


def test_a_mask_shows_true_false_and_invalid_apart():
    figure = bm.plot.show(np.ma.masked_array([[True, False, True]], [[0, 0, 1]]))
    true, false, invalid = shown(figure, 0)[0].tolist()
    _, entries = legend(figure, 0)
    assert list(entries) == ["true", "false", "invalid"] and len(set(entries.values())) == 3
    assert [true, false, invalid[3]] == [[*entries["true"], 255], [*entries["false"], 255], 0]
    assert figure.axes[0].patch.get_hatch()


def test_changes_of_class_have_no_distance():
    before = raster([[1, 2, 90]], class_names={1: "water"})
    figure = bm.plot.changes(before, before.copy(data=[[[2, 2, 1]]]))
    assert shown(figure, 1, 1).tolist() == [[100, None, 100]] and len(figure.axes) == 2
    assert "1 water" in legend(figure, 0)[1]


def test_a_quantity_of_the_inputs_type_gets_a_scale_of_its_own():
    dem = raster(np.linspace(1000, 2000, 101, dtype="float32")[None], "height")
    figure = bm.plot.before_after(dem, bm.calc(dem, "value - 1400"))
    assert scale(figure, 1) == ("value - 1400", pytest.approx((-580, 580)))
    assert shown(figure, 1)[0, 40, :3].min() > 240  # 0 is the pale middle
    assert figure.axes[0].child_axes == [] and caption(figure) == "height"


def test_the_depth_of_sinks_is_not_drawn_as_a_height():
    dem = raster(np.array([[9, 9, 9, 9], [9, 1, 2, 6], [9, 9, 9, 9]], "float32"), "height")
    figure = bm.plot.before_after(dem, bm.fill_holes(dem, depth=True))
    assert scale(figure, 1) == ("depth", pytest.approx((0, 5), abs=0.1))


def test_a_scale_is_in_the_bands_units_and_sets_0_and_infinity_apart():
    pixels = np.array([[0] * 500 + [np.inf, np.nan, *range(101)]], "float32")
    figure = bm.plot.show(raster(pixels, NASTY, units="m", scale_factor=2), kind="values")
    assert scale(figure, 0) == (f"{NASTY} (m)", pytest.approx((0, 196), abs=0.1))
    painted, (_, entries) = shown(figure, 0)[0, :, :3], legend(figure, 0)
    assert list(entries) == ["0", "infinite", "invalid"] and figure._repr_png_()
    assert (tuple(painted[0]), tuple(painted[500])) == (entries["0"], entries["infinite"])
    assert len({*map(tuple, painted[[0, 500, 503, 550, 602]].tolist())}) == 5


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("value", "entry"), [(0, "0"), (np.inf, "infinite"), (np.nan, "invalid")])
def test_a_result_with_nothing_to_scale_has_a_legend_alone(value, entry):
    figure = bm.plot.show(np.full((2, 2), value, float), kind="values")
    assert list(legend(figure, 0)[1]) == [entry] and not figure.axes[0].child_axes


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: bm.plot.show(SCENE, kind="labels"), "one band, and the image has 4"),
        (lambda: bm.plot.show(np.ones((2, 2)), kind="classes"), "whole numbers"),
        (lambda: bm.plot.show(SCENE[0], kind="regions"), "one of labels"),
        (lambda: bm.plot.before_after(SCENE, SCENE, kinds="labels"), "one for each panel"),
    ],
)
def test_bad_input_is_explained(draw, message):
    with pytest.raises(bm.InputError, match=message):
        draw()


def test_real_class_maps_list_the_classes_that_they_hold(data):
    with rasterio.open(path := data / "formats/palette.tif") as file:
        expected = {str(n): file.colormap(1)[n][:3] for n in np.unique(file.read(1))}
    assert legend(bm.plot.show(bm.read(path)), 0) == ("class", expected)
    _, entries = legend(bm.plot.show(bm.read(data / "scenes/sentinel2_cloudy", bands="SCL")), 0)
    assert {"4 vegetation", "9 cloud_high", "12", "invalid"} < entries.keys()
    assert np.argmax(entries["6 water"]) == 2 and len(set(entries.values())) == len(entries)
