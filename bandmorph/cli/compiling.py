"""`bandmorph compile`: fill the kernel cache ahead of time, as when building an image."""

import argparse
import inspect
import itertools
import tempfile
import time
from typing import TYPE_CHECKING, Any

from bandmorph.api import values
from bandmorph.cli import options
from bandmorph.errors import InputError
from bandmorph.io.storage.limits import BANDS

if TYPE_CHECKING:
    import numpy as np

# Panchromatic, RGB, four bands, Landsat 8 and 9, and Sentinel-2 at levels 2A and 1C.
_SENSORS = {"uint8": (1, 3, 4), "uint16": (1, 3, 4, 7, 12, 13)}
_SIDE, _TILE = 96, 32
# Each size of window that has a kernel of its own.
_STEPS: dict[str, list[dict[str, Any]]] = {
    "opening": [{"footprint": 3}, {"footprint": 15}, {"footprint": "disk:3"}],
    "closing": [{"footprint": 3}, {"footprint": 15}, {"footprint": "disk:3"}],
    "median": [{"footprint": 3}, {"footprint": 5}, {"footprint": 7}, {"footprint": 15}],
    "asf": [{}],
    "leveling": [{}],
    "white_tophat": [{}],
    "area_opening": [{"area": 9}],
    "calc": [{"expression": "band(1) * 2"}],
    "despike": [{}],
    "fill_gaps": [{}],
    "segment": [{}],
    "simplify": [{}],
    "label": [{}],
    "sieve": [{"area": 9}],
    "majority": [{"footprint": 3}, {"footprint": 15}],
    "distance": [{}],
}
_OF_ONE_BAND = ("label", "sieve", "majority", "distance")


def add_commands(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "compile",
        description="Compile the kernels for common sensors, or for one kind of image, into the\n"
        "cache (NUMBA_CACHE_DIR, if set). Any other kernel is compiled when first used.",
        epilog="example:\n  bandmorph compile --bands 4 --dtype uint16",
    )
    add = parser.add_argument
    add(
        "--bands",
        type=values.exact_names_or_numbers,
        metavar="LIST",
        help="how many bands your scenes have",
    )
    add("--dtype", metavar="TYPE", help="the pixel type (default: uint8 and uint16)")
    options.add_order(parser, "one that needs no fitting (default: bitmix)", "bitmix")
    add("--operators", metavar="LIST", help=f"some of {', '.join(_STEPS)} (default: all)")
    parser.set_defaults(run=_run)


def _kinds(arguments: argparse.Namespace) -> list[tuple[int, "np.dtype"]]:
    import numpy as np

    if not all(isinstance(count, int) and 0 < count <= BANDS for count in arguments.bands or ()):
        raise InputError(f"--bands takes counts of bands up to {BANDS:,}, such as 3,4.")
    try:
        dtypes = [np.dtype(name) for name in ([arguments.dtype] if arguments.dtype else _SENSORS)]
    except TypeError:
        raise InputError(f"{arguments.dtype!r} is not a type such as uint16.") from None
    return [
        (bands, dtype)
        for dtype in dtypes
        for bands in arguments.bands or _SENSORS.get(dtype.name, _SENSORS["uint16"])
    ]


def _operators(listed: str | None) -> list[str]:
    names = [name.strip().replace("-", "_") for name in listed.split(",")] if listed else [*_STEPS]
    if not set(names) <= set(_STEPS):
        raise InputError(f"--operators takes some of {', '.join(_STEPS)}; got {listed!r}.")
    return names


def _exercise(bands: int, dtype: "np.dtype", operators: list[str], order: str, folder: str) -> None:
    """Run as a job does: from a file to a file, whole and in tiles, with nodata and without."""
    import numpy as np

    import bandmorph as bm
    from bandmorph.operators.kernels.support import tuning

    pixels = np.random.default_rng(0).integers(0, 10_000, (bands, _SIDE, _SIDE)).astype(dtype)
    pixels[:, :9, :9] = 0
    bm.write(pixels, f"{folder}/scene.tif", overwrite=True, progress=False)
    # The general kernels are for small images of other band counts.
    ways: list[tuple[tuning.Form, int | None]] = [
        ("tuned", _TILE),
        ("tuned", None),
        ("general", None),
    ]
    for (form, chunks), nodata, name in itertools.product(ways, (None, 0), operators):
        scene, operator = bm.read(f"{folder}/scene.tif", nodata=nodata), getattr(bm, name)
        image = scene[:1] if name in _OF_ONE_BAND else scene
        ordering = {"order": order} if "order" in inspect.signature(operator).parameters else {}
        for parameters in _STEPS[name]:
            with tuning.only(form):
                result, path = operator(image, **ordering, **parameters), f"{folder}/result.tif"
                bm.write(result, path, overwrite=True, chunks=chunks, progress=False)


def _run(arguments: argparse.Namespace) -> None:
    operators = _operators(arguments.operators)
    for bands, dtype in _kinds(arguments):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            _exercise(bands, dtype, operators, arguments.order, folder)
        print(f"{bands} x {dtype}: {time.perf_counter() - start:.0f} s", flush=True)
