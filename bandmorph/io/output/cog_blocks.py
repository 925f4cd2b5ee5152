"""The stored bytes of one block of a GeoTIFF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from isal import isal_zlib
from rasterio import Affine
from rasterio.io import MemoryFile

from bandmorph.errors import InputError
from bandmorph.io.output import tiff

Planes = Sequence[np.ndarray]  # one (h, w) array for each band, then alpha, then the mask

# Any grid will do for a file that is thrown away, and it keeps rasterio from warning.
NOWHERE = Affine(2, 0, 0, 0, -2, 0)


@dataclass(frozen=True)
class BlockCodec:
    side: int
    samples: int  # bands and alpha
    dtype: str
    compress: str
    nbits: int | None
    masked: bool

    @property
    def profile(self) -> dict[str, object]:
        """What makes GDAL write a file of one such block."""
        return {
            "driver": "GTiff",
            "count": self.samples,
            "dtype": self.dtype,
            "compress": self.compress,
            "interleave": "pixel",
            "tiled": True,
            "blockxsize": self.side,
            "blockysize": self.side,
            "endianness": "little",
            "bigtiff": "no",
            **({"zstd_level": 1} if self.compress == "zstd" else {}),
            **({"nbits": self.nbits} if self.nbits else {}),
        }

    def encode(self, planes: Planes) -> list[bytes]:
        """The block's pixels and, if there is one, its mask. Planes may be short at the edge."""
        blocks = [self._pixels(planes[: self.samples])]
        if self.masked:
            mask = self._interleaved(planes[-1:], np.dtype(bool))
            blocks.append(_deflated(np.packbits(mask)))
        return blocks

    def _pixels(self, planes: Planes) -> bytes:
        block = self._interleaved(planes, np.dtype(self.dtype).newbyteorder("<"))
        if self.nbits or self.compress not in ("deflate", "none"):
            return self._through_gdal(block)
        return _deflated(block) if self.compress == "deflate" else block.tobytes()

    def _interleaved(self, planes: Planes, dtype: np.dtype) -> np.ndarray:
        height, width = planes[0].shape
        allocate = np.empty if height == width == self.side else np.zeros
        block = allocate((self.side, self.side, len(planes)), dtype)
        for band, plane in enumerate(planes):  # three times as fast as one transposing copy
            block[:height, :width, band] = plane
        return block

    def _through_gdal(self, block: np.ndarray) -> bytes:
        if self.nbits and int(block.max()) >> self.nbits:
            raise InputError(
                f"The value {block.max()} does not fit the {self.nbits} bits that the raster "
                "declares. Remove 'nbits' from its attrs."
            )
        size = {"width": self.side, "height": self.side, "transform": NOWHERE}
        with MemoryFile() as memory:
            with memory.open(**self.profile, **size, photometric="minisblack") as file:
                file.write(block.transpose(2, 0, 1))
            return tiff.only_block(memory.read())


def _deflated(block: np.ndarray) -> bytes:
    # ISA-L writes ordinary deflate streams, three times as fast as GDAL's fastest level.
    return isal_zlib.compress(block.data, 1)
