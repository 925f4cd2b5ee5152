"""What the names in a formula stand for."""

import difflib
import enum
from collections.abc import Sequence
from typing import NamedTuple

from bandmorph.errors import quoted


def _normalised_difference(first: str, second: str) -> str:
    return f"({first} - {second}) / ({first} + {second})"


INDICES = {
    "ndvi": _normalised_difference("nir", "red"),
    "ndwi": _normalised_difference("green", "nir"),
    "mndwi": _normalised_difference("green", "swir16"),
    "ndsi": _normalised_difference("green", "swir16"),
    "ndbi": _normalised_difference("swir16", "nir"),
    "nbr": _normalised_difference("nir", "swir22"),
    "evi": "2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)",
    "savi": "1.5 * (nir - red) / (nir + red + 0.5)",
}
NEED_REFLECTANCE = ("evi", "savi")
_MOST_LISTED = 24


class Kind(enum.Enum):
    """The type of a value. All are held as float64."""

    LOGICAL = enum.auto()
    INTEGER = enum.auto()
    REAL = enum.auto()


class Variable(NamedTuple):
    """A band, a raster or a column."""

    name: str  # "" if it has none
    kind: Kind = Kind.REAL
    aliases: tuple[str, ...] = ()  # in lower case
    number: int | None = None  # for `band(2)`

    @property
    def spelling(self) -> str:
        """How a formula names it."""
        if self.name.isidentifier():
            return self.name
        return f"band({self.number or quoted(self.name)})"


class Scope:
    """Finds variables by name. `noun` is what messages call them."""

    def __init__(self, variables: Sequence[Variable], noun: str, has_indices: bool) -> None:
        self.variables, self.noun = variables, noun
        self.indices = INDICES if has_indices else {}
        self._exact: dict[str | float, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        self._aliases: dict[str, list[int]] = {}
        for position, (name, _, aliases, number) in enumerate(variables):
            if number:
                self._exact.setdefault(number, []).append(position)
            if name:
                self._exact.setdefault(name, []).append(position)
                self._folded.setdefault(name.casefold(), []).append(position)
            for alias in dict.fromkeys(aliases):
                self._aliases.setdefault(alias, []).append(position)

    def find(self, key: str | float) -> list[int]:
        """The positions of the variables that fit best: as written, in any case, or by alias."""
        if key in self._exact or not isinstance(key, str):
            return self._exact.get(key, [])
        return self._folded.get(key.casefold()) or self._aliases.get(key.casefold(), [])

    def nearest(self, name: str) -> str:
        """A sentence that suggests a known name, if one is near."""
        known = {word: word for word in (*self.indices, *self._aliases)}
        known |= {word: self.variables[at[0]].spelling for word, at in self._folded.items()}
        near = difflib.get_close_matches(name.casefold()[:100], known, 1)
        return f"Did you mean {known[near[0]]}? " if near else ""

    def listing(self) -> str:
        shown = [
            f"{each.spelling} ({each.aliases[0]})"
            if each.aliases and each.aliases[0] != each.name.casefold()
            else each.spelling
            for each in self.variables[:_MOST_LISTED]
        ]
        more = ", ..." * (len(self.variables) > _MOST_LISTED)
        return f"The {self.noun}s are: {', '.join(shown)}{more}."

    def counting(self) -> str:
        """A sentence on the numbers that `band` takes, if it takes any."""
        last = max((each.number or 0 for each in self.variables), default=0)
        return f"In an expression, bands count from 1, up to band({last}). " if last else ""
