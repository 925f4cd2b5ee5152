"""`bandmorph compare`: what a filter did to a raster."""

import argparse
import json
import math
from typing import Any

from bandmorph.api import values
from bandmorph.cli import options

_LINES = {
    "bands": ("Bands", "{:,}"),
    "pixels": ("Pixels valid in both", "{:,}"),
    "changed": ("Changed pixels", "{:,} ({share:.2%})"),
    "false_spectra": ("False spectra", "{:,} ({share:.2%})"),
    "snr": ("Signal-to-noise ratio", "{:.2f} dB"),
    "mae": ("Mean absolute error", "{:.6g}"),
    "mse": ("Mean squared error", "{:.6g}"),
    "ncd": ("Colour difference (NCD)", "{:.4g}"),
    "flat_zones_before": ("Flat zones before", "{:,}"),
    "flat_zones_after": ("Flat zones after", "{:,}"),
    "flat_zone_reduction": ("Flat-zone reduction", "{:.2f}%"),
    "order_cost": ("Order cost P on BEFORE", "{:.6g}"),
}


def add_commands(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "compare",
        description="Measure what a filter did, over the pixels that are valid in both rasters.\n"
        "The reading options apply to BEFORE: give those that the filter was given.",
        epilog="example:\n  bandmorph compare scene.tif clean.tif",
    )
    add = parser.add_argument
    add("before", nargs="+", metavar="BEFORE", help="a raster or product, or a file for each band")
    add("after", metavar="AFTER", help="the filtered raster")
    add("--json", action="store_true", help="print JSON; a figure that is not finite is null")
    add(
        "--after-bands",
        type=values.exact_names_or_numbers,
        metavar="LIST",
        help="bands of AFTER, by name, or by numbers that count from 1",
    )
    add("--invalid", choices=("any", "all"), default="any", help="bands that must be nodata")
    add("--connectivity", type=int, choices=(4, 8), default=8, help="of flat zones (default: 8)")
    add("--white", type=float, metavar="V", help="full brightness, for NCD on other than 8-bit RGB")
    options.add_order(parser, "also give this order's cost P on BEFORE")
    options.add_reading(parser)
    options.add_cluster(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bandmorph import measures
    from bandmorph.jobs.reading import Reading
    from bandmorph.operators.orders import as_order
    from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
    from bandmorph.pipeline.runtime.clusters.preflight import Needs

    cluster = options.gather(ClusterOptions, arguments)
    order = None if arguments.order is None else as_order(arguments.order)
    before = options.reading(arguments).open(arguments.before)
    after = Reading(bands=arguments.after_bands).open([arguments.after])
    settings = {name: getattr(arguments, name) for name in ("white", "connectivity", "invalid")}
    with cluster.start(Needs([*arguments.before, arguments.after])):
        cost = (
            None if order is None else measures.order_cost(before, order, invalid=arguments.invalid)
        )
        figures = measures.compare(before, after, **settings) | {"order_cost": cost}
    print(_as_json(figures) if arguments.json else _as_table(figures))


def _as_json(figures: dict[str, Any]) -> str:
    finite = {k: v if v is not None and math.isfinite(v) else None for k, v in figures.items()}
    return json.dumps(finite, indent=2)


def _as_table(figures: dict[str, Any]) -> str:
    return "\n".join(
        f"{label:<24} {form.format(figures[key], share=figures[key] / figures['pixels'])}"
        for key, (label, form) in _LINES.items()
        if figures[key] is not None
    )
