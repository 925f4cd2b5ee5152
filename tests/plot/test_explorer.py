"""The explorer, driven through its widgets. The call that it shows is run, as a user would."""

import html
import re
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from IPython.core.events import EventManager, available_events

import bandmorph as bm
from bandmorph.pipeline.arrays.images import Image
from bandmorph.plot import explorer, parameters, pictures
from bandmorph.plot.crops import Cropper
from tests.plot import looking

RANDOM = np.random.default_rng(0)
SCENE = bm.demo_scene(112)
CLASSES = (SCENE[3:] // 900).astype("uint8")
VALID = RANDOM.random((112, 112)) < 0.9
# Zeros in single bands, and in all of them.
HOLED = SCENE.copy(data=SCENE.values * (RANDOM.random(SCENE.shape) < 0.93) * VALID.T)
ONE_BAND = ("clean_mask", "distance", "filter_regions", "h_maxima", "h_minima", "label", "sieve")
REGIONAL = {"opening_by_reconstruction", "closing_by_reconstruction"}
REGIONAL |= {"h_maxima", "h_minima", "regional_maxima", "regional_minima"}
REGIONAL |= {"asf", "leveling", "building_index", "shadow_index", "fill_holes", "fill_gaps"}
REGIONAL |= {"label", "sieve", "filter_regions", "segment", "simplify"}
ARGUMENTS = {
    "calc": {"expression": "band(1) / band(2)"},
    "clean_mask": {"classes": [2, 3], "closing": 2, "buffer": 1},
    "leveling": {"marker": "asf:2"},
    "building_index": {"lengths": (2, 7)},
    "shadow_index": {"lengths": (2, 7)},
}


class Notebook:
    """Runs a cell that makes an explorer, among some variables."""

    drawn = None  # the arguments of the last picture

    def __init__(self, cell, **variables):
        self.variables = {"bm": bm, "np": np, **variables}
        exec(f"widget = {cell}", self.variables)
        *self._rows, self._status, self.picture = self.variables["widget"].children

    @property
    def controls(self):
        return {each.description: each for row in self._rows for each in row.children}

    def set(self, **values):
        for name, value in values.items():
            self.controls[name.replace("_", " ")].value = value
        return self

    @property
    def verdict(self):
        return html.unescape(re.match("<div.*?>([^<]*)", self._status.value)[1])

    @property
    def call(self):
        return html.unescape(re.search("<code.*?>(.*)</code>", self._status.value)[1])

    def matches(self):
        """Whether the call gives the pixels of the picture."""
        *first, last = self.call.split("; ")
        exec("".join(first), self.variables)
        axis = re.search(r"channel_axis=(-?\d)", last)
        result = Image(eval(last, self.variables), axis and int(axis[1]))
        shown = self.drawn[1][1]
        top, left = self.controls["row"].value, self.controls["column"].value
        crop = *(0 for _ in result.extra), ..., *map(slice, (top, left), np.add((top, left), 16))
        if result.masked is not None:
            assert not (result.masked[crop].all(axis=0) & shown["valid"].values).any()
        return np.array_equal(np.asarray(result.pixels[crop]), shown, equal_nan=True)

    def is_exact(self):
        assert self.verdict.startswith(("Exact", "Approximate")), self.verdict
        assert self.verdict.startswith("Approximate") or self.matches(), self.call
        return self.verdict.startswith("Exact")


@pytest.fixture
def undrawn(monkeypatch):
    """Note what would be drawn, which is most of the time that an update takes."""
    monkeypatch.setattr(
        explorer, "pictures", SimpleNamespace(side_by_side=lambda *a: setattr(Notebook, "drawn", a))
    )
    monkeypatch.setattr(explorer, "sheet", SimpleNamespace(as_png=lambda picture: b""))


def explore(image, rest="", **variables):
    return Notebook(f"bm.plot.explore(mine, size=16, {rest})", mine=image, **variables)


@pytest.mark.parametrize("name", parameters.operators())
def test_each_operator_is_called_exact_only_if_its_call_gives_the_pixels(name, undrawn):
    image = CLASSES if name in ONE_BAND else HOLED
    rest = f"operator={name!r}, footprint='disk:20m', arguments={ARGUMENTS.get(name)}"
    options = "valid=clear, nodata=0, invalid='all'"
    book = explore(image, f"{rest}, {options}", clear=VALID).set(column=3)
    assert book.call.startswith(f"bm.{name}(mine, ")
    assert book.call.endswith("nodata=0, valid=clear, invalid='all')")
    assert book.is_exact() == (name not in REGIONAL)
    if name in REGIONAL:  # and with a margin that holds the scene
        book = explore(image[:, :40, :40], f"{rest}, {options}", clear=VALID[:40, :40])
        assert book.is_exact()


MASKED = np.ma.masked_equal(HOLED.values, 0)
SERIES = SCENE.copy(data=SCENE.values[:, ::-1]).expand_dims(time=2).copy()
SERIES[0] = HOLED.values
IMAGES = {
    "bands last": (HOLED.values.transpose(1, 2, 0), "channel_axis=-1, nodata=0, valid=clear"),
    "one plane": (HOLED.values[0], "nodata=np.uint16(0)"),
    "nodata by band": (HOLED, "nodata=(0, None, 0, None)"),
    "stored nodata": (HOLED.assign_attrs(nodata=0), ""),
    "stored nodata ignored": (HOLED.assign_attrs(nodata=0), "nodata=None"),
    "lazy": (HOLED.chunk(50), "nodata=0, valid=clear"),
    "dataset": (HOLED.to_dataset("band"), "nodata=0"),
    "two masks": (SCENE.assign_coords(valid=(("y", "x"), VALID[::-1])), "valid=clear"),
    "transposed mask": (SCENE, "valid=transposed"),
    "masked": (MASKED, "valid=clear"),
    "masked in all bands": (MASKED, "invalid='all', order='marginal'"),
    "series": (SERIES, "valid=by_date"),
}


@pytest.mark.sweep
@pytest.mark.parametrize("case", IMAGES)
def test_the_call_has_all_that_says_which_pixels_are_valid(case, undrawn):
    masks = {
        "clear": VALID,
        "transposed": SCENE[0].copy(data=VALID).T,
        "by_date": np.stack([VALID, ~VALID]),
    }
    book = explore(*IMAGES[case], **masks)
    assert book.is_exact()
    assert book.set(operator="calc", expression="band(1) + 1").is_exact()
    assert book.set(operator="fill_gaps", max_distance="2").is_exact()
    assert ("the first slice" in book.verdict) == (case == "series")
    pictures.side_by_side(*book.drawn)


def test_operators_that_could_look_far_are_exact_where_they_do_not(undrawn):
    gaps = SCENE.assign_coords(valid=(("y", "x"), RANDOM.random((112, 112)) < 0.55))
    book = explore(gaps, "operator='fill_gaps'")
    assert not book.is_exact()
    assert book.set(area="12").is_exact() and book.set(area="", max_distance="30m").is_exact()
    assert book.set(operator="area_closing", area="0.3ha").is_exact()
    assert not book.set(area="600").is_exact()

    target = CLASSES * 0
    target[0, 0, 0] = target[0, 70, 60] = 1
    book = explore(target, "operator='distance', arguments={'units': 'm'}")
    assert book.is_exact()
    assert not book.set(row=0, column=96).is_exact() and not book.matches()


def test_what_is_fitted_is_approximate_unless_it_saw_the_whole_scene(undrawn):
    book = explore(SCENE, "operator='erosion', order='pca'")
    assert book.verdict.startswith("Approximate: the order is fitted to the crop.")
    assert book.set(operator="despike").is_exact()  # which has no use for the order
    assert explore(SCENE[:, :16, :16], "order='pca'").is_exact()
    for rest in ("order='pca'", "operator='simplify'"):
        assert not explore(SERIES[..., :16, :16], rest).is_exact()


CROSS = np.array([[0, 1, 0], [1, 1, 1], [0, 0, 1]], bool)
PCA = bm.fit_order(SCENE, "pca")


@pytest.mark.parametrize(
    ("rest", "said"),
    [
        ("footprint=cross", "footprint=cross"),
        ("footprint=cross[:2]", "footprint=[[False, True, False], [True, True, True]]"),
        ("footprint=disk", "footprint=disk"),
        ("footprint=bm.footprint('line:5,30')", "footprint='line:5,30'"),
        ("operator='asf', footprint=(3, 5)", "sizes=[3, 5]"),
        ("operator='asf', footprint=cross", "sizes=[cross]"),
        ("operator='asf', footprint=[disk, cross]", "sizes=[disk, cross]"),
        ("operator='area_opening', footprint=cross", "area=5"),
        ("operator='despike', arguments={'threshold': 2.5}", "threshold=2.5"),
        ("order=pca", "order=pca"),
        ("order=bm.fit_order(mine, 'pca')", "'model': {"),
        ("order=bm.fit_order(mine, 'bitmix:offset=fit')", "order='bitmix:offset="),
        ("order=saved / 'pca.json'", "pca.json'"),
        ("order=by_red", "order=by_red"),
    ],
)
def test_an_object_is_named_or_spelled_out(rest, said, undrawn, tmp_path):
    PCA.save(tmp_path / "pca.json")
    variables = {"cross": CROSS, "disk": bm.footprint("disk:2"), "pca": PCA, "saved": tmp_path}
    by_red = bm.key_order(lambda pixels: pixels[2])
    book = explore(SCENE[:, :40, :40], rest, by_red=by_red, **variables)
    assert said in book.call and book.is_exact()


def test_a_crop_keeps_the_scale_and_the_pixel_size_of_its_scene(undrawn, tmp_path):
    pixels = RANDOM.integers(2, 250, (1, 112, 112), "uint8")
    pixels[:, 40:72, 40:72] = 255 * VALID[:32, :32]
    path = bm.write(
        CLASSES.copy(data=pixels).assign_coords(band_scale=0.004), tmp_path / "a.tif"
    ).path
    assert explore(bm.read(path), "operator='calc', arguments={'expression': 'value'}").is_exact()

    steps = 2.4 * np.arange(112)
    axes = {"y": (4_500_900 - steps).astype("float32"), "x": (500_100 + steps).astype("float32")}
    coarse = xr.DataArray(SCENE.values, axes, ("band", "y", "x"), attrs={"crs": "EPSG:32633"})
    book = explore(coarse, "footprint='disk:12m'")
    assert book.is_exact() and book.set(row=31, column=7).is_exact()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        "mine += 1000",
        "mine.attrs['nodata'] = 0",
        "clear[:] = ~clear",
        "cross[0, 0] = True",
        "bm.fit_order(mine, 'mahalanobis').save(path)",
    ],
)
def test_the_picture_follows_a_cell_that_changes_its_inputs(
    change, lazy, undrawn, monkeypatch, tmp_path
):
    events = EventManager(None, available_events)
    monkeypatch.setattr(explorer, "get_ipython", lambda: SimpleNamespace(events=events))
    PCA.save(path := tmp_path / "order.json")
    variables = {"clear": VALID.copy(), "cross": CROSS.copy(), "path": path}
    image = HOLED.chunk(50) if lazy else HOLED.copy()
    book = explore(image, "footprint=cross, valid=clear, order=path", **variables)
    drawn = book.drawn
    events.trigger("post_run_cell", None)
    assert book.drawn is drawn
    exec(change, book.variables)
    events.trigger("post_run_cell", None)
    assert book.drawn is not drawn and book.is_exact()
    book.variables["widget"].close()
    events.trigger("post_run_cell", None)
    assert not events.callbacks["post_run_cell"]


