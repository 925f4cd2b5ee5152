"""What the values of a classification look like, and what they are called."""

import json
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from bandmorph.errors import InputError
from bandmorph.io.metadata.bands import band_names

LEGEND_ATTRS = ("colormap", "class_names")


def _table(attribute: Any) -> Mapping[Any, Any] | None:
    """A dictionary, given as one or as JSON. Other programs name a colour ramp there."""
    with suppress(TypeError, ValueError):
        attribute = json.loads(attribute)
    return attribute if isinstance(attribute, Mapping) and attribute else None


def rgba(colour: Any) -> tuple[int, ...]:
    if isinstance(colour, str):
        colour = bytes.fromhex(colour.removeprefix("#"))
    if len(colour) not in (3, 4) or not all(part in range(256) for part in colour):
        raise ValueError(colour)
    return tuple(map(int, (*colour, 255)[:4]))


def colormap_of(array: xr.DataArray) -> dict[int, tuple[int, ...]] | None:
    """The colour table, from pixel value to (red, green, blue, alpha)."""
    given = array.attrs.get("colormap")
    try:
        table = _table(given)
        return table and {int(value): rgba(colour) for value, colour in table.items()}  # type: ignore[return-value]
    except (TypeError, ValueError):
        if isinstance(given, str):  # some other program's tag
            return None
        raise InputError(
            "The attribute colormap must map pixel values to colours, as in "
            '{1: (0, 0, 255, 255), 2: "#00ff00"}, with whole numbers from 0 to 255.'
        ) from None


def class_names_of(array: xr.DataArray) -> dict[int, str] | None:
    """The name of each class: from the attribute `class_names`, or else from CF's flags."""
    table = _table(given := array.attrs.get("class_names"))
    if table is None and isinstance(given, str | list | tuple):  # rioxarray has ENVI's as one text
        table = dict(enumerate(re.split(r"\s*,\s*", given) if isinstance(given, str) else given))
    with suppress(KeyError, TypeError, ValueError):
        if table is None and "flag_masks" not in array.attrs:
            values, meanings = (array.attrs[key] for key in ("flag_values", "flag_meanings"))
            values = re.findall(r"-?\d+", values) if isinstance(values, str) else np.ravel(values)
            table = dict(zip(values, str(meanings).split(), strict=True))
        return {int(value): str(name) for value, name in (table or {}).items()} or None
    return None


def is_labels(array: xr.DataArray) -> bool:
    """Whether the metadata is that of a label raster, whose values only number regions."""
    return array.dtype in (np.uint32, np.uint64) and band_names(array) == ("label",)


def as_text(table: Mapping[int, object]) -> str:
    return json.dumps(table, separators=(",", ":"))


def legend_attrs(array: xr.DataArray) -> dict[Hashable, object]:
    """The array's own attributes of this kind, as text that any format holds."""
    attrs: dict[Hashable, object] = {}
    for key, read in zip(LEGEND_ATTRS, (colormap_of, class_names_of), strict=True):
        if (given := array.attrs.get(key)) is not None:
            table = read(array) if isinstance(given, Mapping) else None
            attrs[key] = as_text(table) if table else given
    return attrs
