"""What kind of thing each image of a picture holds, and which images share their colours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bandmorph.api import checks
from bandmorph.errors import InputError
from bandmorph.io import metadata
from bandmorph.io.metadata.bands import Band
from bandmorph.plot import categories, colours, scales
from bandmorph.plot.colours import Painting, Stretch
from bandmorph.plot.views import Thumbnail, View

# What these operators give is another quantity than what they take, even if of the same type.
_MEASURES = ("calc", "paint", "distance", "building_index", "shadow_index")
_DIFFERENCES = ("gradient", "white_tophat", "black_tophat")
# A band of a few whole numbers is a class map if it came from the first, or goes into the second.
_GIVE_CLASSES = {"majority", "sieve", "calc", "paint"}
_TAKE_CLASSES = {"majority", "sieve", "label"}
_MOST_GUESSED_CLASSES = 40
# So is one that is drawn alone, unless it is too small to hold many values.
_LEAST_CELLS_A_CLASS = 100


def _operators(view: View) -> list[str]:
    return [str(step.get("operator")) for step in view.steps]


def _quantities(view: View) -> list[str]:
    """What the image's values came to stand for, step by step."""
    names = []
    for operator, step in zip(_operators(view), view.steps, strict=True):
        if step.get("depth") is True:
            names.append("depth")
        elif operator == "calc" and isinstance(step.get("expression"), str):
            names.append(step["expression"])
        elif operator in _MEASURES or operator in _DIFFERENCES:
            names.append(operator)
    return names


def _measure(view: View) -> str | None:
    """The name of the quantity that an operator measured, if the image holds one."""
    *_, last = None, *_quantities(view)
    return None if last in _DIFFERENCES else last


def _scale_name(view: View, band: Band) -> str:
    measure = _measure(view)
    is_named = band.name not in ("", "value") and measure != "depth"  # which has the heights' name
    return band.name if is_named else measure or "value"


class Panel(NamedTuple):
    view: View
    chosen: list[int]  # the positions of the bands that are shown
    sample: Thumbnail
    kind: str | None  # as given, or as the type and metadata say
    is_like_first: bool  # its values mean what those of the first panel do


def _checked(kind: str | None, view: View, chosen: Sequence[int]) -> str | None:
    if kind is None:
        return None
    checks.choice("kind", kind, ("labels", "classes", "values"))
    if len(chosen) > 1:
        raise InputError(
            f"A picture of {kind} shows one band, and the image has {len(view.bands)}. Choose one "
            "with bands."
        )
    if kind != "values" and view.array.dtype.kind == "f":
        raise InputError(
            f"{kind} are whole numbers, and the image is {view.array.dtype}. Use astype."
        )
    return kind


def _stated_kind(view: View, chosen: Sequence[int]) -> str | None:
    if len(chosen) > 1:
        return None
    if view.array.dtype == bool:
        return "mask"
    if metadata.is_labels(view.array):
        return "labels"
    if view.array.dtype.kind == "f":  # classes too, once xarray has made their nodata NaN
        return "classes" if metadata.colormap_of(view.array) else None
    has_legend = metadata.colormap_of(view.array) or metadata.class_names_of(view.array)
    return "classes" if has_legend else None


def _positions_in(result: View, first: Panel) -> list[int]:
    """The bands of the same names; of a profile, those of its last level."""
    ours, theirs = ([band.name for band in view.bands] for view in (first.view, result))
    if len(ours) == len(theirs):
        reordered = len(set(ours)) == len(ours) and set(ours) == set(theirs)
        return [theirs.index(ours[at]) for at in first.chosen] if reordered else first.chosen
    last = [len(theirs) - len(ours) + at for at in first.chosen]
    suffixes = (f"_{ours[at] or at + 1}" for at in first.chosen)
    is_level = len(theirs) > len(ours) and all(
        theirs[at].endswith(suffix) for at, suffix in zip(last, suffixes, strict=True)
    )
    return last if is_level else colours.choose(result.bands, None)


