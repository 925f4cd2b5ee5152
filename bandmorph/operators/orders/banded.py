"""What the total orders share: a choice of bands, an offset and stretch, and a fitted model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bandmorph.errors import InputError, band_choices
from bandmorph.operators.orders.base import Aliases, Order
from bandmorph.operators.orders.model import Model, ModelLayout, rounded
from bandmorph.operators.orders.options import (
    Band,
    band,
    integer,
    number,
    option,
    positive,
    several,
)
from bandmorph.operators.orders.sample import Sample

if TYPE_CHECKING:
    from bandmorph.operators.codec import Codec

Scaling = tuple[float, ...] | str | None
PERCENTILES = (1.0, 99.0)


class SortKey(NamedTuple):
    """Fields of whole numbers, compared in turn."""

    #: The bits that each field needs, at most 64.
    widths: tuple[int, ...]
    #: From contiguous (band, n) pixels, one array of n for each field.
    compute: Callable[[NDArray], Iterable[NDArray]]


@dataclass(frozen=True, kw_only=True, repr=False)
class BandedOrder(Order):
    """Compares a key made from the chosen bands; the pixel's own values break ties."""

    bands: tuple[Band, ...] | None = option(None, several(band))
    offset: Scaling = option(None, several(number(), "fit"), bare="fit")
    stretch: Scaling = option(None, several(positive, "fit", "shared"), bare="fit")
    percentiles: tuple[float, ...] = option(PERCENTILES, several(number(0, 100)))
    model: Model | None = None

    #: The arrays that fitting gives, with names for their axes; empty if it gives none.
    model_layout: ClassVar[ModelLayout] = {}

    def __post_init__(self) -> None:
        if len(self.percentiles) != 2 or self.percentiles[0] >= self.percentiles[1]:
            raise InputError("percentiles takes a low and a high value, such as percentiles=2/98.")
        if self.percentiles != PERCENTILES and not self._fits_scaling:
            raise InputError("percentiles applies only with offset=fit or stretch=fit. Add one.")

    @property
    def needs_fit(self) -> bool:
        return self._fits_scaling or (bool(self.model_layout) and self.model is None)

    @property
    def learnt(self) -> Model:
        assert self.model is not None, "only a fitted order builds a codec"
        return self.model

    @property
    def is_scaled(self) -> bool:
        return self.offset is not None or self.stretch is not None

    @property
    def _fits_scaling(self) -> bool:
        return isinstance(self.offset, str) or isinstance(self.stretch, str)

    def bind(self, band_names: tuple[str, ...], dtype: DTypeLike, aliases: Aliases = ()) -> Self:
        bound = self
        if self.bands is not None:
            positions = self._positions(self.bands, band_names, aliases)
            if len(set(positions)) < len(positions):
                raise InputError(
                    f"The order {str(self)!r} names a band twice. Name each once. "
                    + band_choices(band_names, aliases, 0)
                )
            bound = replace(self, bands=positions)
        count = len(bound.chosen(len(band_names)))
        bound._check_scaling(count)
        bound._check(count, np.dtype(dtype))
        if self.model is not None:
            fitted = self.model.sizes(self.model_layout)["band"]
            self._need(count == fitted, f"the {fitted} bands that it was fitted to", count)
        return bound

    def _positions(
        self, wanted: Sequence[Band], names: tuple[str, ...], aliases: Aliases
    ) -> tuple[int, ...]:
        exact, loose, spelled = (defaultdict[str, list[int]](list) for _ in range(3))
        for at, (name, words) in enumerate(zip_longest(names, aliases, fillvalue=())):
            exact[str(name)].append(at)
            loose[str(name).lower()].append(at)
            for word in set(words):
                spelled[word].append(at)

        def position(band: Band) -> int:
            if isinstance(band, int):
                found = [band] if 0 <= band < len(names) else []
            else:
                found = exact[band] or loose[band.lower()] or spelled[band.lower()]
            if len(found) != 1:
                raise InputError(
                    f"The order {str(self)!r} needs band {band!r}, but the image has "
                    f"{'several' if found else 'no such band'}. {band_choices(names, aliases, 0)}"
                )
            return found[0]

        return tuple(map(position, wanted))

    def _check_scaling(self, count: int) -> None:
        for name, values in (("offset", self.offset), ("stretch", self.stretch)):
            if isinstance(values, tuple) and len(values) not in (1, count):
                raise InputError(
                    f"The order {self.name!r} has {len(values)} values of {name} for {count} "
                    "bands. Give one value, or one for each band that the order uses."
                )

    def _check(self, count: int, dtype: np.dtype) -> None:
        """Refuse a count of chosen bands, or a type, that the order cannot take."""

    def _need(self, met: bool, what: str, count: int) -> None:
        if not met:
            raise InputError(
                f"The order {self.name!r} needs {what}, but got {count}. Select them when "
                "reading, or name them in the order's option, as in bands=nir/red."
            )

    def chosen(self, bands: int) -> tuple[int, ...]:
        """The positions of the bands that make the key, the most significant first."""
        return tuple(range(bands)) if self.bands is None else tuple(map(int, self.bands))

    def ranked(self, bands: int) -> tuple[int, ...]:
        """The chosen bands, then those that are carried along."""
        chosen = self.chosen(bands)
        return chosen + tuple(sorted(set(range(bands)) - set(chosen)))

    def scaling(self, count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The offset and stretch of each chosen band; 0 and 1 until they are known."""
        offset = self.offset if isinstance(self.offset, tuple) else 0.0
        stretch = self.stretch if isinstance(self.stretch, tuple) else 1.0
        return np.full(count, offset, np.float64), np.full(count, stretch, np.float64)

    def values(self, pixels: NDArray) -> NDArray[np.float64]:
        """The chosen bands of (band, n) pixels as floats, offset and stretched."""
        chosen = pixels if self.bands is None else pixels[list(self.chosen(len(pixels)))]
        values = np.array(chosen, np.float64, order="C")
        if self.is_scaled:
            offset, stretch = self.scaling(len(values))
            values -= offset[:, None]
            values *= stretch[:, None]
        return values

    def numbers(self, pixels: NDArray) -> NDArray:
        """The same as `values`, but in the pixels' own type if a kernel can convert it."""
        if self.is_scaled or pixels.dtype.kind == "b" or pixels.dtype == np.float16:
            return self.values(pixels)
        chosen = pixels if self.bands is None else pixels[list(self.chosen(len(pixels)))]
        return np.require(chosen, requirements=("C", "W"))

    def fitted(self, sample: Sample) -> Self:
        order = self._with_fitted_scaling(sample) if self._fits_scaling else self
        return replace(order, model=order._learn(sample)) if order.needs_fit else order

    def _fitting_memory(self, sample: Sample) -> int:
        bands = len(self.chosen(len(sample.pixels)))
        covariances = 48 * bands**2 if self.model_layout else 0
        return 32 * bands * len(sample.drawn) + covariances

    def _with_fitted_scaling(self, sample: Sample) -> Self:
        values = sample.pixels[:, sample.drawn][list(self.chosen(len(sample.pixels)))]
        low, high = np.percentile(values.astype(np.float64), self.percentiles, 1, method="nearest")
        if isinstance(self.offset, tuple):
            low = self.scaling(len(values))[0]
        stretch = self.stretch
        if isinstance(stretch, str):
            spans = high - low if stretch == "fit" else np.max(high - low, keepdims=True)
            spans = np.clip(np.where(spans > 0, spans, self._stretched_span), 1e-290, 1e290)
            stretch = tuple(rounded(self._stretched_span / spans).tolist())
        offset = self.offset if isinstance(self.offset, tuple) else tuple(low.tolist())
        return replace(self, offset=offset, stretch=stretch, percentiles=PERCENTILES)

    @property
    def _stretched_span(self) -> float:
        """What a fitted stretch makes of the distance between the two percentiles."""
        return 1.0

    def _learn(self, sample: Sample) -> Model:
        raise NotImplementedError

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        raise NotImplementedError

    def _build_codec(self, bands: int, dtype: np.dtype) -> Codec:
        from bandmorph.operators.orders.keyed import KeyedCodec

        return KeyedCodec(bands, dtype, self._key(bands, dtype), self.ranked(bands))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | ({"model": self.model.to_dict()} if self.model else {})

    def _identity(self) -> str:
        return f"{self} {self.model.digest}" if self.model else str(self)

    def _remark(self) -> str:
        return f", fitted ({self.token})" if self.model else super()._remark()


@dataclass(frozen=True, kw_only=True, repr=False)
class LevelOrder(BandedOrder):
    """An order on whole numbers. An offset or stretch maps each band to levels first."""

    depth: int | None = option(None, integer(1, 32))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth is not None and not self.is_scaled:
            raise InputError("depth applies only with an offset or a stretch. Add one.")

    def _check(self, count: int, dtype: np.dtype) -> None:
        if dtype.kind == "f" and self.offset is not None and self.stretch is None:
            raise InputError(
                f"On floats, the order {str(self)!r} needs a stretch as well as an offset: "
                "add stretch=10000 for reflectance, say, or stretch=shared to fit one."
            )

    def level_depth(self, dtype: np.dtype) -> int:
        """How many bits a level has."""
        return self.depth or (16 if self.stretch is not None else min(8 * dtype.itemsize, 32))

    def level_type(self, dtype: np.dtype) -> np.dtype:
        return np.min_scalar_type(2 ** self.level_depth(dtype) - 1) if self.is_scaled else dtype

    @property
    def _stretched_span(self) -> float:
        return 2.0 ** (self.depth or 16)

    def levels(self, pixels: NDArray) -> NDArray:
        """The chosen bands of (band, n) pixels: as they are, or as unsigned levels if scaled."""
        chosen = pixels if self.bands is None else pixels[list(self.chosen(len(pixels)))]
        if not self.is_scaled:
            return chosen
        from bandmorph.operators.kernels.keys.scalars import quantise

        levels = np.empty(chosen.shape, self.level_type(pixels.dtype))
        if chosen.dtype.kind == "b" or chosen.dtype == np.float16:
            chosen = chosen.astype(np.float32)
        top = 2.0 ** self.level_depth(pixels.dtype) - 1
        quantise(chosen, *self.scaling(len(chosen)), top, levels)
        return levels
