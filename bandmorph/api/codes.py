"""A scene as the codes that an order gives its pixels, and back."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import DTypeLike

from bandmorph._stored_names import stored_as
from bandmorph.api.declaration import AxisOptions, ImageT, Options, operator
from bandmorph.errors import InputError
from bandmorph.operators.expression import Mapped
from bandmorph.operators.orders import Order, OrderLike, as_order
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived

if TYPE_CHECKING:
    from bandmorph.operators.blocks import Block


@stored_as("bandmorph.pipeline.api.codes._encoded")
def _encoded(block: Block, order: Order) -> np.ndarray:
    return block.codes(order.codec(block.bands, block.dtype).packed())


@stored_as("bandmorph.pipeline.api.codes._decoded")
def _decoded(block: Block, order: Order, bands: int, dtype: str) -> np.ndarray:
    codec, words = order.codec(bands, dtype).packed(), block.pixels
    if words.dtype != codec.word and (words.min() < 0 or words.max() > np.iinfo(codec.word).max):
        raise InputError(f"These codes do not fit in {codec.word}. Check bands, dtype and order.")
    return codec.decode(words.astype(codec.word, copy=False))


@operator("--order bitmix")
def encode(image: ImageT, **options: Unpack[Options]) -> ImageT:
    """Turn each pixel into its code: unsigned words that sort as the pixels do.

    The result has a band for each word, most significant first. Invalid pixels are encoded like
    any other. A DataArray or Dataset records in its attributes all that `decode` needs.

    Notes
    -----
    - A store of codes keeps the georeferencing and the mask, and has no nodata. Its attribute
      `bandmorph_codes` is JSON: `version` (1), `order`, `dtype`, any palette, and each band's name,
      nodata, scale, offset, colour and units. A newer version is refused.
    - It must keep its mask, so give `masked_as_nodata` when you write the decoded scene.

    Examples
    --------
    >>> bm.encode(np.array([200, 100, 50], np.uint8).reshape(3, 1, 1))
    array([[[10066056]]], dtype=uint32)
    """
    call = OperatorCall(image, options)
    codec = call.order.codec(call.bands, call.dtype).packed()
    node = Mapped(_encoded, (call.node,), (call.order,), changes=(codec.planes, codec.word))
    result: Any = call.result(node, Derived(band_names=[f"word_{n}" for n in range(codec.planes)]))
    if call.image.array is not None:
        from bandmorph.io.metadata import codes

        record = codes.describe(call.image.array, call.nodata, call.order.to_dict())
        result.attrs[codes.ATTRIBUTE] = record
    return result


def _spectrum(bands: object, dtype: DTypeLike | None) -> tuple[int, np.dtype]:
    if bands is None or dtype is None:
        raise InputError(
            "These codes do not record what made them. Give the result of encode, or name the "
            "pixels' bands and dtype, as in decode(codes, bands=3, dtype='uint8')."
        )
    if not isinstance(bands, numbers.Integral) or not 1 <= int(bands) <= 2**14:
        raise InputError(f"bands is the number of bands that were encoded; got {bands!r}.")
    try:
        if (kind := np.dtype(dtype)).kind in "biuf" and kind.itemsize <= 8:
            return int(bands), kind.newbyteorder("=")
    except TypeError:
        pass
    raise InputError(f"dtype is an integer, float or boolean type; got {dtype!r}.")


def _forget(image: Any, attribute: str) -> None:
    for holder in (image, *getattr(image, "data_vars", {}).values()):
        holder.attrs = {key: value for key, value in holder.attrs.items() if key != attribute}


@operator()
def decode(
    codes: ImageT,
    *,
    bands: int | None = None,
    dtype: DTypeLike | None = None,
    order: OrderLike | None = None,
    **options: Unpack[AxisOptions],
) -> ImageT:
    """Turn codes back into the pixels that they came from, bit for bit.

    Parameters
    ----------
    codes
        What `encode` gave, or a store of it. Its record restores the bands' names, nodata, scales
        and offsets. A bare array has no record, and needs `bands` and `dtype`.
    bands
        How many bands were encoded.
    dtype
        Their type.
    order
        The order that made the codes: by default the recorded one, or else "bitmix".

    Examples
    --------
    >>> bm.decode(np.array([[10066056]]), bands=3, dtype="uint8")[:, 0, 0]
    array([200, 100,  50], dtype=uint8)
    """
    call, record = OperatorCall(codes, options), None
    if call.image.array is not None:
        from bandmorph.io.metadata.codes import ATTRIBUTE, recorded

        record = recorded(call.image.array)
    if record is not None:
        own = len(record.bands), record.dtype
        if _spectrum(bands or own[0], own[1] if dtype is None else dtype) != own:
            raise InputError(
                f"These codes record {own[0]} bands of {own[1]}. Leave out bands and dtype."
            )
        (bands, dtype), order = own, order or record.order
    count, kind = _spectrum(bands, dtype)
    names = ("",) * count if record is None else tuple(band.name for band in record.bands)
    call.order = as_order(order or "bitmix").bind(names, kind)
    codec = call.order.codec(count, kind).packed()
    if call.bands != codec.planes or call.dtype.kind not in "iu":
        raise InputError(
            f"The codes of {count} bands of {kind} under {str(call.order)!r} are {codec.planes} "
            f"words of {codec.word}; got {call.bands} of {call.dtype}. Give all the words."
        )
    arguments = call.order, count, kind.str
    node = Mapped(_decoded, (call.image.node,), arguments, changes=(count, kind))
    if record is None:
        return call.result(node, Derived(band_names=[""] * count))
    result: Any = call.result(node, Derived(bands=record.bands))
    result.attrs.update(record.attrs)
    _forget(result, ATTRIBUTE)
    return result
