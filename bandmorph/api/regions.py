"""From a label raster to a table or polygons, and back."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from bandmorph._extras import require
from bandmorph.api.declaration import ImageLike, ImageT, Validity, operator
from bandmorph.operators.composition import BOOLEAN
from bandmorph.operators.expression import Mapped, Node
from bandmorph.operators.regions import painting
from bandmorph.pipeline.arrays.calls import OperatorCall
from bandmorph.pipeline.arrays.images import Derived, module_of

if TYPE_CHECKING:
    import geopandas
    import pandas as pd

    from bandmorph.api.delivery import Summary


@operator("--image scene.tif")
def regions(
    labels: ImageT, image: ImageLike | None = None, **options: Unpack[Validity]
) -> pd.DataFrame:
    """List each region's size, place and shape, and the statistics of an image within it.

    The table is indexed by label, after the time if there is one. It has pixels, area in m²,
    perimeter in m, the centroid x and y, left, bottom, right, top and elongation. Without a CRS,
    area and perimeter are in pixels.

    Parameters
    ----------
    labels
        One band of whole numbers, with 0 for no region. A region need not be connected.
    image
        Each of its bands gives the columns NAME_mean, _std, _min, _max and _sum over its valid
        pixels, with scale and offset applied. The options on validity describe this image, or
        without one the labels.

    Notes
    -----
    - It computes when called, and every figure is the same to its last digit for any chunking.
      Integers of 64 bits are first rounded to float64.
    - The perimeter goes round holes too. Elongation is the ratio of the axes of inertia, with
      pixels taken as squares, so a rectangle has that of its sides.
    - A band's statistics are NaN where a region has no valid pixel, and _std divides by the count.
      With invalid="all", a pixel that one band lacks still counts in the others.
    - Labels of one slice serve every date of an image, and an image of one slice every date of the
      labels.
    - A rotated grid in degrees is refused. A raster with only control points or RPCs is measured in
      pixels, with a warning.

    Examples
    --------
    >>> table = bm.regions(np.array([[1, 1, 0, 2]]), np.array([[3, 5, 9, 7]]))
    >>> table[["area", "band1_mean"]].to_dict("index")
    {1: {'area': 2.0, 'band1_mean': 4.0}, 2: {'area': 1.0, 'band1_mean': 7.0}}
    """
    from bandmorph.api.surveying import Regions

    found = Regions(labels, image, options)
    survey = found.survey(outlined=False)
    return found.frame(survey, found.tallies(survey))


@operator(command=False)
def polygons(
    labels: ImageT, image: ImageLike | None = None, **options: Unpack[Validity]
) -> geopandas.GeoDataFrame:
    """The table of `regions`, with each region's outline in the raster's CRS.

    Outlines follow the edges of pixels, and have holes. A region whose parts share no edge is a
    multipolygon. It needs the extra `vector`.

    Parameters
    ----------
    labels
        One band of whole numbers, with 0 for no region.
    image
        A raster to measure, as in `regions`.

    Examples
    --------
    >>> bm.polygons(np.array([[1, 1, 0]])).geometry[1].wkt
    'POLYGON ((0 0, 2 0, 2 1, 0 1, 0 0))'
    """
    library = require("geopandas", "vector", "Making polygons")
    from bandmorph.api.surveying import Regions
    from bandmorph.io.output.tables import Outlines
    from bandmorph.operators.regions.table import outlines_of

    found = Regions(labels, image, options)
    tallies = found.tallies(survey := found.survey(outlined=True))
    parts = (Outlines(*outlines_of(tally, survey.ground, always_multi=False)) for tally in tallies)
    binary = np.concatenate([part.to_arrow().to_numpy(zero_copy_only=False) for part in parts])
    geometry = library.array.from_wkb(binary, crs=found.crs and found.crs.to_wkt())
    return library.GeoDataFrame(found.frame(survey, tallies), geometry=geometry)


@operator(command=False)
def write_regions(
    labels: ImageT,
    path: str | os.PathLike[str],
    image: ImageLike | None = None,
    *,
    overwrite: bool = False,
    chunks: int | tuple[int, int] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Unpack[Validity],
) -> Summary:
    """Compute the regions and write them, as `write` does an image.

    Memory follows the tile and the number of regions, and outlines are written in batches. The
    output appears only when whole, and after an interruption the same call resumes.

    Parameters
    ----------
    labels
        One band of whole numbers, with 0 for no region.
    path
        ``.gpkg``, ``.parquet`` or ``.geojson`` for polygons, which need the extra `vector`, or
        ``.csv`` for the table alone; on disk or on S3.
    image
        A raster to measure, as in `regions`.
    overwrite
        Replace an existing output. An input is never replaced.
    chunks
        The side of a tile. By default it is chosen to fit.
    scratch
        A folder that all workers see, for staged tiles. By default they lie beside the output.
    progress
        Show a progress bar. By default only in a terminal or a notebook.

    Notes
    -----
    - pandas reads the last digit of a CSV file only with float_precision="round_trip".
    - A GeoPackage keeps dates to the millisecond, in UTC.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = bm.write_regions(np.array([[1, 1, 0, 2]]), f"{folder}/regions.csv")
    ...     open(f"{folder}/regions.csv").read().count("\\n")
    3
    """
    from bandmorph.api.region_writing import RegionWriter
    from bandmorph.io.output import TableDestination

    outlined = TableDestination(path, overwrite=overwrite).holds_outlines
    writer = RegionWriter(labels, image, None, chunks, outlined, **options)
    return writer.write(path, overwrite=overwrite, scratch=scratch, progress=progress)


@operator('--condition "area >= 200 and elongation < 4"')
def filter_regions(
    labels: ImageT, condition: str, image: ImageLike | None = None, **options: Unpack[Validity]
) -> ImageT:
    """Keep the regions that meet a condition, with their numbers, and make the others 0.

    Parameters
    ----------
    labels
        One band of whole numbers, with 0 for no region.
    condition
        An expression as in `calc`, on the columns of `regions` and on label, such as
        "area >= 200 and elongation < 4". It fails where a column that it names is NaN.
    image
        Its bands give more columns, as in `regions`. Common names serve too, as in nir_mean.

    Examples
    --------
    >>> bm.filter_regions(np.array([[1, 0, 2, 2]]), "pixels > 1")
    array([[0, 0, 2, 2]])
    """
    from bandmorph.api.surveying import Regions

    found = Regions(labels, image, options)
    return found.call.labels(found.filtered(condition))


def _slice_numbers(call: OperatorCall) -> Node:
    """An image in which each slice holds its number."""
    pixels, extra = call.image.pixels, call.image.extra
    numbers = np.arange(math.prod(extra), dtype=np.uint32).reshape(*extra, 1, 1, 1)
    chunks = {} if isinstance(pixels, np.ndarray) else {"chunks": (*extra, 1, *pixels.chunks[-2:])}
    every = module_of(pixels).broadcast_to(numbers, pixels.shape, **chunks)
    return call.beside(every, "slices", channel_axis=None).node


@operator(command=False)
def paint(
    labels: ImageT,
    values: Mapping[Any, Any] | Any,
    *,
    colormap: Mapping[Any, str | Sequence[int]] | None = None,
    **options: Unpack[Validity],
) -> ImageT:
    """A raster in which each region has its value, such as a classifier's output.

    Other pixels are invalid. They are NaN or a nodata that no region has, or else masked.

    Parameters
    ----------
    labels
        One band of whole numbers, with 0 for no region.
    values
        A Series, indexed as the table of `regions` is, or a mapping from labels. Text becomes
        named classes from 1 up, in alphabetical sequence or in that of a categorical Series.
    colormap
        The colour of each class, by its name or number, as in {"water": "#3070c0"} or
        {1: (48, 112, 192)}. A GeoTIFF stores it as its colour table, so whole numbers become uint8
        or uint16 if they fit.

    Examples
    --------
    >>> bm.paint(np.array([[1, 1, 0, 2]]), {1: 0.5, 2: 7})
    array([[0.5, 0.5, nan, 7. ]])
    """
    from bandmorph.api.palettes import legend_of, palette_of
    from bandmorph.api.surveying import label_numbers, slices_of

    call = OperatorCall(labels, options, plain_zero=True)
    numbers = label_numbers(call)
    palette, classes = palette_of(values, slices_of(call.image), colormap is not None)
    inputs = numbers, _slice_numbers(call) if palette.by_slice else numbers
    node = Mapped(painting.painted, inputs, (palette,), changes=(1, palette.values.dtype))
    valid = Mapped(painting.is_painted, inputs, (palette,), changes=(1, BOOLEAN))
    name = getattr(values, "name", None)
    names = [name if isinstance(name, str) else "value"]
    derived = Derived(palette.nodata, names, keep_masks=False, keep_variables=False)
    is_marked = palette.nodata is not None
    if call.image.array is None:  # which can state no nodata but NaN
        is_marked = palette.values.dtype.kind == "f" and call.image.masked is None
    result: Any = call.result(node, derived, None if is_marked else valid)
    legend = legend_of(palette, classes, colormap)
    if call.image.array is not None:
        for array in result.data_vars.values() if call.image.dataset is not None else [result]:
            array.attrs.update(legend)
    return result
