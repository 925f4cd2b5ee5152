"""`read_mask`. Its buffer is a footprint, which `io` does not know."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bandmorph.errors import InputError, quoted
from bandmorph.operators import limits
from bandmorph.operators.footprints import PixelSize, as_footprint

if TYPE_CHECKING:
    import xarray as xr

    from bandmorph.io.detection import SourceLike
    from bandmorph.io.masks import Flags, GridLike
    from bandmorph.io.metadata.grid import Grid
    from bandmorph.io.sources.grown import Disk


def buffer_disk(radius: float | str, pixel_size: PixelSize) -> Disk:
    """The same disk as the buffer of `clean_mask`."""
    text = f"{radius:f}" if isinstance(radius, float) else str(radius)
    size = pixel_size() if text.strip().lower().endswith("m") else (1.0, 1.0)
    try:
        window = as_footprint(f"disk:{text}", lambda: size).array
    except InputError:
        raise InputError(
            f"A mask buffer is a number of pixels or a length such as 300m, from 0 to "
            f"{limits.LARGEST_SIDE // 2:,} pixels; got {quoted(radius)}."
        ) from None
    return tuple((window[len(window) // 2 :].sum(axis=1) // 2).tolist())


def disk_on(grid: Grid, radius: float | str | None) -> Disk:
    from bandmorph.io.metadata.georeferencing import metres_of

    return buffer_disk(0 if radius is None else radius, lambda: metres_of(grid))


def read_mask(
    source: SourceLike | xr.DataArray,
    *,
    classes: Flags = None,
    bits: Flags = None,
    like: GridLike | None = None,
    buffer: float | str | None = None,
) -> xr.DataArray:
    """Open a mask as a lazy boolean raster, True where a pixel is flagged.

    Parameters
    ----------
    source : path, address, STAC item or xarray.DataArray
        A raster of one band, or a product, whose SCL or QA_PIXEL band is then used. Without
        `classes` or `bits`, every pixel that is not zero is flagged.
    classes : int, str or sequence of them, optional
        Flag these values. The names are those of Sentinel-2's scene classification: nodata,
        saturated, dark, shadow, vegetation, bare, water, unclassified, cloud (both cloud_medium
        and cloud_high), cirrus and snow.
    bits : int, str or sequence of them, optional
        Flag pixels with any of these bits set, counting from 0. The names are those of Landsat
        Collection 2: fill, dilated_cloud, cirrus, cloud, shadow, snow, clear and water.
    like : xarray.DataArray, xarray.Dataset or path, optional
        Put the mask on this raster's grid, by nearest neighbour. Pixels that the mask does not
        cover are not flagged.
    buffer : number or str, optional
        Also flag each pixel whose centre lies within this distance of a flagged pixel's centre: in
        pixels, or on the ground as in "300m". A cloud just beyond `like` casts its buffer into it.

    Returns
    -------
    xarray.DataArray
        Booleans with dimensions (band, y, x), after any others such as time.

    Notes
    -----
    - The mask's one band is labelled "mask", and xarray pairs bands by label. So use `apply_mask`,
      or write `scene.where(~mask.squeeze("band", drop=True))`.
    - `buffer` needs a file or a product. To grow an array, use `clean_mask`.

    Examples
    --------
    >>> import xarray as xr
    >>> scl = xr.DataArray(np.array([[4, 8], [3, 9]], "uint8"), dims=("y", "x"))
    >>> bm.read_mask(scl, classes="cloud").values[0].tolist()
    [[False, True], [False, True]]
    """
    from bandmorph.io.masks import buffered_mask

    return buffered_mask(source, classes, bits, like, lambda grid: disk_on(grid, buffer))
