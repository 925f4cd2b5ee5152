"""Attributes as GDAL's tags, which are text, and whose names end at a colon or an equals sign."""

import re
from collections.abc import Hashable, Mapping

import numpy as np

_NUMBER_LISTS = ("flag_values", "flag_masks")


def _escaped(name: Hashable) -> str:
    text = re.sub(r"[:=]|%(?=3A|3D|25|6E|62)", lambda match: f"%{ord(match[0]):X}", str(name))
    return {"ns": "%6Es", "bidx": "%62idx"}.get(text, text)  # rasterio's own arguments


def unescaped(name: Hashable) -> Hashable:
    if not isinstance(name, str):
        return name
    return re.sub(r"%(3A|3D|25|6E|62)", lambda match: chr(int(match[1], 16)), name)


def _text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.ndim:  # whose own text leaves out the middle
        return "{" + ",".join(map(str, value.flat)) + "}"  # as GDAL has NetCDF's lists
    return str(value)


def tags_for(attrs: Mapping[Hashable, object]) -> dict[str, str]:
    return {_escaped(name): _text(value) for name, value in attrs.items()}


def attrs_of(tags: Mapping[str, str]) -> dict[Hashable, object]:
    attrs: dict[Hashable, object] = {unescaped(name): text for name, text in tags.items()}
    for name in tags.keys() & _NUMBER_LISTS:
        if re.fullmatch(r"\{-?\d{1,18}(,-?\d{1,18})*\}", tags[name]):
            attrs[name] = np.array(tags[name][1:-1].split(","), np.int64)
    return attrs
