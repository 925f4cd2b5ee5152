"""The values that a user gives to regions, in the form that paints them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bandmorph.errors import InputError, quoted
from bandmorph.io.metadata.legends import as_text, rgba
from bandmorph.operators.regions.painting import Palette


def _as_series(values: object) -> pd.Series:
    if isinstance(values, Mapping):
        values = pd.Series(dict(values), dtype=None if values else float)
    if not isinstance(values, pd.Series):
        raise InputError(
            f"values is a Series or a mapping from labels; got a {type(values).__name__}. "
            "Select one column of a table, or make one with pd.Series(values, index=table.index)."
        )
    if values.index.has_duplicates:
        label = values.index[values.index.duplicated()][0]
        raise InputError(f"values has more than one value for the label {label}. Keep one.")
    return values.dropna().infer_objects()


def _labels(index: pd.Index) -> np.ndarray:
    labels = index.get_level_values(-1).infer_objects()
    if len(labels) and (labels.dtype.kind not in "iu" or labels.min() < 0):
        raise InputError(
            "The index or keys of values are labels, which are whole numbers from 1 up; got "
            f"{labels.dtype}, such as {labels[0]!r}."
        )
    return labels.to_numpy(np.uint64)


def _slice_numbers(index: pd.Index, slices: Sequence[pd.Index]) -> np.ndarray:
    """The number of each value's slice, or -1 if the labels have no such slice."""
    if index.nlevels == 1:
        return np.zeros(len(index), np.int64)
    if index.nlevels != len(slices) + 1:
        wanted = ", ".join([*(str(each.name) for each in slices), "label"])
        raise InputError(
            f"The index of values has {index.nlevels} levels, where these labels have: {wanted}. "
            "Select one slice of the values, as with .loc[date]."
        )
    every = pd.MultiIndex.from_product(list(slices)) if slices[1:] else slices[0]
    if every.has_duplicates:
        raise InputError("Two slices of the labels have the same date. Paint them one by one.")
    numbers = every.get_indexer(index.droplevel(-1))
    if len(numbers) and numbers.max() < 0:
        raise InputError("values has none of the labels' slices, such as dates. Check its index.")
    return numbers


def _numbers_and_names(series: pd.Series) -> tuple[np.ndarray, dict[int, str] | None]:
    if series.dtype.kind in "biuf":
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", series.dtype)), None
    classes = series.astype("category").cat
    if classes.categories.dtype.kind in "biuf":
        return classes.categories.to_numpy()[classes.codes], None
    if not all(isinstance(name, str) for name in classes.categories):
        raise InputError(f"values are all numbers or all text; got {series.dtype}. Convert them.")
    codes = classes.codes.to_numpy(np.min_scalar_type(len(classes.categories))) + np.uint8(1)
    return codes, dict(enumerate(classes.categories, 1))


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """A colour table needs uint8 or uint16. The type's greatest value stays free for nodata."""
    if numbers.dtype.kind not in "iu" or numbers.dtype in (np.uint8, np.uint16):
        return numbers
    narrow = np.min_scalar_type(int(numbers.max(initial=0)) + 1)
    return numbers.astype(narrow) if narrow.itemsize <= 2 and (numbers >= 0).all() else numbers


def palette_of(
    values: object, slices: Sequence[pd.Index], is_coloured: bool
) -> tuple[Palette, dict[int, str] | None]:
    """Text becomes classes from 1 up, whose names come second."""
    series = _as_series(values)
    labels, at = _labels(series.index), _slice_numbers(series.index, slices)
    numbers, names = _numbers_and_names(series)
    numbers = _narrowed(numbers) if is_coloured else numbers
    kept = np.lexsort((labels, at))
    kept = kept[(labels[kept] > 0) & (at[kept] >= 0)]
    return Palette(at[kept], labels[kept], numbers[kept], series.index.nlevels > 1), names


def _colours(colormap: object, classes: Mapping[int, str | int]) -> dict[int, tuple[int, ...]]:
    """Each class needs one, so that a misspelt name does not pass unnoticed."""
    if not isinstance(colormap, Mapping):
        raise InputError(f"colormap maps classes to colours; got a {type(colormap).__name__}.")
    colours = {}
    for number, name in classes.items():
        given = colormap.get(name, colormap.get(number))
        try:
            if any(isinstance(part, float) for part in given):  # Matplotlib's run up to 1
                raise ValueError(given)
            colours[number] = rgba(given)
        except (TypeError, ValueError):
            has = "no colour" if given is None else f"the colour {quoted(given)}"
            raise InputError(
                f'colormap has {has} for the class {quoted(name)}. Give one such as "#3070c0" or '
                "(48, 112, 192)."
            ) from None
    return colours


def legend_of(palette: Palette, names: dict[int, str] | None, colormap: object) -> dict[str, str]:
    """The attributes that name and colour the painted classes."""
    legend = {"class_names": as_text(names)} if names else {}
    if colormap is not None:
        if palette.values.size and palette.values.dtype.kind not in "iu":
            raise InputError(
                f"A colormap needs text or whole numbers as values; got {palette.values.dtype}."
            )
        classes = names or {number: number for number in np.unique(palette.values).tolist()}
        legend["colormap"] = as_text(_colours(colormap, classes))
    return legend
