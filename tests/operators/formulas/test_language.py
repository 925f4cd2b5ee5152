"""The grammar of formulas and their errors, on the columns of a table."""

import pickle

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.operators.expression import digest
from bandmorph.operators.formulas.conditions import condition_on

TABLE = {
    "area": np.array([100, 200, 300, 400]),
    "elongation": np.array([1, 5, np.inf, 2]),
    "my band_mean": np.array([0.5, np.nan, 0, -1], np.float32),
    "B04_mean": np.arange(4.0),
}


def rows(text):
    return np.flatnonzero(condition_on(list(TABLE), text)(TABLE)).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("area >= 200 and elongation < 4", [3]),
        ("AREA < 150 OR b04_MEAN == 3", [0, 3]),
        ("not elongation < 4", [1]),
        ("1 / elongation >= 0", [0, 1, 3]),
        ("band('my band_mean') != 0", [0, 3]),
        ("1 / band('MY band_mean') < 9", [0, 3]),
        ("where(area == 300, 1, elongation) < 2", [0, 2]),
        ("150 < area <= 300", [1, 2]),
        ("isin(area, (100, 400)) and not isin(area, 100)", [3]),
        ("1 < 2", [0, 1, 2, 3]),
    ],
)
def test_a_condition_holds_only_where_all_its_numbers_are_finite(text, expected):
    assert rows(text) == expected


def test_a_condition_is_a_value():
    condition = condition_on(list(TABLE), "ELONGATION < area")
    assert condition.columns == ("elongation", "area")
    assert pickle.loads(pickle.dumps(condition)) == condition
    assert digest(condition) == digest(condition_on(list(TABLE), "ELONGATION < area"))
    assert digest(condition) != digest(condition_on(list(TABLE), "ELONGATION > area"))
    assert condition({"area": np.zeros(0), "elongation": np.zeros(0)}).shape == (0,)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3 * 4 - 1", 13),
        ("10 - 4 - 3", 3),
        ("24 / 4 / 2", 3),
        ("-2 ** 2", -4),
        ("2 ** -1 * 4", 2),
        ("2 ** 3 ** 2", 512),
        ("-7 // 2", -4),
        ("-7 % 3", 2),
        ("1 // 0.1", 9),
        ("1 << 2 + 1", 8),
        ("1 | 6 ^ 5 & 12", 3),
        ("12 & 4 == 4", 1),
        ("~5 + 1", -5),
        ("not 1 > 2 and 1 > 2", 0),
        ("1 < 2 or 1 < 2 and 2 < 1", 1),
        ("log10(1e3)\n + 010", 13),
        ("+".join(["1"] * 5000), 5000),
        ("(" * 60 + "1" + ")" * 60, 1),
    ],
    ids=lambda each: str(each)[:30],
)
def test_operators_bind_as_in_python(text, value):
    assert rows(f"({text}) == {value}") == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "place", "message"),
    [
        ("area > 1 and elongaton < 4", 13, "no column 'elongaton'. Did you mean elongation?"),
        ("my_band_mean > 1", 0, r"Did you mean band\('my band_mean'\)"),
        ("ndvi > 0", 0, "no column 'ndvi'"),
        ("area + 1", 5, "gives a number"),
        ("sqr(area) > 1", 0, "Did you mean 'sqrt'"),
        ("clip(area, 1) > 0", 0, "cannot take 2 arguments"),
        ("area = 1", 5, "Write =="),
        ("area > 1 && area < 2", 9, "Write and"),
        ("area > 1 & area < 2", 9, "binds tighter"),
        ("area == 1 or 2", 10, "needs a condition"),
        ("area ^ 2 > 1", 5, "For a power"),
        ("(area > 1", 9, "found the end"),
        ("area > 5ha", 7, "found '5ha'"),
        ("area > 1e999", 7, "too large"),
        (" ", 0, "found the end"),
        ("__import__('os').system('true')", 0, "no function '__import__'"),
        ("area.__class__", 4, r"found '\.'"),
        ("area[0] > 1", 4, r"found '\['"),
        ("(lambda: 1)()", 7, "found ':'"),
        ("[x for x in area]", 0, r"found '\['"),
        ("area > 1; import os", 8, "found ';'"),
        ("band(open('f')) > 1", 5, "a name in quotes"),
    ],
)
def test_an_error_points_at_its_place(text, place, message):
    with pytest.raises(bm.InputError, match=message) as caught:
        rows(text)
    _, shown, mark = str(caught.value).split("\n")
    assert shown.startswith(f"  {text[: place + 30]}")
    assert mark == " " * (place + 2) + "^"