class Panels:
    """An image and results of it. Each is sampled as it is added, and must be open only then.

    An image that `is_alone` is all that the picture is about, so its pixels may tell its kind.
    """

    def __init__(self, view: View, kind: str | None = None, *, is_alone: bool = False) -> None:
        self._is_alone = is_alone
        chosen = colours.choose(view.bands, view.frame.bands)
        kind = _checked(kind, view, chosen) or _stated_kind(view, chosen)
        sample = view.regions(chosen[0]) if kind == "labels" else view.sample(chosen)
        self._panels = [Panel(view, chosen, sample, kind, True)]

    def add(self, view: View, kind: str | None = None) -> None:
        first = self._panels[0]
        is_same_quantity = _quantities(view) == _quantities(first.view)
        has_new_bands = _measure(view) and not is_same_quantity
        chosen = colours.choose(view.bands, None) if has_new_bands else _positions_in(view, first)
        kind = _checked(kind, view, chosen) or _stated_kind(view, chosen)
        is_like_first = (
            len(view.bands) == len(first.view.bands)
            and is_same_quantity
            and not view.is_derived
            and kind in (None, first.kind)
        )
        kind = first.kind if is_like_first else kind
        pixels, valid = view.regions(chosen[0]) if kind == "labels" else view.sample(chosen)
        if kind == "labels" and first.kind != "labels":  # its 0 stands for invalid pixels too
            valid = valid & (first.sample.valid | (pixels[0] != 0))
        elif view.is_derived and not view.steps:  # a bare array does not know its own nodata
            valid = valid & first.sample.valid
        self._panels.append(Panel(view, chosen, Thumbnail(pixels, valid), kind, is_like_first))

    def sample(self, position: int) -> Thumbnail:
        return self._panels[position].sample

    def _groups(self) -> list[list[int]]:
        """The positions of the panels that share their colours."""
        positions = range(len(self._panels))
        alike = [at for at in positions if self._panels[at].is_like_first]
        return [alike, *([at] for at in positions if at not in alike)]

    def kind(self, position: int = 0) -> str | None:
        """As given or stated, or else as the operators suggest. None for imagery."""
        view, chosen, (pixels, valid), kind, _ = self._panels[position]
        if kind or len(chosen) > 1:
            return kind
        earlier, every = _operators(view), _operators(self._panels[-1].view)
        is_suggested = {*earlier} & _GIVE_CLASSES or {*every[len(earlier) :][:1]} & _TAKE_CLASSES
        band, is_alone = view.bands[chosen[0]], self._is_alone
        if view.array.dtype.kind in "iu" and band.scale == 1:
            most = _MOST_GUESSED_CLASSES if is_suggested else 0
            if is_alone and not (is_suggested or band.units or _quantities(view)):
                most = min(_MOST_GUESSED_CLASSES, valid.size // _LEAST_CELLS_A_CLASS)
            if most and np.unique(pixels[0][valid]).size <= most:
                return "classes"
        # In grey, the voids of an elevation model would look like its peaks.
        is_quantity = is_alone and len(view.bands) == 1 and view.array.dtype.kind == "f"
        return "values" if is_quantity or _measure(view) else None

    def _paint(self, group: Sequence[int]) -> list[Painting]:
        view, chosen, *_ = self._panels[group[0]]
        samples, kind = [self.sample(at) for at in group], self.kind(group[0])
        if kind == "mask":
            return categories.masks(samples)
        if kind == "labels":
            return categories.labels(samples, view)
        if kind == "classes":
            return categories.classes(samples, view)
        if kind == "values" or len(chosen) == len(self._panels) == 1:
            band = view.bands[chosen[0]]
            return scales.values(samples, band, _scale_name(view, band), is_grey=kind is None)
        # Clouds that a later panel has masked would leave the ground nearly black.
        shared = np.logical_and.reduce([sample.valid for sample in samples])
        stretch = Stretch.fitted(samples[0]._replace(valid=shared) if shared.any() else samples[0])
        return [Painting(stretch.paint(sample)) for sample in samples]

    def paintings(self) -> list[Painting]:
        """One for each image. Of those with the same legend and scale, the last shows them."""
        painted: dict[int, Painting] = {}
        for group in self._groups():
            *others, last = paintings = self._paint(group)
            if all(each[1:] == last[1:] for each in others):
                paintings = [*(each._replace(has_key=False) for each in others), last]
            painted |= zip(group, paintings, strict=True)
        return [painted[at] for at in sorted(painted)]

    @property
    def bands_remark(self) -> str:
        """Which bands are shown. A lone band without a name needs no mention."""
        names = (
            colours.describe(view.bands, chosen)
            for at, (view, chosen, _, kind, is_like_first) in enumerate(self._panels)
            if (at == 0 or not is_like_first) and (len(view.bands) > 1 or not self.kind(at))
        )
        return ", then ".join(dict.fromkeys(names))

    @property
    def stretch_remark(self) -> str:
        groups = self._groups()
        if len(self._panels) == 1 or any(self.kind(group[0]) for group in groups):
            return ""
        return "one stretch for all panels" if len(groups) == 1 else "a stretch for each panel"
