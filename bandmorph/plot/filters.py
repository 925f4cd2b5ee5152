"""The operators that one footprint is enough to call, which pictures take by name."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bandmorph.api import OPERATORS, checks
from bandmorph.api.declaration import Parameter, Validity
from bandmorph.api.values import split_list
from bandmorph.errors import InputError
from bandmorph.operators.footprints import FootprintLike
from bandmorph.operators.orders import OrderLike
from bandmorph.pipeline.arrays.calls import OperatorCall

Sizes = FootprintLike | Sequence[FootprintLike]

_SIZES = ("footprint", "sizes", "area")


def takes(name: str, parameter: str) -> bool:
    return any(each.name == parameter for each in OPERATORS[name].parameters)


def names() -> list[str]:
    def is_simple(size: Parameter | None = None, *others: Parameter) -> bool:
        optional = all(each.default is not inspect.Parameter.empty for each in others)
        return size is not None and size.name in _SIZES and optional

    simple = [name for name, operator in OPERATORS.items() if is_simple(*operator.parameters)]
    return [name for name in simple if not takes(name, "kind")]  # a profile is many pictures


def size_argument(name: str, footprint: Any, image: ArrayLike, options: Validity) -> Sizes:
    """`footprint` as the operator's second argument takes it."""
    if takes(name, "area"):
        return OperatorCall(image, options).footprint(footprint).size
    if takes(name, "sizes") and isinstance(footprint, str):
        return [int(size) if size.isdecimal() else size for size in split_list(footprint)]
    return [footprint] if takes(name, "sizes") and _is_rows(footprint) else footprint


def _is_rows(footprint: Any) -> bool:
    """Whether it is one footprint's rows of 0 and 1, and not a list of footprints."""
    with contextlib.suppress(ValueError):  # footprints of several shapes make no array
        return np.ndim(footprint) == 2
    return False


def bound(
    operator: str | Callable[..., Any], footprint: Sizes, options: Validity, by_rounds: bool = False
) -> Callable[..., Any]:
    """`operator` as a function of an image and the keyword `order`."""
    settings = {**options, "convergence": "rounds"} if by_rounds else dict(options)
    if callable(operator):
        return functools.partial(operator, **settings)
    fitting = [name for name in names() if not by_rounds or takes(name, "convergence")]
    name = checks.choice("operator", str(operator).replace("-", "_"), fitting)

    def apply(image: ArrayLike, order: OrderLike | None = None) -> ArrayLike:
        if order is not None and not takes(name, "order"):
            raise InputError(f"{name} takes no order. Choose another operator.")
        size = size_argument(name, footprint, image, options)
        ordering = {} if order is None else {"order": order}
        return OPERATORS[name].function(image, size, **ordering, **settings)

    return apply
