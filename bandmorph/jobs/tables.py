"""The step `regions` gives a table where all others give a raster. The output has to match."""

from collections.abc import Iterator, Mapping, Sequence

from bandmorph._extras import require
from bandmorph.api.arguments import TABLE_OPERATOR
from bandmorph.io.output import paths
from bandmorph.io.output.tables import file_of
from bandmorph.io.storage.folders import open_folder
from bandmorph.jobs.documents import Place

STEP = TABLE_OPERATOR
_SUFFIXES = ".gpkg, .parquet, .geojson or .csv"
FOR_RASTERS = ("compress", "masked_as_nodata")


def faults(
    operators: Sequence[str], output: str | None, options: Mapping[str, object]
) -> Iterator[tuple[Place, str]]:
    """Where steps, output and options disagree, and how. `output` is None if not yet known."""
    if STEP in operators[:-1]:
        message = f"{STEP} gives a table, which no step takes. Make it the last step."
        yield ("steps", operators.index(STEP)), message
    elif operators[-1] == STEP:
        if output and not paths.table_format_of(output):
            yield ("output",), f"{STEP} gives a table. End the output in {_SUFFIXES}."
        for name in filter(options.get, FOR_RASTERS):
            yield (name,), f"{name} is for rasters, and {STEP} gives a table. Leave it out."
    elif output and paths.table_format_of(output):
        message = (
            f"The output is a table, and {operators[-1]} gives a raster. End the output in .tif "
            f"or .zarr, or make a table of a label raster with {STEP}."
        )
        yield ("output",), message


def require_packages(output: str) -> None:
    """Raise if this output is a table whose format needs a package that is missing."""
    if kind := paths.table_format_of(output):
        file = file_of(kind, open_folder(output))
        for package in file.packages:
            require(package, "vector", f"Writing {file.name}")
