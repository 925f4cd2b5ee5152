"""Every declared operator and every named order, as something to run on any scene."""

import inspect
from typing import Any

import bandmorph as bm
from bandmorph.api import OPERATORS
from bandmorph.api.region_writing import RegionWriter
from bandmorph.api.writing import Writer
from bandmorph.operators.orders.catalogue import ORDERS

# For parameters without a default. An operator with another such parameter needs a line here.
_REQUIRED = {"h": 20, "area": 100, "footprint": 5, "quantile": 0.25}
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "calc": {"expression": "(band(1) - band(2)) / (band(1) + band(2)) > 0"},
    "filter_regions": {"condition": "pixels > 9 and elongation < 4"},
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


def _brightness(scene: Any) -> Any:
    """Classes that follow a scene's first band, in patches of all sizes."""
    return bm.calc(scene, "band(1) // 8 % 4", dtype="uint8")


def _labels(scene: Any) -> Any:
    return bm.label(_brightness(scene))


# For operators that do not take the scene itself, and for their other rasters.
_SUBJECTS = {
    "decode": bm.encode,
    "fill_gaps": lambda scene: bm.apply_mask(scene, _brightness(scene)),
    **dict.fromkeys(("majority", "sieve", "label", "distance"), _brightness),
    **dict.fromkeys(("regions", "filter_regions"), _labels),
}
_RASTERS = {"seed": lambda scene: bm.erosion(scene, 9), "mask": _brightness, "markers": _labels}


def writer_for(
    name: str, path: object, reading: dict[str, Any] | None = None, **arguments: Any
) -> Writer | RegionWriter:
    """What writes the result of an operator on a file, with its defaults but for `arguments`."""
    operator = OPERATORS[name]
    scene = bm.read(path, bands=1 if name == "clean_mask" else None, **(reading or {}))
    given = _ARGUMENTS.get(name, {}) | arguments
    for wanted, _, default, _ in operator.parameters:
        if default is inspect.Parameter.empty and wanted not in given:
            given[wanted] = _RASTERS[wanted](scene) if wanted in _RASTERS else _REQUIRED[wanted]
    subject = _SUBJECTS[name](scene) if name in _SUBJECTS else scene
    if name == "regions":
        return RegionWriter(subject, scene)
    return Writer(operator.function(**{operator.subject: subject}, **given))
