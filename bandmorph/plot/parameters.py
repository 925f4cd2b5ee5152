"""The operators that the explorer offers, and the parameters that it has a box for."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bandmorph.api import OPERATORS, checks
from bandmorph.api.declaration import Parameter, Validity
from bandmorph.errors import InputError, quoted
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.orders import Order
from bandmorph.operators.orders.catalogue import ORDERS
from bandmorph.plot import filters

_AREAS = ("25", "100", "400", "0.5ha", "5ha")
_RADII = ("1", "2", "5", "300m")
# What each box suggests. A parameter that has no default starts at the first.
SUGGESTIONS: dict[str, tuple[str, ...]] = {
    "footprint": ("3", "5", "9", "disk:2", "disk:5", "diamond:3", "cross:3", "line:9,45"),
    "sizes": ("3", "3,5", "3,5,7", "disk:1,disk:2"),
    "area": _AREAS,
    "size": _AREAS,
    "min_size": _AREAS,
    "scale": ("100", "350", "1000"),
    "islands": ("keep", "drop"),
    "norm": ("false", "true"),
    "raw": ("false", "true"),
    "threshold": ("3", "5", "10"),
    "max_distance": _RADII,
    "expression": ("band(1)", "ndvi", "ndvi > 0.3", "ndwi > 0.1"),
    "condition": ("pixels >= 25", "elongation < 2"),
    "marker": ("asf:2", "asf:5", "vmf:5"),
    "quantile": ("0.75", "0.25"),
    "h": ("10", "100"),
    "method": ("vmf", "bvdf", "ddf"),
    "alpha": ("0.3", "1", "2"),
    "beta": ("1.4", "2"),
    "lengths": ("2,7,12", "2,12,22,32"),
    "units": ("pixels", "m"),
    "depth": ("false", "true"),
    "classes": ("cloud", "cloud,shadow", "water"),
    "bits": ("cloud", "cloud,shadow"),
    "closing": _RADII,
    "opening": _RADII,
    "buffer": _RADII,
    "order": tuple(ORDERS),
    "connectivity": ("8", "4"),
}
# Their results are codes, many pictures, one picture of many slices, or a table.
_NO_PICTURE = ("encode", "decode", "profile", "area_profile", "median_composite", "regions")


def operators() -> list[str]:
    """Those that make one picture of one image, with nothing but boxes to fill."""
    return sorted(
        name
        for name, operator in OPERATORS.items()
        if name not in _NO_PICTURE
        and all(each.name in SUGGESTIONS for each in operator.parameters if is_required(each))
    )


def boxed(operator: str) -> list[Parameter]:
    return [each for each in OPERATORS[operator].parameters if each.name in SUGGESTIONS]


def is_required(parameter: Parameter) -> bool:
    return parameter.default is inspect.Parameter.empty


def label(parameter: Parameter) -> str:
    return {"h": "height"}.get(parameter.name, parameter.name.replace("_", " "))


def _is_word(value: object) -> bool:
    return isinstance(value, str | int | float | np.generic)


def as_text(value: Any) -> str:
    """What a box shows for a value. An object holds more than any text that one could type."""
    if value is None or _is_word(value):
        return "" if value is None else str(value).lower() if value is False else str(value)
    if isinstance(value, list | tuple | range) and all(map(_is_word, value)):
        return ",".join(map(str, value))
    return f"{value.name if isinstance(value, Footprint | Order) else 'value'} (as given)"


def to_start_with(
    operator: str, footprint: Any, arguments: Any, image: ArrayLike, options: Validity
) -> dict[str, Any]:
    """The values of the boxes that the caller of `explore` has filled."""
    takes = {each.name: each for each in boxed(operator)}
    if not isinstance(arguments, Mapping | None):
        raise InputError(f'arguments is a dict, as in {{"area": "1ha"}}; got {quoted(arguments)}.')
    given = dict(arguments or {})
    for name in given:
        checks.choice(f"An argument of {operator} in the explorer", name, list(takes))
    if not isinstance(given.get("marker", ""), str):
        raise InputError('The explorer crops one image, so its marker is text such as "asf:5".')
    if isinstance(footprint, float) and footprint.is_integer():
        footprint = int(footprint)
    name = next((n for n in ("sizes", "area") if n in takes and takes[n].default is not None), None)
    if name is None:
        return {"footprint": footprint} | given
    return {name: filters.size_argument(operator, footprint, image, options)} | given
