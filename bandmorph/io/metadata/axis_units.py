"""Units of length and angle, as CF files spell them."""

import math
import re
from collections.abc import Mapping
from typing import Any

_PREFIXES = {
    **{"": 1.0, "k": 1e3, "kilo": 1e3, "h": 1e2, "hecto": 1e2, "deka": 10.0, "deca": 10.0},
    **{"d": 0.1, "deci": 0.1, "c": 1e-2, "centi": 1e-2, "m": 1e-3, "milli": 1e-3},
    **{"u": 1e-6, "µ": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9},
}
_METRES = {
    **{prefix + word: size for prefix, size in _PREFIXES.items() for word in ("meter", "metre")},
    **{prefix + "m": size for prefix, size in _PREFIXES.items() if len(prefix) < 2},
    **dict.fromkeys(("ft", "foot", "feet", "internationalfoot", "internationalfeet"), 0.3048),
    **dict.fromkeys(("ussurveyfoot", "ussurveyfeet", "usft", "ftus", "footus"), 1200 / 3937),
    **{"yd": 0.9144, "yard": 0.9144, "mi": 1609.344, "mile": 1609.344},
    **{"nmile": 1852.0, "nauticalmile": 1852.0, "micron": 1e-6},
}
_RADIANS = {
    **{prefix + word: size for prefix, size in _PREFIXES.items() for word in ("rad", "radian")},
    **dict.fromkeys(("deg", "degree", "arcdegree"), math.pi / 180),
}
_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)?[\s*.]*(.*)", re.DOTALL)
_DEGREES = re.compile(r"degrees?[ _]?(?:(?P<y>n|north)|(?P<x>e|east))", re.IGNORECASE)
_ROLE_OF_NAME = {"lat": "y", "latitude": "y", "lon": "x", "longitude": "x"}


def _size(units: object, sizes: dict[str, float]) -> float | None:
    match = _QUANTITY.fullmatch(str(units).lower())
    assert match is not None
    word = re.sub(r"[\s_-]", "", match[2])
    size = sizes.get(word) or sizes.get(word.removesuffix("s"))
    return size and size * float(match[1] or 1)


def metres_in(units: object) -> float | None:
    """The length of a unit such as "km" or "100 metres"; None if it is no length."""
    return _size(units, _METRES)


def radians_in(units: object) -> float | None:
    return _size(units, _RADIANS)


def geographic_role(name: object, attrs: Mapping[Any, object]) -> str | None:
    """Gives "y" for a latitude, "x" for a longitude, and None for any other variable."""
    if match := _DEGREES.fullmatch(str(attrs.get("units")).strip()):
        return match.lastgroup
    words = (str(attrs.get("standard_name")), str(name).lower())
    return next((_ROLE_OF_NAME[word] for word in words if word in _ROLE_OF_NAME), None)
