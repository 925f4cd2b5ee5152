"""`bandmorph fit-order`: fit an order to one scene, and save it for others."""

import argparse
from pathlib import Path

from bandmorph.cli import options
from bandmorph.errors import InputError, printable


def add_commands(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "fit-order",
        usage="%(prog)s INPUT... -o ORDER.json [options]",
        description="Fit an order and save it. --order takes the file in place of a name.",
        epilog="example:\n  bandmorph fit-order scene.tif -o order.json --order auto\n"
        "  bandmorph median other.tif -o out.tif --order order.json",
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="a raster or product, or a file for each band")
    add("-o", "--output", required=True, metavar="ORDER.json", help="a file on this machine")
    add("--overwrite", action="store_true", help="replace the output if it exists")
    options.add_order(parser, "auto (default), adapted, pca, bitmix:stretch or another", "auto")
    add("--footprint", default="3", help="the one that an adapted order is meant for (default: 3)")
    add("--invalid", choices=("any", "all"), default="any", help="bands that must be nodata")
    options.add_reading(parser)
    options.add_cluster(parser)
    parser.set_defaults(run=_run)


def _check_output(arguments: argparse.Namespace) -> None:
    output = Path(arguments.output)
    if output.suffix.lower() != ".json" or "://" in arguments.output:
        raise InputError("An order is saved as a .json file on this machine. Change --output.")
    if not output.exists():
        return
    if any(Path(each).exists() and output.samefile(each) for each in arguments.inputs):
        raise InputError(f"{output} is an input. Choose another output.")
    if not arguments.overwrite:
        raise InputError(f"{output} exists. Pass --overwrite to replace it.")


def _run(arguments: argparse.Namespace) -> None:
    from bandmorph.api.orders import fit_order
    from bandmorph.operators.orders import as_order
    from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
    from bandmorph.pipeline.runtime.clusters.preflight import Needs

    _check_output(arguments)
    order, cluster = as_order(arguments.order), options.gather(ClusterOptions, arguments)
    scene = options.reading(arguments).open(arguments.inputs)
    with cluster.start(Needs(arguments.inputs)):
        order = fit_order(scene, order, footprint=arguments.footprint, invalid=arguments.invalid)
    order.save(arguments.output)
    print(printable(f"Saved {order} as {arguments.output}"))
