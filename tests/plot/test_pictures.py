import sys

import dask
import dask.array as da
import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr

import bandmorph as bm
from bandmorph.plot import views
from tests.memory import peak_bytes
from tests.plot.looking import caption, colour_at, shown

SCENE = bm.demo_scene(64)
CLEAN = bm.median(SCENE, 3)
NASTY = r"$\nonsense{$ <b>"


def test_equal_pixels_look_equal_in_both_panels():
    after = SCENE.copy()
    after[:, 32:] *= 3  # would move a stretch of its own
    figure = bm.plot.before_after(SCENE, after)
    assert (shown(figure, 0)[:32] == shown(figure, 1)[:32]).all()
    assert shown(figure, 1)[32:].mean() > shown(figure, 0)[32:].mean()
    assert caption(figure) == "red, green, blue as RGB; one stretch for all panels"


def test_a_difference_gets_its_own_stretch():
    figure = bm.plot.before_after(SCENE, bm.gradient(SCENE, norm=True))
    assert (shown(figure, 1)[..., 0].min(), shown(figure, 1)[..., 0].max()) == (0, 255)
    assert caption(figure) == "red, green, blue as RGB, then norm; a stretch for each panel"


def test_a_profile_beside_its_input_shows_the_same_bands_of_its_last_level():
    figure = bm.plot.before_after(SCENE, bm.profile(SCENE, (3,)))
    assert "then opening_3_red, opening_3_green, opening_3_blue as RGB" in caption(figure)


@pytest.mark.parametrize(
    ("transform", "place"),
    [
        ("100 10 0 900 0 -10", (135, 885)),
        ("100 10 0 900 0 10", (135, 915)),  # south up
        ("100 8 6 900 6 -8", (137, 909)),  # rotated
        (None, (3.5, 1.5)),
    ],
)
def test_a_pixel_is_drawn_at_its_place_on_the_map(transform, place):
    image = xr.DataArray(np.zeros((4, 5), "uint8"), dims=("y", "x"))
    image[1, 3] = 9
    if transform:
        image.coords["spatial_ref"] = ((), 0, {"GeoTransform": transform})
    figure = bm.plot.before_after(image, image, pixels=240)
    assert colour_at(figure, *place) == (255, 255, 255)
    assert colour_at(figure, place[0] - (10 if transform else 1), place[1]) == (0, 0, 0)
    assert figure.axes[0].yaxis_inverted() == (transform is None)


def test_bounds_crop_in_map_coordinates():
    figure = bm.plot.before_after(SCENE, CLEAN, bounds=(500100, 5199700, 500300, 5199800))
    assert shown(figure, 1).shape == (10, 20, 4)
    axes = figure.axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((500100, 500300), (5199700, 5199800))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("easting (m)", "northing (m)")


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda image: image.chunk({"y": 23, "x": 9, "band": 1}), {}),
        (lambda image: image.to_dataset("band"), {}),
        (lambda image: image.transpose("x", "band", "y"), {}),
        (lambda image: xr.concat([image, image * 0], "time"), {}),
        (lambda image: image.values, {"bands": [3, 2, 1]}),
        (lambda image: image.values.transpose(1, 2, 0), {"bands": "3,2,1", "channel_axis": -1}),
    ],
)
def test_every_kind_of_image_gives_the_same_picture(convert, options):
    expected = bm.plot.before_after(SCENE, CLEAN, pixels=25)
    figure = bm.plot.before_after(convert(SCENE), convert(CLEAN), pixels=25, **options)
    assert shown(figure, 1).shape == (22, 22, 4)
    assert (shown(figure, 1) == shown(expected, 1)).all()


def test_invalid_pixels_are_clear_and_leave_the_stretch_alone():
    image = np.array([[-9999, 10, 20, np.nan, np.inf]], "float32")
    painted = shown(bm.plot.before_after(image, image, nodata=-9999), 1)[0]
    assert painted[:, 3].tolist() == [0, 255, 255, 0, 255]
    assert painted[[1, 2, 4], 0].tolist() == [0, 255, 255]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("values", [[np.nan] * 2, [0, 0], [-3, -3], [-1.7e308, 1.7e308]])
