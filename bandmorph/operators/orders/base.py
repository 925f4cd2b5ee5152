"""What every order is: a small frozen value that can build a codec."""

from __future__ import annotations

import functools
import hashlib
import html
import json
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bandmorph.errors import InputError
from bandmorph.operators.orders.options import show

if TYPE_CHECKING:
    from bandmorph.operators.codec import Codec
    from bandmorph.operators.orders.sample import Sample

FORMAT = "bandmorph-order"
FORMAT_VERSION = 1
Aliases = Sequence[Sequence[str]]  # for each band, its other names in lower case


@dataclass(frozen=True, kw_only=True, repr=False)
class Order:
    """A way to say which of two pixel vectors is the greater.

    Every operator takes one as `order`. Get one from `fit_order`, `load_order` or `key_order`;
    an order that needs no fitting is simply named by a string. Orders are immutable, and `str`
    gives their name and options.

    Examples
    --------
    >>> image = np.arange(32, dtype="uint8").reshape(2, 4, 4)
    >>> order = bm.fit_order(image, "bitmix:offset=fit,percentiles=0/100")
    >>> isinstance(order, bm.Order), str(order)
    (True, 'bitmix:offset=0/16')
    """

    name: ClassVar[str]
    is_global: ClassVar[bool] = True
    is_marginal: ClassVar[bool] = False
    #: The option that may be given by its value alone, as in "band:nir".
    main_option: ClassVar[str | None] = None
    #: The memory that fitting took, if this process fitted it. A plan covers that too.
    _fit_bytes: int = field(default=0, compare=False)

    @property
    def needs_fit(self) -> bool:
        """Whether the order has yet to learn something from a scene."""
        return False

    def bind(self, band_names: tuple[str, ...], dtype: DTypeLike, aliases: Aliases = ()) -> Self:
        """This order with band names turned into positions, checked against a scene's bands."""
        return self

    def fitting_window(self, footprint: NDArray[np.bool_] | None) -> NDArray[np.bool_] | None:
        """Which neighbours of each sampled pixel fitting needs, given the operator's footprint."""
        return None

    def fitted(self, sample: Sample) -> Self:
        """This order, already bound, after learning from a sample of a scene."""
        return self

    def _fitting_memory(self, sample: Sample) -> int:
        """The bytes that `fitted` takes, besides the sample."""
        return 0

    def codec(self, bands: int, dtype: DTypeLike) -> Codec:
        """The map between pixels and codes that sort in this order."""
        return _cached_codec(self, bands, np.dtype(dtype))

    def _build_codec(self, bands: int, dtype: np.dtype) -> Codec:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The order as JSON values, which `order=` accepts in its place."""
        return {"format": FORMAT, "version": FORMAT_VERSION, "order": str(self)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the order as JSON, replacing any file at `path`. `load_order` reads it back."""
        if "://" in os.fspath(path):
            raise InputError("An order is saved on this machine. Give a path, not a URL.")
        target = Path(path)
        draft = target.parent / f".{target.name}.{uuid.uuid4().hex}"
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_text(json.dumps(self.to_dict()) + "\n", encoding="utf-8")
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"Cannot save the order as {target}: {error.strerror}.") from error

    @property
    def token(self) -> str:
        """A short string that changes whenever the ordering does."""
        return hashlib.sha256(self._identity().encode()).hexdigest()[:16]

    def _identity(self) -> str:
        return str(self)

    def __dask_tokenize__(self) -> tuple[str, str]:
        return FORMAT, self.token

    def __str__(self) -> str:
        options = [
            each.name if value is True else f"{each.name}={show(value)}"
            for each in fields(self)
            if "read" in each.metadata and (value := getattr(self, each.name)) != each.default
        ]
        return f"{self.name}:{','.join(options)}" if options else self.name

    def _remark(self) -> str:
        return ", not fitted yet" if self.needs_fit else ""

    def __repr__(self) -> str:
        return f"<Order {self}{self._remark()}>"

    def _repr_html_(self) -> str:
        text, remark = html.escape(str(self)), html.escape(self._remark())
        rule = (self.__doc__ or "").partition("\n\n")[0]
        is_made_up = rule.startswith(f"{type(self).__name__}(")  # by `dataclass`
        rule = "" if is_made_up else f"<br>{html.escape(rule)}"
        return f"<div><strong>Order</strong> <code>{text}</code>{remark}{rule}</div>"


@functools.lru_cache(maxsize=64)
def _cached_codec(order: Order, bands: int, dtype: np.dtype) -> Codec:
    if order.needs_fit:
        raise InputError(f"The order {str(order)!r} must be fitted to a scene: use fit_order.")
    return order.bind(("",) * bands, dtype)._build_codec(bands, dtype)
