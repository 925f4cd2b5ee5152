"""The header of a cloud-optimised TIFF, which precedes the blocks of all its levels.

Tag numbers are those of TIFF 6.0. The notice after the first bytes, and the frame around each
block, follow the description of GDAL's COG driver.
"""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

SUBFILE_TYPE, WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC = 254, 256, 257, 258, 259, 262
SAMPLES, PLANAR, COLOR_MAP, EXTRA_SAMPLES, SAMPLE_FORMAT = 277, 284, 320, 338, 339
TILE_WIDTH, TILE_HEIGHT, TILE_OFFSETS, TILE_SIZES, NODATA = 322, 323, 324, 325, 42113

FRAME = 8  # a block's size goes before it, and its last four bytes again after it
CLASSIC_LIMIT = 2**32

_PIXEL_TAGS = (
    *(BITS, COMPRESSION, PHOTOMETRIC, SAMPLES, PLANAR),
    *(COLOR_MAP, EXTRA_SAMPLES, SAMPLE_FORMAT, NODATA),
)
_ASCII = 2
_METADATA, _END = 42112, b"</GDALMetadata>"
_KINDS = {"<u2": 3, "<u4": 4, "<u8": 16}
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8}
_OVERVIEW, _MASK, _DEFLATE = 1, 4, 8


class Field(NamedTuple):
    kind: int
    content: bytes


Directory = dict[int, Field]


@dataclass(frozen=True)
class Level:
    """One resolution. `sizes` has a row per block: the bytes of its pixels, then of its mask."""

    height: int
    width: int
    sizes: np.ndarray


def framed(block: bytes) -> bytes:
    return b"".join((struct.pack("<I", len(block)), block, block[-4:]))


def text(value: str) -> Field:
    return Field(_ASCII, value.encode() + b"\0")


def with_band_items(directory: Directory, bands: Sequence[Mapping[str, str]]) -> Directory:
    """The directory with more of GDAL's metadata for each band. No item may need escaping.

    Lines are padded, so that the size of a file does not depend on its statistics' digits.
    """
    items = "".join(
        f'  <Item name="{name}" sample="{sample}">{value + "</Item>":<32}\n'
        for sample, band in enumerate(bands)
        for name, value in band.items()
    )
    if not items:
        return directory
    old = directory[_METADATA].content if _METADATA in directory else b"<GDALMetadata>\n" + _END
    new = old.rpartition(_END)[0] + items.encode() + _END
    return directory | {_METADATA: Field(_ASCII, new + b"\0")}


def first_directory(file: bytes) -> Directory:
    """The tags of a classic little-endian TIFF."""
    (start,) = struct.unpack_from("<I", file, 4)
    (count,) = struct.unpack_from("<H", file, start)
    directory = {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        tag, kind, items, offset = struct.unpack_from("<HHII", file, entry)
        length = items * _ITEM_BYTES[kind]
        position = entry + 8 if length <= 4 else offset
        directory[tag] = Field(kind, file[position : position + length])
    return directory


def only_block(file: bytes) -> bytes:
    """The stored bytes of a TIFF that has a single tile."""
    directory = first_directory(file)
    start, size = (
        int.from_bytes(directory[tag].content, "little") for tag in (TILE_OFFSETS, TILE_SIZES)
    )
    return file[start : start + size]


def header(model: Directory, levels: Sequence[Level], block: int) -> bytes:
    """All that precedes the blocks. `model` describes the pixels and their place on Earth."""
    payload = sum(int((level.sizes + FRAME).sum()) for level in levels)
    big = len(_header(model, levels, block, 0, big=False)) + payload >= CLASSIC_LIMIT
    # The header's length does not depend on the offsets that it holds.
    length = len(_header(model, levels, block, 0, big=big))
    return _header(model, levels, block, length, big=big)


def _header(
    model: Directory, levels: Sequence[Level], block: int, first_block: int, *, big: bool
) -> bytes:
    images: list[Directory] = []
    masks: list[Directory] = []
    for depth, level in reversed(list(enumerate(levels))):
        spans = level.sizes + FRAME
        offsets = first_block + np.cumsum(spans).reshape(spans.shape) - spans + FRAME // 2
        first_block += int(spans.sum())
        for plane in range(spans.shape[1]):
            (masks if plane else images).insert(
                0,
                {
                    **(_mask_tags(depth) if plane else _image_tags(model, depth)),
                    WIDTH: _numbers(level.width),
                    HEIGHT: _numbers(level.height),
                    TILE_WIDTH: _numbers(block),
                    TILE_HEIGHT: _numbers(block),
                    TILE_OFFSETS: _numbers(offsets[:, plane], "<u8" if big else "<u4"),
                    TILE_SIZES: _numbers(level.sizes[:, plane]),
                },
            )
    directories = images[:1] + masks[:1] + images[1:] + masks[1:]
    return _serialised(directories, _notice(masked=bool(masks)), big=big)


def _image_tags(model: Directory, depth: int) -> Directory:
    if depth == 0:
        return model
    shared = {tag: model[tag] for tag in _PIXEL_TAGS if tag in model}
    return {**shared, SUBFILE_TYPE: _numbers(_OVERVIEW)}


def _mask_tags(depth: int) -> Directory:
    shorts = {BITS: 1, COMPRESSION: _DEFLATE, PHOTOMETRIC: _MASK, SAMPLES: 1, PLANAR: 1}
    return {
        SUBFILE_TYPE: _numbers(_MASK | _OVERVIEW if depth else _MASK),
        **{tag: _numbers(value, "<u2") for tag, value in shorts.items()},
    }


def _numbers(values: int | np.ndarray, dtype: str = "<u4") -> Field:
    return Field(_KINDS[dtype], np.asarray(values).astype(dtype).tobytes())


def _notice(*, masked: bool) -> bytes:
    lines = (
        "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
        "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
    )
    if masked:
        lines += "MASK_INTERLEAVED_WITH_IMAGERY=YES\n"
    return _even(f"GDAL_STRUCTURAL_METADATA_SIZE={len(lines):06d} bytes\n{lines}".encode())


def _serialised(directories: Sequence[Directory], notice: bytes, *, big: bool) -> bytes:
    magic = b"II+\0\x08\0\0\0" if big else b"II*\0"
    word, counter = (8, 8) if big else (4, 2)
    file = bytearray(magic + bytes(word) + notice)

    def point_here(pointer: int) -> None:
        file[pointer : pointer + word] = len(file).to_bytes(word, "little")

    def append(values: list[tuple[int, bytes]]) -> None:
        for pointer, content in values:
            point_here(pointer)
            file.extend(_even(content))

    link = len(magic)
    block_tables: list[tuple[int, bytes]] = []  # last, so that one small read finds all the rest
    for directory in directories:
        point_here(link)
        file.extend(len(directory).to_bytes(counter, "little"))
        values: list[tuple[int, bytes]] = []
        for tag, (kind, content) in sorted(directory.items()):
            items = len(content) // _ITEM_BYTES[kind]
            file.extend(struct.pack("<HH", tag, kind) + items.to_bytes(word, "little"))
            if len(content) > word:
                later = block_tables if tag in (TILE_OFFSETS, TILE_SIZES) else values
                later.append((len(file), content))
            file.extend(content[:word].ljust(word, b"\0"))
        link = len(file)
        file.extend(bytes(word))
        append(values)
    append(block_tables)
    return bytes(file)


def _even(content: bytes) -> bytes:
    return content + bytes(len(content) % 2)
