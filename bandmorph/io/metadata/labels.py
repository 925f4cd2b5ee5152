"""Coordinates of pandas' own kinds, as plain values that a file can hold."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr


def as_text(label: object) -> str:
    """A label as a band's name: a date without its idle zeros, and a tuple as its parts."""
    if type(label) is str:
        return label
    if isinstance(label, tuple):
        return "_".join(map(as_text, label))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if hasattr(label, "isoformat"):
        return label.isoformat().removesuffix("T00:00:00")
    return str(label)


def band_labels(coordinate: xr.Variable) -> list[object]:
    """Numbers as they are, and any other label as text."""
    values = coordinate.to_numpy().ravel()
    if values.dtype.kind in "biuf":
        return values.tolist()
    return [label if isinstance(label, int | float) else as_text(label) for label in values]


def plain(coordinate: xr.Variable) -> xr.Variable:
    """Times with a zone in UTC, periods by their start, and any other object as text."""
    if isinstance(coordinate.dtype, np.dtype) and coordinate.dtype != object:
        is_index = isinstance(coordinate, xr.IndexVariable)  # perhaps one level of several
        return (
            xr.Variable(coordinate.dims, coordinate.values, coordinate.attrs)
            if is_index
            else coordinate
        )
    objects = np.array(coordinate.to_numpy(), object).ravel()
    index = pd.Index(objects, tupleize_cols=False).infer_objects()
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        values = (index if index.tz is None else index.tz_convert(None)).to_numpy()
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        values = index.to_numpy()
    elif all(hasattr(each, "calendar") for each in objects):  # cftime's, which xarray encodes
        values = objects
    else:
        values = np.array(list(map(as_text, objects)), object)
    return xr.Variable(coordinate.dims, values.reshape(coordinate.shape), coordinate.attrs)


def storable_name(name: Hashable) -> str:
    """A coordinate's name as that of a folder, and as a word of CF's list of coordinates."""
    return "_".join(str(name).replace("/", " ").split()).lstrip(".") or "_"
