"""Operators' arguments as text, the way commands and job files give them."""

import functools
import operator
import re
import typing
from collections.abc import Sequence
from types import NoneType, UnionType
from typing import Any, Literal

from bandmorph.api import OPERATORS, values
from bandmorph.api.declaration import ImageLike, Parameter
from bandmorph.api.values import Kind
from bandmorph.operators.footprints import FootprintLike
from bandmorph.operators.orders import OrderLike

# These describe an array in memory, or are set when the scene is read.
_NOT_AS_TEXT = ("nodata", "valid", "channel_axis", "bands", "dtype")
_KINDS: dict[object, Kind] = {
    int: values.WHOLE,
    float: values.NUMBER,
    bool: values.FLAG,
    str: values.TEXT,
    int | str: values.NUMBER_OR_NAME,
    FootprintLike: values.FOOTPRINT,
    FootprintLike | None: values.RADIUS,
    Sequence[FootprintLike]: values.FOOTPRINTS,
    OrderLike: values.ORDER,
    ImageLike: values.RASTER,
    ImageLike | str: values.RASTER,
}


def text_parameters(name: str) -> list[Parameter]:
    """The parameters that an operator takes on the command line and in a job file."""
    return [p for p in OPERATORS[name].parameters if p.name not in _NOT_AS_TEXT]


def kind_of(hint: object) -> Kind:
    """How to read a parameter of this type from text."""
    origin, members = typing.get_origin(hint), typing.get_args(hint)
    if hint in _KINDS:
        return _KINDS[hint]
    if origin is Literal:
        return values.choice(members)
    if origin is Sequence:
        return values.list_of(kind_of(*members), values.split_list)
    if origin in (typing.Union, UnionType) and NoneType in members:
        return kind_of(functools.reduce(operator.or_, (m for m in members if m is not NoneType)))
    raise TypeError(f"No text stands for the type {hint}.")


def is_raster(parameter: Parameter) -> bool:
    """Whether a parameter is a second image, and so a path."""
    return parameter.hint in (ImageLike, ImageLike | str)


def rasters_among(name: str, arguments: dict[str, Any]) -> dict[str, str]:
    """The arguments of an operator that are paths of rasters, and no recipe such as asf:3."""
    return {
        p.name: text
        for p in filter(is_raster, OPERATORS[name].parameters)
        if isinstance(text := arguments.get(p.name), str)
        and not (p.hint != ImageLike and re.fullmatch(r"(?i)[a-z]+:[\d,x]+", text))
    }
