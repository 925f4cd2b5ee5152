"""The groups of options that commands share."""

import argparse
import dataclasses
import re
from collections.abc import Callable
from typing import TypeAlias, TypeVar

from bandmorph.api import values
from bandmorph.errors import InputError
from bandmorph.jobs.reading import Reading

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
_Options = TypeVar("_Options")
_RASTER_FORMATS = ".tif for a cloud-optimised GeoTIFF, .zarr for Zarr"
_TABLE_FORMATS = ".gpkg, .parquet or .geojson for polygons, .csv for the table alone"


def add_order(parser: argparse.ArgumentParser, text: str, default: str | None = None) -> None:
    counting = "it picks bands by name, or by numbers that count from 0"
    parser.add_argument("--order", default=default, help=f"{text}; {counting}")


def type_of(kind: values.Kind) -> Callable[[str], object]:
    def read(text: str) -> object:
        try:
            return kind.read(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error).removesuffix(".")) from None

    return read


def add_reading(parser: argparse.ArgumentParser) -> None:
    # So that `--nodata -3.4e38` and `--bounds -70,10,-69,11` are values, not unknown flags.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")
    add = parser.add_argument_group("reading", argument_default=argparse.SUPPRESS).add_argument
    add(
        "--bands",
        type=values.exact_names_or_numbers,
        metavar="LIST",
        help="bands, most significant first: by name, as in nir,red,green, or by numbers that "
        "count from 1",
    )
    add(
        "--variable",
        type=values.exact_names,
        metavar="LIST",
        help="variables of a NetCDF file or Zarr store",
    )
    add(
        "--resolution",
        type=type_of(values.LENGTH),
        metavar="SIZE",
        help="put all bands on a grid of this pixel size, by nearest neighbour",
    )
    add(
        "--bounds",
        type=type_of(values.BOUNDS),
        metavar="L,B,R,T",
        help="crop, in the raster's own coordinates",
    )
    add(
        "--aoi",
        metavar="FILE",
        help="crop to the polygons of a GeoJSON, GeoPackage or Shapefile, and mask the rest",
    )
    add(
        "--nodata",
        type=type_of(values.NODATA),
        metavar="V",
        help="the value of missing pixels, or none (default: from the file)",
    )
    add("--harmonize", action="store_true", help="remove the offset of newer Sentinel-2 products")
    add(
        "--mask",
        metavar="RASTER",
        help="a raster whose non-zero pixels mark the input's as invalid",
    )
    add(
        "--mask-classes",
        type=values.exact_names_or_numbers,
        metavar="LIST",
        help="mask these Sentinel-2 scene classes, e.g. cloud,shadow",
    )
    add(
        "--mask-bits",
        type=values.exact_names_or_numbers,
        metavar="LIST",
        help="mask these Landsat quality bits, e.g. 3,4",
    )
    add(
        "--mask-buffer",
        type=type_of(values.RADIUS),
        metavar="RADIUS",
        help="grow that mask, in pixels or on the ground, e.g. 300m",
    )


def add_output(parser: argparse.ArgumentParser, *, is_table: bool) -> None:
    def for_rasters(text: str) -> str:
        return argparse.SUPPRESS if is_table else text  # and refused, with the reason

    add = parser.add_argument_group("writing").add_argument
    add("-o", "--output", required=True, help=_TABLE_FORMATS if is_table else _RASTER_FORMATS)
    add("--overwrite", action="store_true", help="replace the output if it exists")
    add(
        "--compress",
        metavar="CODEC",
        help=for_rasters("deflate, zstd, none; lzw for .tif; lz4 for .zarr"),
    )
    add(
        "--masked-as-nodata",
        action="store_true",
        help=for_rasters("write invalid pixels as nodata, for tools that ignore masks"),
    )
    add(
        "--chunks",
        type=type_of(values.COUNT),
        metavar="N",
        help="the side of a tile (default: chosen to fit)",
    )
    add("--scratch", metavar="FOLDER", help="where tiles are staged (default: beside the output)")
    add("--dry-run", action="store_true", help="print the plan, and write nothing")
    drawn = "the regions over the image or input" if is_table else "the input beside the output"
    add("--preview", metavar="PNG", help=f"also draw {drawn}")


def add_cluster(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running (default: on this machine's cores)").add_argument
    add(
        "--workers",
        type=type_of(values.COUNT),
        metavar="N",
        help="start a local Dask cluster of N processes",
    )
    add("--memory-limit", metavar="SIZE", help="for each worker, e.g. 2GiB")
    add("--scheduler", metavar="ADDRESS", help="join a running Dask cluster")
    add(
        "--wait",
        type=type_of(values.LENGTH),
        metavar="SECONDS",
        help="for its scheduler and workers (default: 5)",
    )
    add(
        "--min-workers",
        type=type_of(values.COUNT),
        metavar="N",
        help="start once it has N workers (default: 1)",
    )
    add("--tls-ca-file", metavar="FILE", help="the authority that signed its certificates")
    add("--tls-cert", metavar="FILE", help="the certificate to show")
    add("--tls-key", metavar="FILE", help="the certificate's private key")
    add("-v", "--verbose", action="store_true", help="log each pass and round")


def gather(kind: type[_Options], arguments: argparse.Namespace, **more: object) -> _Options:
    """A dataclass of options, from the arguments of the same names and `more`."""
    names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in vars(arguments).items() if name in names}, **more)


def reading(arguments: argparse.Namespace) -> Reading:
    return gather(Reading, arguments)
