"""Orders by a user's own function."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bandmorph.errors import InputError
from bandmorph.operators.orders.banded import BandedOrder, SortKey
from bandmorph.operators.orders.base import Order
from bandmorph.operators.orders.fingerprint import fingerprint

KeyFunction = Callable[[NDArray[np.float64]], ArrayLike]
# Vector code can round the last few elements of an array differently, so no pixel is put there.
_PADDED_TO = 256


@dataclass(frozen=True, kw_only=True, repr=False)
class KeyOrder(BandedOrder):
    name = "key"

    function: KeyFunction = field(hash=False)
    digest: str

    @property
    def _function_name(self) -> str:
        return str(getattr(self.function, "__qualname__", type(self.function).__qualname__))

    def _keys(self, values: NDArray[np.float64]) -> NDArray:
        count = values.shape[1]
        padded = np.pad(values, ((0, 0), (0, -count % _PADDED_TO)), mode="edge")
        keys = np.asarray(self.function(padded))
        if keys.shape != padded.shape[1:] or keys.dtype.kind not in "biuf":
            raise InputError(
                f"The key function {self._function_name} must return one real number for each "
                f"pixel. Given shape {padded.shape}, it returned {keys.dtype} {keys.shape}."
            )
        return keys[:count]

    def _check(self, count: int, dtype: np.dtype) -> None:
        probe = np.random.default_rng(0).integers(1, 100, (count, 16)).astype(np.float64)
        try:
            with np.errstate(all="ignore"):
                together = self._keys(probe)
                apart = np.concatenate([self._keys(part) for part in np.split(probe, [1, 5], 1)])
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The key function {self._function_name} failed on an array of shape "
                f"({count} bands, pixels): {type(error).__name__}: {error}"
            ) from error
        if not np.allclose(together, apart, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"The key function {self._function_name} gives a pixel a key that depends on "
                "other pixels, so the result would depend on the chunks. Compute statistics "
                "such as a mean beforehand, and use them as constants."
            )

    def _key(self, bands: int, dtype: np.dtype) -> SortKey:
        from bandmorph.operators.codec import to_unsigned
        from bandmorph.operators.kernels.keys.scalars import sortable

        # Whole numbers are kept apart from floats, which hold only 53 bits of them.
        kind = self._keys(np.ones((len(self.chosen(bands)), 1))).dtype
        exact = kind.kind in "iu" and kind.itemsize == 8

        def compute(pixels: NDArray) -> list[NDArray]:
            keys = self._keys(self.values(pixels)).astype(kind if exact else np.float64)
            return [to_unsigned(keys) if exact else sortable(keys)]

        return SortKey((64,), compute)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"function": self._function_name, "digest": self.digest[:16]}

    def save(self, path: str | os.PathLike[str]) -> None:
        raise InputError(
            "An order with a key function cannot be saved, as code is never stored. "
            "Keep the function in a module, and call key_order on it again."
        )

    def _identity(self) -> str:
        return f"{self} {self.digest}"

    def _remark(self) -> str:
        return f", by {self._function_name} ({self.token})"


def key_order(function: KeyFunction, *, bands: Sequence[int | str] | None = None) -> Order:
    """Order pixels by a number that your own function computes from each.

    Parameters
    ----------
    function : callable
        Takes a float64 array of shape (band, pixel), and returns one number for each pixel,
        which must depend on that pixel alone. It also sees invalid pixels. A NaN sorts last, and
        pixels with equal numbers are compared band by band.
    bands : sequence of str or int, optional
        The bands to pass, by name or by number. As in every order, they count from 0. The
        default is all.

    Returns
    -------
    Order

    Examples
    --------
    >>> lushness = bm.key_order(lambda p: p[0] - p[1], bands=["nir", "red"])
    >>> pixels = np.array([[[10, 50, 90]], [[30, 60, 80]]], "uint8")
    >>> scene = bm.demo_scene(64).sel(band=["red", "nir"])[:, :1, :3].copy(data=pixels)
    >>> bm.dilation(scene, 3, order=lushness).values[:, 0].tolist()
    [[10, 10, 50], [30, 30, 60]]
    """
    if not callable(function):
        raise InputError(f"key_order needs a function, not {type(function).__name__}.")
    chosen = None
    if bands is not None:
        listed = [bands] if isinstance(bands, str) or not np.iterable(bands) else list(bands)
        if not listed or not all(isinstance(each, str | int | np.integer) for each in listed):
            raise InputError(
                'bands must list at least one band, by name as in ["nir", "red"], or by number. '
                "In an order, bands count from 0."
            )
        chosen = tuple(each if isinstance(each, str) else int(each) for each in listed)
    return KeyOrder(function=function, digest=fingerprint(function), bands=chosen)