def test_a_given_order_is_told_from_its_name(undrawn):
    book = explore(SCENE, "order=pca", pca=PCA)
    given = book.controls["order"].value
    assert not book.set(order="pca").is_exact() and "order='pca'" in book.call
    assert book.set(order=given).is_exact() and "order=pca" in book.call


def test_what_has_no_name_is_left_for_the_user_to_fill_in(undrawn):
    cell = "bm.plot.explore(scene + 1, size=16, valid=~clear, order=bm.key_order(lambda p: p[0]))"
    book = Notebook(cell, scene=SCENE, clear=VALID)
    assert book.call == "bm.median(<image>, footprint=3, order=<order>, valid=<valid>)"
    assert book.verdict.startswith("No variable holds <image> and <order> and <valid>.")

    # The next cell does not see a function's own `scene`.
    book = Notebook("(lambda scene: bm.plot.explore(scene, size=16))(scene + 1)", scene=SCENE)
    assert "<image>" in book.call
    book = explore(SCENE, _=SCENE)
    book.variables["mine"] = HOLED
    assert "<image>" in book.set(row=0).call


def test_the_call_suits_the_way_that_bandmorph_was_imported(undrawn):
    cell = "explore(scene, size=16)"
    for more, start in (({}, "import bandmorph; "), ({"m": bm}, "m."), ({"f": bm.median}, "f(")):
        book = Notebook(cell, explore=bm.plot.explore, scene=SCENE, bm=None, **more)
        assert book.call.startswith(start) and book.is_exact()


