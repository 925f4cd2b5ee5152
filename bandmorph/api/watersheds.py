"""Regions that grow from markers."""

from __future__ import annotations

from typing import Literal, Unpack

from bandmorph.api.declaration import ImageLike, ImageT, Validity, operator
from bandmorph.errors import InputError
from bandmorph.pipeline.arrays.calls import OperatorCall


@operator("--markers markers.tif")
def watershed(
    image: ImageT,
    markers: ImageLike,
    *,
    connectivity: Literal[4, 8] = 4,
    **options: Unpack[Validity],
) -> ImageT:
    """Grow markers into regions that meet along ridges, or where the spectrum changes most.

    Each pixel gets the number of its marker in the minimum spanning forest that is rooted at the
    markers (Cousty et al. 2009), or 0 if none reaches it. For one band, the edge between two
    neighbours weighs their higher value, then their lower. For several, it weighs their squared
    distance. Of equal edges, the first in raster order is the lighter, so a plateau goes mostly to
    one side. Invalid pixels get 0, and block the way.

    Parameters
    ----------
    markers
        One band of integers on the image's grid: a region's number where it starts, and 0
        elsewhere. Those of one slice serve every slice of the image.

    Notes
    -----
    - Distances are in stored values: exact for integers, and summed in float64 for floats.
    - A pixel has 4 neighbours unless you give connectivity=8. Markers go up to 2³² − 1.

    Examples
    --------
    >>> bm.watershed(np.array([[1, 2, 3, 9, 5, 1]]), np.array([[7, 0, 0, 0, 0, 2]]))
    array([[7, 7, 7, 7, 2, 2]], dtype=uint32)
    """
    from bandmorph.operators.connected.watershed import Watershed

    call = OperatorCall(image, {**options, "connectivity": connectivity})
    seeds = call.beside(markers, "marker raster", plain_zero=True)
    if seeds.bands != 1:
        raise InputError(f"Markers are one band; got {seeds.bands}. Select one.")
    if seeds.dtype.kind not in "iu":
        raise InputError(
            f"Markers are integers that number the regions; got {seeds.dtype}. Number them with "
            "`label` first, or convert them."
        )
    return call.labels(Watershed(call.node, seeds.node, call.connectivity, call.label_type))
