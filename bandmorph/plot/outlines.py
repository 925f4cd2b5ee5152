"""The outlines of regions, from a raster or from vectors."""

from typing import Any

from bandmorph.errors import InputError
from bandmorph.io.reading import read
from bandmorph.plot import inputs, vector_files, vectors
from bandmorph.plot.tracing import Outlines, Tracing
from bandmorph.plot.views import Frame, Thumbnail, View


def of_regions(view: View, regions: Thumbnail) -> Outlines:
    tracing, numbers = Tracing(view), regions.pixels[0] * regions.valid
    tracing.add_borders(numbers)
    return tracing.outlines("outlines" if numbers.any() else "")


def trace(source: Any, view: View) -> Outlines:
    """The outlines of a raster on the view's grid, of geometries, or of a vector file."""
    if vector_files.is_vector(source):
        return vectors.trace(source, view)
    if inputs.is_named(source):
        source = read(source)
    frame = Frame(None, None, view.frame.pixels, {})  # without the scene's nodata
    with View(source, frame, view).opened() as regions:
        if len(regions.bands) > 1 or regions.array.dtype.kind == "f":
            raise InputError(
                "outlines are one band of labels or a mask, a GeoDataFrame, or the path of a "
                f"vector file; got {len(regions.bands)} of {regions.array.dtype}."
            )
        return of_regions(view, regions.regions(0))
