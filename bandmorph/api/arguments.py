"""Operators' arguments as text, the way commands and job files give them."""

import functools
import operator
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, Literal

from bandmorph.api import OPERATORS, named_values, values
from bandmorph.api.declaration import ImageLike, Parameter
from bandmorph.api.values import Kind
from bandmorph.operators.areas import AreaLike
from bandmorph.operators.footprints import FootprintLike
from bandmorph.operators.orders import OrderLike, as_order
from bandmorph.operators.reach import DistanceLike

TABLE_OPERATOR = "regions"  # all others give a raster

# These describe an array in memory, or are set when the scene is read.
_NOT_AS_TEXT = ("nodata", "valid", "channel_axis")
_IN_THE_RECORD = {"decode": ("bands", "dtype")}  # a file of codes says these itself
_RASTER_OR_RECIPE = ImageLike | str
_KINDS: dict[object, Kind] = {
    int: values.WHOLE,
    float: values.NUMBER,
    bool: values.FLAG,
    str: values.TEXT,
    int | str: values.NUMBER_OR_NAME,
    int | float | None: values.NUMBER_OR_NONE,
    AreaLike: values.AREA,
    Sequence[AreaLike]: values.AREAS,
    DistanceLike: values.DISTANCE,
    FootprintLike: values.FOOTPRINT,
    FootprintLike | None: values.RADIUS,
    Sequence[FootprintLike]: values.FOOTPRINTS,
    OrderLike: values.ORDER,
    ImageLike: values.RASTER,
    _RASTER_OR_RECIPE: values.RASTER,
    Mapping[str, ImageLike]: named_values.RASTERS,
    str | Mapping[str, str]: named_values.EXPRESSIONS,
}


def text_parameters(name: str) -> list[Parameter]:
    """The parameters that an operator takes on the command line and in a job file."""
    left_out = (*_NOT_AS_TEXT, *_IN_THE_RECORD.get(name, ()))
    return [p for p in OPERATORS[name].parameters if p.name not in left_out]


def _kind_of_type(hint: object) -> Kind:
    origin, members = typing.get_origin(hint), typing.get_args(hint)
    if hint in _KINDS:
        return _KINDS[hint]
    if origin is Literal:
        return values.choice(members)
    if origin is Sequence:
        return values.list_of(_kind_of_type(*members), values.split_list)
    if origin in (typing.Union, UnionType) and NoneType in members:
        others = (member for member in members if member is not NoneType)
        return _kind_of_type(functools.reduce(operator.or_, others))
    raise TypeError(f"No text stands for the type {hint}.")


def kind_of(parameter: Parameter) -> Kind:
    """How to read a parameter from text."""
    if parameter.name == "condition":
        return named_values.EXPRESSION
    return _kind_of_type(parameter.hint)


def with_rasters(
    name: str, arguments: Mapping[str, Any], change: Callable[[str], object]
) -> dict[str, Any]:
    """An operator's arguments, with `change` applied to each that is the path of a raster."""
    found = dict(arguments)
    for parameter in text_parameters(name):
        if (given := found.get(parameter.name)) is None:
            continue
        kind = kind_of(parameter)
        if kind is named_values.RASTERS:
            found[parameter.name] = {key: change(path) for key, path in given.items()}
        elif kind is values.RASTER and not _is_recipe(parameter, given):
            found[parameter.name] = change(given)
    return found


def _is_recipe(parameter: Parameter, text: str) -> bool:
    """Such as asf:3."""
    return parameter.hint == _RASTER_OR_RECIPE and bool(re.fullmatch(r"(?i)[a-z]+:[\d,x]+", text))


def rasters_among(name: str, arguments: Mapping[str, Any]) -> list[str]:
    """The paths of the rasters that an operator's arguments name."""
    paths: list[str] = []
    with_rasters(name, arguments, paths.append)
    return paths


def fits_order(arguments: Mapping[str, Any]) -> bool:
    return "order" in arguments and as_order(arguments["order"]).needs_fit


def fits_scale(name: str, arguments: Mapping[str, Any]) -> bool:
    has_one = any(each.name == "scale" for each in OPERATORS[name].parameters)
    return has_one and arguments.get("scale") is None


def without_fitting(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Stand-ins for these arguments, with which the operator reads no pixel."""
    plain = {k: v for k, v in arguments.items() if not (k == "order" and fits_order(arguments))}
    return plain | ({"scale": 0} if fits_scale(name, arguments) else {})