def test_images_with_no_usable_range_are_drawn(values):
    image = np.array([values], float)
    assert bm.plot.changes(image, -image)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("pixels", [600, 7])
def test_changes_counts_every_pixel_however_few_are_shown(pixels):
    valid = np.indices((64, 64))[0] != 5
    figure = bm.plot.changes(SCENE.chunk({"x": 13}), CLEAN, valid=valid, pixels=pixels)
    distance = np.linalg.norm(SCENE.values.astype(float) - CLEAN.values, axis=0) * valid
    assert f"changed: {np.count_nonzero(distance):,} of 4,032" in figure.axes[1].get_title()
    step = -(-64 // pixels)
    cell = np.s_[:step, step : 2 * step]
    assert shown(figure, 1, 1).filled(0)[0, 1] == pytest.approx(distance[cell][valid[cell]].mean())


def test_false_spectra_are_judged_against_the_whole_input():
    after = SCENE.copy()
    after[:, 2, 3] = SCENE[:, 60, 60].values  # real, though from outside the bounds
    after[:, 4, 5] = after[:, 50, 50] = 7
    figure = bm.plot.false_spectra(SCENE, after, bounds=(500010, 5199900, 500110, 5200000))
    assert figure.axes[1].get_title() == "false spectra: 1 of 100 pixels (1.0%)"
    assert np.argwhere(~shown(figure, 1, 1).mask).tolist() == [[4, 4]]


def test_orders_shows_the_result_of_each():
    figure = bm.plot.orders(SCENE, ["marginal", "bitmix"], operator="asf", footprint="3,5")
    for panel, order in enumerate(["marginal", "bitmix"], 1):
        expected = bm.plot.before_after(SCENE, bm.asf(SCENE, (3, 5), order=order))
        assert (shown(figure, panel) == shown(expected, 1)).all()


def test_convergence_follows_a_value_from_tile_to_tile():
    mask, seed = np.full((16, 64), 9), np.zeros((16, 64), int)
    seed[0, 0] = 9

    def grow(image, **options):
        return bm.reconstruction(seed, image, **options)

    figure = bm.plot.convergence(mask, operator=grow, chunks=16)
    assert shown(figure, 0, 1).tolist() == [[1, 2, 2, 2]]
    assert figure.axes[-1].lines[0].get_ydata().tolist() == [4, 1, 1, 1]


@pytest.mark.parametrize(
    ("bands", "kind", "titles"),
    [
        ([0], "stack", "closing_line9_45 closing_3 image opening_3 opening_line9_45"),
        (slice(4), "differential", "d_closing_line9_45 d_closing_3 d_opening_3 d_opening_line9_45"),
        (slice(4), "summary", "scale salience level"),
    ],
)
def test_a_profile_has_a_panel_for_each_level(bands, kind, titles):
    figure = bm.plot.profile(bm.profile(SCENE[bands], (3, "line:9,45"), kind=kind))
    assert [axes.get_title() for axes in figure.axes] == titles.split()


def test_the_levels_of_a_profile_share_their_colours():
    stack = bm.profile(SCENE, (3,))
    figure = bm.plot.profile(stack)
    kept = (stack.values[4:8] == stack.values[8:]).all(axis=0)
    assert (shown(figure, 1)[kept] == shown(figure, 2)[kept]).all() and not kept.all()
    assert caption(figure).startswith("red, green, blue as RGB")


@pytest.mark.slow
def test_a_large_scene_is_never_held():
    large = da.ones((3, 4096, 4096), dtype="uint16", chunks=(3, 256, 4096)) * 2
    bm.plot.changes(large[:, :8, :8], large[:, :8, :8])  # imports and kernels
    figures = []
    with dask.config.set(scheduler="synchronous"):
        peak = peak_bytes(lambda: figures.append(bm.plot.before_after(large, large, pixels=128)))
    assert peak < large.nbytes / 3
    assert "1 pixel shown of each 32 × 32" in caption(figures[0])


def test_a_large_reconstruction_goes_through_a_file_that_is_then_removed(monkeypatch, tmp_path):
    lazy, written = bm.opening_by_reconstruction(SCENE.chunk(32)), []
    expected = bm.plot.changes(SCENE, lazy)
    monkeypatch.setattr(views, "LARGEST_HELD", 1000)
    monkeypatch.setattr(views, "write", lambda *given: written.append(bm.write(*given).path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert bm.plot.changes(SCENE, lazy).axes[1].get_title() == expected.axes[1].get_title()
    assert len(written) == 1 and not list(tmp_path.iterdir())


def test_names_stay_text():
    scene = SCENE.assign_coords(band=[NASTY, "b", "c", "d"])
    figure = bm.plot.before_after(scene, scene, titles=(NASTY, "b"), bands=[NASTY])
    assert NASTY in caption(figure) and figure.axes[0].get_title() == NASTY
    assert figure._repr_png_() and bm.plot.profile(scene)._repr_png_()  # mathtext would raise
    with mpl.rc_context({"text.usetex": True}):
        assert not bm.plot.before_after(scene, scene).axes[0].title.get_usetex()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: bm.plot.before_after(SCENE, CLEAN[:, :9]), "same area"),
        (lambda: bm.plot.before_after(SCENE[:, 1:], CLEAN[:, :-1]), "different grids"),
        (lambda: bm.plot.before_after(SCENE, CLEAN, bands=["swir"]), "no band 'swir'"),
        (lambda: bm.plot.before_after(SCENE, CLEAN, bands=[1, 2]), "one band or three"),
        (lambda: bm.plot.before_after(SCENE, CLEAN, bounds=(0, 0, 9, 9)), r"covers \(500000"),
        (lambda: bm.plot.before_after(SCENE, CLEAN, bounds="all"), "four numbers"),
        (lambda: bm.plot.before_after(SCENE, CLEAN, pixels=0), "above 0"),
        (lambda: bm.plot.before_after(SCENE, CLEAN, titles=["a"]), "2 texts"),
        (lambda: bm.plot.before_after("scene.tif", CLEAN), "bandmorph.read"),
        (lambda: bm.plot.changes(SCENE, CLEAN[:2]), "same bands"),
        (lambda: bm.plot.orders(SCENE, operator="blur"), "one of .*erosion"),
        (lambda: bm.plot.orders(SCENE, operator="vector_median"), "takes no order"),
        (lambda: bm.plot.convergence(SCENE, operator="median"), "one of opening_by"),
        (lambda: bm.plot.convergence(SCENE, chunks=64), "one tile"),
        (lambda: bm.plot.profile(np.zeros((50, 2, 2))), "50 panels"),
    ],
)
def test_bad_input_is_explained(draw, message):
    with pytest.raises(bm.InputError, match=message):
        draw()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    import bandmorph.plot as package

    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for name in ("pictures", "sheet"):
        monkeypatch.delitem(sys.modules, f"{package.__name__}.{name}", raising=False)
        monkeypatch.delattr(package, name, raising=False)
    with pytest.raises(bm.MissingExtraError, match=r'pip install ".\[plot\]"'):
        bm.plot.before_after(SCENE, CLEAN)


@pytest.mark.parametrize(
    ("name", "remark"),
    [
        ("scenes/sentinel2_spain_13band.tif", "B4, B3, B2 as RGB"),
        ("products/LC08_L2SP_001062_20201031_20201106_02_T2", "SR_B4, SR_B3, SR_B2 as RGB"),
        ("formats/sea_ice_v2.zarr", "1 pixel shown of each"),
        ("formats/alpha_band.tif", "band 1, band 2, band 3 as RGB"),
    ],
)
def test_real_rasters_are_drawn(data, name, remark):
    scene = bm.read(data / name)
    figure = bm.plot.before_after(scene, scene)
    assert remark in caption(figure) and np.ptp(shown(figure, 1)[..., 0]) > 200


def test_a_palette_keeps_its_colours(data):
    import rasterio

    scene = bm.read(data / "formats/palette.tif")
    with rasterio.open(data / "formats/palette.tif") as file:
        expected = file.colormap(1)[file.read(1)[20, 40]]
    assert tuple(shown(bm.plot.before_after(scene, scene), 1)[20, 40, :3]) == expected[:3]
