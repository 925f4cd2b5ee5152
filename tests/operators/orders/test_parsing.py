import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dask.base import tokenize

from bandmorph.errors import InputError
from bandmorph.operators.orders import GraphOrder, as_order, load_order
from tests.operators.orders.support import codes, fitted, random_pixels

SAMPLES = Path(__file__).parents[2] / "samples" / "orders"
SPECS = [
    "bitmix",
    "bitmix:rotate",
    "bitmix:random=0",
    "bitmix:bands=nir/0,offset=-0.1/1000,stretch=1e-05,priority=nir,bits=2,group=2",
    "bitmix:stretch=shared,percentiles=2/98",
    "lsh:alpha=2.5,hue=120",
    "ndvi",
    "adapted:metric=fisher",
    "graph:weight=mixed,reference=255/0/0",
]


def test_an_order_prints_as_the_string_that_names_it():
    assert [str(as_order(spec)) for spec in SPECS] == SPECS
    assert len({tokenize(as_order(spec)) for spec in SPECS * 2}) == len(SPECS)


def test_letter_case_spaces_and_defaults_do_not_matter():
    assert as_order(" BitMix: ROTATE , group = 1") == as_order("bitmix:rotate")
    assert as_order("GRAPH:Angle") == GraphOrder(weight="angle")


def test_band_names_stay_text_in_html():
    page = as_order("band:<img src=x>".replace("=", " "))._repr_html_()
    assert "&lt;img" in page and "<img" not in page


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("bitmx", "Did you mean 'bitmix'"),
        ("", "There is no order ''"),
        ("bitmix:rotat", "Did you mean 'rotate'"),
        ("bitmix:bands=0,1", '"/" between'),
        ("bitmix:group=0", "group must be a whole number from 1 to 64"),
        ("bitmix:group", "group must be"),
        ("bitmix:group=2,group=3", "twice"),
        ("bitmix:rotate,random=1", "not both"),
        ("bitmix:bits=2", "add priority"),
        ("bitmix:offset=nan", "finite number"),
        ("bitmix:stretch=-1", "stretch must be a positive number"),
        ("bitmix:stretch,percentiles=99/1", "a low and a high"),
        ("bitmix:percentiles=2/98", "only with"),
        ("bitmix:depth=8", "only with"),
        ("marginal:bands=0", "It takes none"),
        ("graph:cosine", "one of euclidean, angle, mixed"),
        ("missing.json", "Cannot read the order missing.json"),
        (np.sum, r"key_order\(function\)"),
        (None, "not NoneType"),
    ],
)
def test_a_bad_name_or_option_is_explained(spec, message):
    with pytest.raises(InputError, match=message):
        as_order(spec)


@pytest.mark.parametrize(
    ("spec", "dtype", "message"),
    [
        ("lsh", "u1", r"3 bands \(red, green, blue\), but got 4"),
        ("hsl:bands=0/1/2", "f4", "uint8 or uint16 colour, but got float32"),
        ("zigzag", "u1", "2 bands, but got 4"),
        ("regazzoni:bands=0/1", "f4", "needs integers"),
        ("adapted:frobenius", "f4", "6 bands of a symmetric matrix"),
        ("lex2", "f4", "6 bands of a symmetric matrix"),
        ("adapted:fisher", "f4", "mean and standard deviation"),
        ("band", "u1", "needs one band"),
        ("band:4", "u1", "number from 0 to 3, or a name: a, b, c, d"),
        ("ndvi", "u1", "needs band 'nir'"),
        ("norm:bands=a/0", "u1", "twice"),
        ("bitmix:bands=a/b,priority=c", "u1", "among its bands"),
        ("bitmix:offset=1/2", "u1", "2 values of offset for 4 bands"),
        ("bitmix:offset=1", "f4", "needs a stretch"),
        ("graph:reference=0/0", "u1", "each of the 4 bands"),
    ],
)
def test_wrong_bands_or_types_are_told_what_is_needed(spec, dtype, message):
    with pytest.raises(InputError, match=message):
        as_order(spec).bind(tuple("abcd"), dtype)


def test_orders_without_a_codec_say_why():
    with pytest.raises(InputError, match="orders each window anew"):
        as_order("graph").codec(3, "u1")
    with pytest.raises(InputError, match="must be fitted"):
        as_order("pca").codec(3, "u1")
    with pytest.raises(InputError, match="the 3 bands that it was fitted to, but got 4"):
        fitted("pca", random_pixels(3, "u1")).codec(4, "u1")


def test_saving_replaces_the_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "new" / "order.json"
    first, second = (fitted("pca", random_pixels(3, "u1", seed=seed)) for seed in (0, 1))
    first.save(path)
    second.save(path)
    assert load_order(path) == as_order(str(path)) == as_order(path) == second
    assert first.token != second.token
    with pytest.raises(InputError, match="Cannot save"):
        first.save(path.parent)
    assert sorted(tmp_path.rglob("*")) == [path.parent, path]


@pytest.mark.parametrize(
    ("name", "ranks"), json.loads((SAMPLES / "ranks.json").read_text()).items()
)
def test_orders_saved_in_version_1_still_sort_as_they_did(name, ranks):
    pixels = (np.arange(6 * 24).reshape(6, 24) ** 2 * 37 % 251).astype(np.uint8)
    assert np.argsort(codes(load_order(SAMPLES / f"{name}.json"), pixels)).tolist() == ranks


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record: record.update(version=2), "Upgrade bandmorph"),
        (lambda record: record.update(format="other"), "not a saved order"),
        (lambda record: record.pop("order"), "damaged"),
        (lambda record: record.update(order="norm"), "damaged"),
        (lambda record: record.update(model=[1]), "damaged"),
        (lambda record: record["model"].pop("signs"), "damaged"),
        (lambda record: record["model"]["leaves"].pop(), "damaged"),
        (lambda record: record["model"]["leaves"][0].pop(), "damaged"),
        (lambda record: record["model"]["parents"].__setitem__(0, 99), "damaged"),
        (lambda record: record["model"]["leaves"][0].__setitem__(0, None), "damaged"),
    ],
)
def test_a_newer_or_damaged_record_is_refused(change, message):
    record = json.loads((SAMPLES / "adapted.json").read_text())
    change(record)
    with pytest.raises(InputError, match=message):
        as_order(record)


def test_a_file_that_is_not_json_is_refused(tmp_path):
    (tmp_path / "order.json").write_bytes(b"II*\0\xff")
    with pytest.raises(InputError, match="not a saved order"):
        load_order(tmp_path / "order.json")


def test_naming_an_order_imports_nothing_heavy():
    script = (
        "import sys; from bandmorph.operators.orders import as_order; as_order('auto');"
        "sys.exit(bool({'numba', 'dask', 'xarray'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
