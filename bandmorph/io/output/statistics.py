"""What tiles report of their pixels, and what that adds up to."""

from __future__ import annotations

import decimal
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple


class Tally(NamedTuple):
    """Of the valid, finite values of one band. The sums are exact."""

    size: int = 0
    least: float | None = None
    greatest: float | None = None
    total: Fraction = Fraction(0)
    squares: Fraction = Fraction(0)

    def joined(self, other: Tally) -> Tally:
        if not (self.size and other.size):
            return self if self.size else other
        ends: Any = (self.least, self.greatest, other.least, other.greatest)
        sums = self.total + other.total, self.squares + other.squares
        return Tally(self.size + other.size, min(ends), max(ends), *sums)

    def gdal_items(self, pixels: int) -> dict[str, str]:
        """The band's metadata, for a band of that many pixels."""
        items: dict[str, Any] = {"VALID_PERCENT": 100 * self.size / pixels}
        if self.size:
            mean = self.total / self.size
            variance = self.squares / self.size - mean**2
            digits = decimal.Context(prec=40)  # a variance may lie beyond the floats
            deviation = digits.sqrt(digits.divide(variance.numerator, variance.denominator))
            items |= {"MINIMUM": self.least, "MAXIMUM": self.greatest}
            items |= {"MEAN": float(mean), "STDDEV": float(deviation)}
        return {f"STATISTICS_{name}": repr(value + 0) for name, value in sorted(items.items())}


class Census(NamedTuple):
    """Of a tile, or of many. A file has its mask only if some tile needs it."""

    unmarked: int  # invalid pixels that a reader of nodata alone takes for valid
    needs_mask: bool
    with_mask: tuple[Tally, ...]  # for each band
    without_mask: tuple[Tally, ...]

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return self.with_mask if self.needs_mask else self.without_mask

    def joined(self, other: Census) -> Census:
        return Census(
            self.unmarked + other.unmarked,
            self.needs_mask or other.needs_mask,
            tuple(map(Tally.joined, self.with_mask, other.with_mask)),
            tuple(map(Tally.joined, self.without_mask, other.without_mask)),
        )

    def to_json(self) -> list[Any]:
        lists = ([[*tally[:3], *map(str, tally[3:])] for tally in each] for each in self[2:])
        return [self.unmarked, self.needs_mask, *lists]

    @classmethod
    def from_json(cls, fields: list[Any]) -> Census:
        def tallies(rows: Iterable[list[Any]]) -> tuple[Tally, ...]:
            return tuple(Tally(*row[:3], *map(Fraction, row[3:])) for row in rows)  # type: ignore[call-arg,arg-type]

        unmarked, needs_mask, with_mask, without_mask = fields
        return cls(unmarked, needs_mask, tallies(with_mask), tallies(without_mask))