def test_each_operator_has_its_own_boxes(undrawn):
    book = explore(SCENE, "footprint=5")
    for operator, labels in {
        "despike": ["threshold", "order"],
        "simplify": ["size", "scale", "min size"],
        "calc": ["expression", "raw"],
        "rank": ["footprint", "quantile", "order"],
    }.items():
        assert [*book.set(operator=operator).controls][1:-3] == labels
    assert book.call == "bm.rank(mine, footprint=5, quantile=0.75)"
    assert book.set(quantile="").verdict == "Error: Type the quantile."
    with pytest.raises(bm.InputError, match="of despike in the explorer is one of threshold, "):
        bm.plot.explore(SCENE, operator="despike", arguments={"area": 5})


def test_a_result_is_drawn_as_its_kind(undrawn):
    book = explore(CLASSES.values[0], "operator='label'")
    assert "region" in looking.legend(pictures.side_by_side(*book.drawn), 1)[0]
    for operator in ("sieve", "majority"):
        _, entries = looking.legend(pictures.side_by_side(*book.set(operator=operator).drawn), 1)
        assert {*map(str, np.unique(book.drawn[1][1]))} <= {*entries}
    book.set(operator="distance")
    assert "distance" in looking.scale(pictures.side_by_side(*book.drawn), 1)[0]


