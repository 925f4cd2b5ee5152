"""Every declared operator and every named order, as something to run on any scene."""

import inspect
from typing import Any

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.operators.orders.catalogue import ORDERS

# For parameters without a default. An operator with another such parameter needs a line here.
_REQUIRED = {"h": 20, "area": 100, "footprint": 5, "quantile": 0.25}
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "h_maxima": {"order": "marginal"},
    "h_minima": {"order": "marginal"},
    "median_composite": {"dim": "band"},
    "clean_mask": {"bits": [0], "closing": 2, "opening": 1, "buffer": 5},
}
# For orders that take only so many bands. The scene needs six.
_ORDER_OPTIONS = {
    "band": "0",
    **dict.fromkeys(("ndvi", "zigzag", "regazzoni"), "bands=0/1"),
    **dict.fromkeys(("mm-rgb", "i-rgb", "lsh", "slh", "hsl"), "bands=0/1/2"),
    **dict.fromkeys(("lex2", "bmix2"), "bands=0/1/2/3/4/5"),
}

OPERATOR_NAMES = sorted(OPERATORS)
ORDER_NAMES = [f"{name}:{_ORDER_OPTIONS.get(name, '')}".rstrip(":") for name in ORDERS]


def applied(
    name: str, path: object, reading: dict[str, Any] | None = None, **arguments: Any
) -> Any:
    """The lazy result of an operator on a file, with its defaults but for `arguments`."""
    operator = OPERATORS[name]
    scene = bm.read(path, bands=1 if name == "clean_mask" else None, **(reading or {}))
    given = _ARGUMENTS.get(name, {}) | arguments
    for parameter in operator.parameters:
        if parameter.default is inspect.Parameter.empty and parameter.name not in given:
            is_seed = parameter.name == "seed"
            given[parameter.name] = bm.erosion(scene, 9) if is_seed else _REQUIRED[parameter.name]
    subject = bm.encode(scene) if name == "decode" else scene
    return operator.function(**{operator.subject: subject}, **given)
