"""What a file may be named, and the largest sizes that its header may claim."""

import math

from bandmorph.errors import InputError

SIDE = 2**24
PIXELS = 2**42
BANDS = 2**14
SLICES = 2**20
BLOCK_BYTES = 2**31
DOCUMENT_BYTES = 2**26
METADATA = "a product's metadata. Check the path"


def check_sizes(name: str, shape: tuple[int, ...], block_bytes: int = 0) -> None:
    """Refuse a raster of shape (*extra, band, y, x) that is empty or absurdly large."""
    *extra, bands, height, width = shape
    if 0 in shape:
        raise InputError(f"{name} holds no pixels: its shape is {shape}.")
    for what, claimed, most in (
        ("pixels along a side", max(height, width), SIDE),
        ("pixels", height * width, PIXELS),
        ("bands", bands, BANDS),
        ("slices along its other dimensions", math.prod(extra), SLICES),
        ("bytes in one storage block", block_bytes, BLOCK_BYTES),
    ):
        if claimed > most:
            raise InputError(
                f"{name} claims {claimed:,} {what}, and the limit is {most:,}. If its header is "
                "not damaged, store the raster in smaller pieces."
            )


def check_name(name: str) -> None:
    """For GDAL, netCDF and servers, which cannot be handed a name that is not UTF-8."""
    if any("\ud800" <= character <= "\udfff" for character in name):
        raise InputError(f"The name {name} is not UTF-8. Rename the file or folder.") from None


def check_document(name: str, size: int, too_large_for: str = METADATA) -> None:
    if size > DOCUMENT_BYTES:
        raise InputError(f"{name} is over {DOCUMENT_BYTES:,} bytes, too large for {too_large_for}.")