def test_only_the_crop_is_read(undrawn):
    read = []

    def block(block_id=None):
        read.append(block_id)
        return SCENE.values

    chunks = (4,), (112,) * 100, (112,) * 100
    scene = da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), "uint16"))
    explore(scene, "operator='simplify'")
    assert sorted(read) == [(0, 49, 49), (0, 49, 50), (0, 50, 49), (0, 50, 50)]


def test_a_mistake_is_shown_as_text_and_can_be_put_right():
    book = explore(SCENE)
    first = book.picture.value
    assert "Bad footprint '<b>'" in book.set(footprint="<b>").verdict
    assert book.picture.layout.visibility == "hidden"
    assert book.set(footprint="disk:1").verdict.startswith("Exact")
    assert book.picture.layout.visibility == "visible" and book.picture.value != first


def test_an_interruption_is_said_and_can_be_tried_again(undrawn, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    book = explore(SCENE)
    again = book.controls["Try again"]
    with monkeypatch.context() as patch:
        patch.setattr(Cropper, "filter", interrupt)
        assert book.set(footprint="5").verdict.startswith("Interrupted")
    assert book.picture.layout.visibility == "hidden" and again.layout.display != "none"
    again.click()
    assert book.is_exact() and "footprint=5" in book.call and again.layout.display == "none"
