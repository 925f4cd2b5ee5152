"""What GDAL holds in memory while it reads a dataset."""

import math
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.env import get_gdal_config
from rasterio.io import DatasetReader

from bandmorph.io.sources.base import Shape

_IS_ARCHIVED = re.compile(r"/vsi(g?zip|tar)")
_JPEG_2000_SIZES = re.compile(rb"\xff\x4f\xff\x51.{20}(.{8})", re.DOTALL)
# OpenJPEG's bytes for each value of the block that it decodes, and of the tile that holds it.
_JPEG_2000_BLOCK, _JPEG_2000_TILE = 12, 3


class Storage(NamedTuple):
    image: Shape
    block: Shape
    chunk_bytes: int  # decoded, of what is compressed as one
    chunks: int  # under a block, for the bands that are read
    buffers: int  # bytes, however many blocks are read
    seeks: bool  # whether a block can be decoded without those before it

    def held(self, blocks: int) -> int:
        """The bytes after reading so many blocks."""
        room = max(int(get_gdal_config("GDAL_CACHEMAX")), self.chunk_bytes)
        return min(blocks * self.chunks * self.chunk_bytes, room) + self.buffers


def _jpeg_2000_tile(dataset: DatasetReader) -> int:
    """The pixels of a tile. GDAL shows a large one as many blocks, and loads it for each."""
    with suppress(OSError), Path(dataset.name).open("rb") as file:
        if found := _JPEG_2000_SIZES.search(file.read(1 << 20)):
            return math.prod(map(min, struct.unpack(">II", found[1])[::-1], dataset.shape))
    return math.prod(dataset.block_shapes[0])


def storage_of(dataset: DatasetReader, bands: int) -> Storage:
    """For reading so many of a dataset's bands."""
    is_tiff, block = dataset.driver == "GTiff", dataset.block_shapes[0]
    interleave = dataset.tags(ns="IMAGE_STRUCTURE").get("INTERLEAVE")
    together = dataset.count if interleave == "PIXEL" else 1
    chunk = math.prod(block) * together * np.dtype(dataset.dtypes[0]).itemsize
    first = int(dataset.get_tag_item("BLOCK_SIZE_0_0", "TIFF", 1) or 0) if is_tiff else 0
    is_one_strip = block[0] == 1 and first > 2 * chunk + 1024  # which GDAL shows as rows
    is_whole = is_one_strip or (first and block[0] >= dataset.height and block[1] >= dataset.width)
    buffers = (first * 3 // 2 if is_whole else chunk) + chunk * (together > 1)
    if dataset.driver.startswith("JP2"):
        values = _JPEG_2000_BLOCK * math.prod(block) + _JPEG_2000_TILE * _jpeg_2000_tile(dataset)
        buffers += dataset.count * values
    seeks = is_tiff and not is_one_strip and not _IS_ARCHIVED.search(dataset.name)
    return Storage(dataset.shape, block, chunk, 1 if together > 1 else bands, buffers, seeks)
