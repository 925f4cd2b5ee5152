"""A block of an image in memory, as pixels, as codes, or both."""

from collections.abc import Iterator, Sequence

import numpy as np

from bandmorph.operators.codec import Codec
from bandmorph.operators.kernels.codes.pointwise import less, restore
from bandmorph.operators.kernels.support import tuning
from bandmorph.operators.orders import Order


def compact(codec: Codec) -> Codec:
    """The form that suits connected filters: one word where the code fits in one."""
    packed = codec.packed()
    if packed is codec or packed.planes > 1:
        return codec
    return packed if tuning.packs(codec.word, packed.word) else codec


class Block:
    """Converts between pixels and codes only when asked, and only once.

    `valid` is None if all pixels are valid, else (1, y, x) or, band by band, (band, y, x).
    """

    def __init__(
        self, data: np.ndarray, valid: np.ndarray | None = None, codec: Codec | None = None
    ) -> None:
        self.valid = valid
        self.shape: tuple[int, int] = data.shape[1:]
        # What a global operator hands on for each tile in the block, by its top and left.
        self.patches: dict[tuple[int, int], Sequence[np.ndarray]] = {}
        self._forms = {codec: data}
        self._codec = codec
        self.bands, self.dtype = (codec.bands, codec.dtype) if codec else (len(data), data.dtype)

    @property
    def pixels(self) -> np.ndarray:
        if None not in self._forms:
            assert self._codec is not None
            self._forms[None] = self._codec.decode(self._forms[self._codec])
        return self._forms[None]

    @property
    def valid_pixels(self) -> np.ndarray | None:
        """(y, x): where any band is valid."""
        if self.valid is None:
            return None
        return self.valid[0] if len(self.valid) == 1 else np.logical_or.reduce(self.valid)

    def codes(self, codec: Codec) -> np.ndarray:
        if codec not in self._forms:
            self._forms[codec] = codec.encode(self.pixels)
        return self._forms[codec]

    def planes(self, codec: Codec | None) -> np.ndarray:
        """The codes, or for None the pixels."""
        return self.pixels if codec is None else self.codes(codec)

    def codec(self, order: Order, prefer_compact: bool = False) -> Codec:
        """The form of `order` that the block already has, else the one preferred."""
        codec = order.codec(self.bands, self.dtype)
        if prefer_compact or (self._codec not in (None, codec) and self._codec is compact(codec)):
            return compact(codec)
        return codec

    def layers(self, codec: Codec) -> Iterator[tuple[slice, np.ndarray | None]]:
        """The planes and the validity of each image that is filtered alone."""
        if not codec.separate:
            yield slice(None), self.valid_pixels
            return
        for band in range(self.bands):
            valid = None if self.valid is None else self.valid[band % len(self.valid)]
            yield slice(band, band + 1), valid

    def with_codes(self, codes: np.ndarray, codec: Codec) -> "Block":
        """A block of new `codes`, in which this one's invalid pixels are put back."""
        for planes, valid in self.layers(codec):
            if valid is not None:
                restore(codes[planes], self.codes(codec)[planes], valid)
        return Block(codes, self.valid, codec)

    def with_valid(self, valid: np.ndarray | None) -> "Block":
        block = Block(self._forms[self._codec], valid, self._codec)
        block._forms = self._forms  # shared, so that neither converts what the other has
        block.patches = self.patches
        return block

    def crop(self, rows: slice, columns: slice) -> "Block":
        block = self.with_valid(None if self.valid is None else self.valid[:, rows, columns])
        block._forms = {codec: data[:, rows, columns] for codec, data in self._forms.items()}
        block.shape = block._forms[self._codec].shape[1:]
        return block

    def write_pixels(self, out: np.ndarray) -> None:
        if None in self._forms or self._codec is None:
            out[...] = self.pixels
        else:
            self._codec.decode_into(self._forms[self._codec], out)

    def is_less(self, other: "Block", order: Order) -> np.ndarray:
        """(1, y, x), or (band, y, x) under the marginal order: where this block is less."""
        codec = self.codec(order)
        mine, theirs = self.codes(codec), other.codes(codec)
        return mine < theirs if codec.separate else less(mine, theirs, codec.mixed)[None]
