"""The graph ordering's parameters (Lézoray, Meurie & Elmoataz 2008)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import DTypeLike

from bandmorph.errors import InputError
from bandmorph.operators.orders.base import Aliases, Order
from bandmorph.operators.orders.options import choice, number, option, several

if TYPE_CHECKING:
    from bandmorph.operators.codec import Codec


@dataclass(frozen=True, kw_only=True, repr=False)
class GraphOrder(Order):
    """Orders each window anew, along a path that starts nearest `reference` (None is black)."""

    name = "graph"
    is_global = False
    main_option = "weight"

    weight: str = option("euclidean", choice("euclidean", "angle", "mixed"))
    reference: tuple[float, ...] | None = option(None, several(number()))

    def bind(self, band_names: tuple[str, ...], dtype: DTypeLike, aliases: Aliases = ()) -> Self:
        if self.reference is not None and len(self.reference) != len(band_names):
            raise InputError(
                f"The order 'graph' needs a reference with one value for each of the "
                f"{len(band_names)} bands, but got {len(self.reference)}."
            )
        return self

    def _build_codec(self, bands: int, dtype: np.dtype) -> Codec:
        raise InputError(
            "This operator needs one order for the whole image, and 'graph' orders each window "
            "anew: two pixels can swap places from one window to the next, so openings are not "
            "idempotent and reconstructions need not end. Use 'graph' with erosion, dilation or "
            "median, or choose a global order such as 'bitmix' or 'adapted'."
        )
