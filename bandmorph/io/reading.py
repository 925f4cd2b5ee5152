"""`read`: any input as a lazy DataArray."""

import enum
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import xarray as xr

from bandmorph.errors import InputError, warn_of
from bandmorph.io.aoi import AoiLike, clip, load
from bandmorph.io.detection import SourceLike, as_raster, identify
from bandmorph.io.metadata.bands import replace_nodata
from bandmorph.io.raster import crop, harmonized, window_of
from bandmorph.io.storage import limits


class _Default(enum.Enum):
    FROM_METADATA = enum.auto()

    def __repr__(self) -> str:
        return "<from metadata>"


FROM_METADATA = _Default.FROM_METADATA


def read(
    source: SourceLike,
    *,
    bands: int | str | Sequence[int | str] | None = None,
    variable: str | Sequence[str] | None = None,
    resolution: float | None = None,
    bounds: Sequence[float] | None = None,
    aoi: AoiLike | None = None,
    nodata: float | Sequence[float | None] | _Default | None = FROM_METADATA,
    harmonize: bool = False,
    chunks: int | tuple[int, int] | None = None,
) -> xr.DataArray:
    """Open a raster without reading its pixels.

    Parameters
    ----------
    source : path, address, list of them, or STAC item
        Anything that rasterio opens, a Zarr store, a NetCDF file, or a Sentinel-2 or Landsat
        product. A list of one-band files is stacked as bands.
    bands : int, str or sequence of them, optional
        The bands to read, in order, by name or by number. They count from 1, as in GDAL.
    variable : str or sequence of str, optional
        The variables of a Zarr store or NetCDF file to stack as bands. By default, all.
    resolution : float, optional
        A pixel size in the units of the CRS, reached by nearest neighbour. By default, the
        bands of a product go onto the grid of the finest.
    bounds : (left, bottom, right, top), optional
        Crop to the pixels that touch this box, given in the raster's CRS.
    aoi : path, address, GeoJSON mapping or object with ``__geo_interface__``, optional
        Crop to these polygons, and mark the pixels whose centres lie outside them in ``valid``.
        A file is GeoJSON, a GeoPackage or a Shapefile. Polygons may be in any CRS that they
        state, as a GeoDataFrame does. Otherwise they are in longitude and latitude.
    nodata : number, sequence of numbers, or None, optional
        Replaces the nodata value in the metadata. None means that there is none.
    harmonize : bool, optional
        Subtract the 1000 that newer Sentinel-2 products add to every value, so that old and
        new scenes compare. A valid pixel stops at 1 rather than become nodata.
    chunks : int or (rows, columns), optional
        The size of the Dask chunks. By default it follows the storage.

    Returns
    -------
    xarray.DataArray
        Raw values with dimensions (band, y, x), after any others such as time. Scale and
        offset are in the coordinates ``band_scale`` and ``band_offset``, a mask in ``valid``,
        and an alpha band in ``alpha``.

    Raises
    ------
    InputError
        If the source is missing, damaged or ambiguous, or an option does not fit it, as when
        `aoi` holds no pixel.

    Notes
    -----
    - The area of interest is the union of its polygons, less their holes. Their vertices are
      projected, and an edge that is longer than 5° follows its course in the polygons' own CRS. An
      edge that spans between 270° and 360° goes the short way, unless its ring spans over 90° of
      latitude.
    - A polygon that crosses the edge of a geostationary disc, or circles a pole and has holes, must
      be given in the scene's CRS.
    - The `band` coordinate holds the file's band numbers unless every band has a distinct name.
      Tags of single bands, such as statistics, are dropped.
    - In a STAC item, a field comes from the band, else from its asset, else from the item. An asset
      at an address that is refused, such as gs://, is read from its `alternate`.
    - Class names also come from GDAL's categories and attribute tables, and from CF's
      flag_meanings.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = bm.write(bm.demo_scene(64), f"{folder}/scene.tif")
    ...     scene = bm.read(f"{folder}/scene.tif", bands=["nir", "red"]).compute()
    >>> scene.dims
    ('band', 'y', 'x')
    >>> scene.band.values.tolist()
    ['nir', 'red']
    """
    box, size, tile = _bounds(bounds), _resolution(resolution), _chunks(chunks)
    variables = None if variable is None else list(map(str, _listed(variable, "variable")))
    area = None if aoi is None else load(aoi)
    found = identify(source, variables)
    raster = as_raster(found, None if bands is None else _listed(bands, "bands"), size)
    window = None if box is None else window_of(raster, box)
    if area is not None:
        raster = clip(raster, area, window)
    elif window is not None:
        raster = crop(raster, window)
    if nodata is not FROM_METADATA:
        raster = replace(raster, bands=replace_nodata(raster.bands, nodata, raster.source.dtype))
    warn_of([*raster.doubts, raster.nodata_doubt if nodata is FROM_METADATA else ""])
    if harmonize:
        if not getattr(found, "offset_known", True) and not any(b.offset for b in raster.bands):
            raise InputError(
                f"{raster.title} has no metadata that gives its offset, so it cannot be "
                "harmonized. Open the SAFE product or its STAC item instead."
            )
        raster = harmonized(raster)
    return raster.to_array(tile)


def _listed(value: int | str | Iterable[int | str], option: str) -> list[int | str]:
    given = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    items = list(itertools.islice(given, limits.BANDS + 1))
    if len(items) > limits.BANDS:
        raise InputError(f"The list of {option} is over the limit of {limits.BANDS:,}. Name fewer.")
    if not items:
        raise InputError(f"The list of {option} is empty. Name at least one, or leave it out.")
    return [str(item) if isinstance(item, str) else item for item in items]


def _bounds(bounds: Sequence[float] | None) -> tuple[float, ...] | None:
    if bounds is None:
        return None
    with suppress(TypeError, ValueError):
        left, bottom, right, top = box = tuple(map(float, bounds))
        if all(map(math.isfinite, box)) and left < right and bottom < top:
            return box
    raise InputError(
        f"The bounds {bounds!r} are not a box. Give left, bottom, right and top, with left below "
        "right and bottom below top."
    )


def _resolution(resolution: float | None) -> float | None:
    with suppress(TypeError, ValueError):
        if resolution is None or 0 < float(resolution) < math.inf:
            return resolution and float(resolution)
    raise InputError(f"The resolution must be a positive pixel size, not {resolution!r}.")


def _chunks(chunks: int | Iterable[int] | None) -> tuple[int, int] | None:
    if chunks is None:
        return None
    with suppress(TypeError, ValueError):
        rows, cols = map(operator.index, chunks if isinstance(chunks, Iterable) else (chunks,) * 2)
        if min(rows, cols) > 0:
            return rows, cols
    raise InputError(f"Chunks must be a positive whole number, or two of them, not {chunks!r}.")
