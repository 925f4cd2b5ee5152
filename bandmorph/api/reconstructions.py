"""Operators that reconstruct: they remove or keep whole regions, and move no contour."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, Unpack

from bandmorph.api import checks
from bandmorph.api.declaration import ImageLike, ImageT, ReconstructionOptions, operator
from bandmorph.errors import InputError
from bandmorph.operators.expression import Node
from bandmorph.operators.footprints import FootprintLike
from bandmorph.pipeline.arrays.calls import OperatorCall


@operator("--seed seed.tif")
def reconstruction(
    seed: ImageLike,
    mask: ImageT,
    *,
    method: Literal["dilation", "erosion"] = "dilation",
    **options: Unpack[ReconstructionOptions],
) -> ImageT:
    """Grow a seed under a mask until nothing changes.

    Parameters
    ----------
    seed
        Of the mask's shape and type. It is first clipped to the mask. Its invalid pixels seed
        nothing, and a region that no valid seed reaches keeps the mask's pixels.
    mask
        The limit of growth. Validity, metadata and the kind of the result come from it.
    method
        Grow upwards by dilation, or downwards by erosion.

    Examples
    --------
    >>> bm.reconstruction(np.array([[4, 0, 0, 0, 0]]), np.array([[5, 7, 2, 9, 9]]))
    array([[4, 4, 2, 2, 2]])
    """
    dual = checks.choice("method", method, ("dilation", "erosion")) == "erosion"
    call = OperatorCall(mask, options)
    sown = call.other(seed, "seed")
    return call.result(call.lattice.reconstruction(sown, call.node, dual))


@operator("--footprint disk:7")
def opening_by_reconstruction(
    image: ImageT, footprint: FootprintLike = 3, **options: Unpack[ReconstructionOptions]
) -> ImageT:
    """Remove bright regions that the footprint fits nowhere in, and keep the others whole.

    Examples
    --------
    >>> bm.opening_by_reconstruction(np.array([[1, 9, 1, 5, 5, 5, 4]]), 3)
    array([[1, 1, 1, 5, 5, 5, 4]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.opening_by_reconstruction(call.node, window))


@operator("--footprint disk:7")
def closing_by_reconstruction(
    image: ImageT, footprint: FootprintLike = 3, **options: Unpack[ReconstructionOptions]
) -> ImageT:
    """Remove dark regions that the footprint fits nowhere in, and keep the others whole.

    Examples
    --------
    >>> bm.closing_by_reconstruction(np.array([[9, 1, 9, 5, 5, 5, 6]]), 3)
    array([[9, 9, 9, 5, 5, 5, 6]])
    """
    call = OperatorCall(image, options)
    window = call.footprint(footprint)
    return call.result(call.lattice.opening_by_reconstruction(call.node, window, dual=True))


@operator("--sizes 3,5")
def asf(
    image: ImageT,
    sizes: Sequence[FootprintLike] = (3, 5),
    *,
    reconstruct: bool = True,
    **options: Unpack[ReconstructionOptions],
) -> ImageT:
    """Remove bright and dark noise, size by size: the alternating sequential filter.

    It closes by reconstruction, then opens, at each size (Chanussot and Lambert 1998).

    Parameters
    ----------
    sizes
        The footprints, in turn. An int n is an n×n square.
    reconstruct
        False gives the plain filter of Angulo and Serra (2003), which opens, then closes.

    Examples
    --------
    >>> bm.asf(np.array([[5, 5, 0, 5, 5, 5, 9, 5, 5]]), sizes=(3,))
    array([[5, 5, 5, 5, 5, 5, 5, 5, 5]])
    """
    call = OperatorCall(image, options)
    windows = [call.footprint(size) for size in checks.several("sizes", sizes)]
    return call.result(call.lattice.asf(call.node, windows, bool(reconstruct)))


def _named_marker(call: OperatorCall, name: str) -> Node:
    match = re.fullmatch(r"asf:([1-9]\d?)|vmf:([1-9]\d?)(?:x([1-9]))?", name.strip().lower())
    if match is None:
        raise InputError(
            f"A marker is an image, 'asf:N' for sizes 1 to N, or 'vmf:N' or 'vmf:Nx2' for an N×N "
            f"vector median applied once or twice, with N from 1 to 99; got {name!r}."
        )
    if match[1]:
        windows = [call.footprint(2 * size + 1) for size in range(1, int(match[1]) + 1)]
        return call.lattice.asf(call.node, windows, reconstruct=False)
    marker, window = call.node, call.footprint(int(match[2]))
    for _ in range(int(match[3] or 1)):
        marker = call.lattice.vector_median(marker, window)
    return marker


@operator("--marker asf:5 --order lsh")
def leveling(
    image: ImageT, marker: ImageLike | str = "asf:5", **options: Unpack[ReconstructionOptions]
) -> ImageT:
    """Flatten the details that a marker lacks, bright and dark alike, and keep the contours.

    Parameters
    ----------
    marker
        A smoothed image of the same shape and type; where it is invalid, the image stands in.
        Or one of Angulo and Serra's (2003): "asf:N" is the plain filter by squares of 3 to
        2N+1, and "vmf:N" an N×N vector median, which "vmf:Nx2" applies twice.

    Examples
    --------
    >>> bm.leveling(np.array([[10, 0]]), np.array([[2, 8]]))
    array([[8, 2]])
    """
    call = OperatorCall(image, options)
    node = _named_marker(call, marker) if isinstance(marker, str) else call.other(marker, "marker")
    return call.result(call.lattice.leveling(call.node, node))
