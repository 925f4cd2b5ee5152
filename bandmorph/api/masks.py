"""Operators on cloud masks and other flags."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np

from bandmorph._stored_names import stored_as
from bandmorph.api import checks
from bandmorph.api.declaration import ImageT, Validity, operator
from bandmorph.errors import InputError, warn_of
from bandmorph.operators import limits
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped, Marked, Node
from bandmorph.operators.footprints import Footprint, FootprintLike
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived

if TYPE_CHECKING:
    from bandmorph.io.masks import Flags
    from bandmorph.operators.blocks import Block


@stored_as("bandmorph.pipeline.api.masks._flagged")
def _flagged(block: Block, classes: tuple[int, ...], bits: tuple[int, ...]) -> np.ndarray:
    from bandmorph.io.masks import FlagRule

    return FlagRule(classes, bits)(block.pixels)


def _flags(call: OperatorCall, classes: Flags, bits: Flags) -> Node:
    """The flagged pixels. A nodata value that was asked for, or that means clear, takes part."""
    from bandmorph.io.mask_checks import doubt_on_flags
    from bandmorph.io.masks import flag_rule

    rule, marking = flag_rule(classes, bits), call.node.marking
    if call.bands != 1:
        raise InputError(
            f"A mask has one band, and this image has {call.bands}. Select the mask, the scene "
            "classification or the quality band."
        )
    rule.check("The mask", 1, call.dtype)
    warn_of([doubt_on_flags("The image", call.image.pixels, rule, classes, bits)])
    assert marking is not None
    chosen = bool(rule.classes or rule.bits)
    nodata = tuple(n for n in marking.nodata[0] if rule(np.array([n], call.dtype))[0] != chosen)
    source = Marked(call.image.node, marking._replace(nodata=(nodata,)))
    if call.dtype == bool and not chosen:
        return source
    return Mapped(_flagged, (source,), (rule.classes, rule.bits), changes=(1, BOOLEAN))


def _disk(call: OperatorCall, name: str, spec: FootprintLike | None) -> Footprint | None:
    if spec is None:
        return None
    if isinstance(spec, numbers.Real):
        spec = f"disk:{checks.number(name, spec, 0, limits.LARGEST_SIDE // 2):f}"
    elif isinstance(spec, str) and ":" not in spec:
        spec = f"disk:{spec}"
    window = call.footprint(spec)
    return None if window.reach == (0, 0) else window


@operator("--classes cloud,shadow --closing 2 --opening 1 --buffer 300m")
def clean_mask(
    image: ImageT,
    *,
    classes: Sequence[int | str] | None = None,
    bits: Sequence[int | str] | None = None,
    closing: FootprintLike | None = None,
    opening: FootprintLike | None = None,
    buffer: FootprintLike | None = None,
    **options: Unpack[Validity],
) -> ImageT:
    """Pick a cloud mask, close its gaps, drop its specks and buffer it, in that sequence.

    The result is boolean, and true where a pixel is flagged. Without classes or bits, every pixel
    that is not zero is flagged.

    Parameters
    ----------
    image
        One band: a mask, a Sentinel-2 scene classification or a Landsat quality band.
    classes
        Flag these values, or these Sentinel-2 classes: nodata, saturated, dark, shadow,
        vegetation, bare, water, unclassified, cloud, cloud_medium, cloud_high, cirrus, snow.
    bits
        Flag these bits, counting from 0, or these of Landsat Collection 2: fill, dilated_cloud,
        cirrus, cloud, shadow, snow, clear, water.
    closing
        Fill gaps that a disk of this radius does not fit in. A radius is in pixels, or on the
        ground as in "90m". A named footprint such as "square:5" replaces the disk.
    opening
        Then drop patches that a disk of this radius does not fit in.
    buffer
        Then flag every pixel within this radius.

    Notes
    -----
    - Nodata pixels take no part, and come out clear. A nodata of 0 in a plain mask means clear
      ground, and a nodata that you select by its class is buffered like cloud.
    - The command also takes a whole product, and then reads its SCL or QA_PIXEL band.

    Examples
    --------
    >>> scl = np.array([[4, 9, 4, 4, 4, 4, 8, 9, 3, 4, 4]], np.uint8)
    >>> bm.clean_mask(scl, classes=["cloud", "shadow"], opening=1, buffer=1).astype(int)
    array([[0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 0]])
    """
    call = OperatorCall(image, options)
    node, lattice = _flags(call, classes, bits), call.lattice
    if window := _disk(call, "closing", closing):
        node = lattice.opening(node, window, dual=True)
    if window := _disk(call, "opening", opening):
        node = lattice.opening(node, window)
    if window := _disk(call, "buffer", buffer):
        node = lattice.erosion(node, window, dual=True)
    return call.result(node, Derived(band_names=["mask"]))
