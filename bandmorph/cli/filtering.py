"""A subcommand for each operator, made from its declaration."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from bandmorph.api import OPERATORS
from bandmorph.api.declaration import Parameter
from bandmorph.cli import options
from bandmorph.jobs import steps

_LISTED_FIRST = (
    *("asf", "median", "erosion", "dilation", "opening", "closing"),
    *("opening_by_reconstruction", "closing_by_reconstruction", "reconstruction", "leveling"),
    *("area_opening", "area_closing", "rank", "vector_median", "profile", "clean_mask"),
)


def _add_parameter(group: Any, parameter: Parameter) -> None:
    name, annotation, default, description = parameter
    required = default is inspect.Parameter.empty
    text = description.replace("%", "%%").replace(", or a boolean array", "")
    text = f"A raster. {text}" if steps.is_raster(parameter) else text
    if not required and default is not None and annotation != "bool":
        text += (
            f" (default: {','.join(map(str, default)) if isinstance(default, tuple) else default})"
        )
    settings: dict[str, Any] = {"required": required}
    if annotation == "bool":
        settings = {"action": argparse.BooleanOptionalAction if default else "store_true"}
    elif choices := steps.choices_of(parameter):
        settings["metavar"] = "|".join(map(str, choices))
    group.add_argument(
        f"--{name.replace('_', '-')}", default=argparse.SUPPRESS, help=text, **settings
    )


def add_commands(commands: Any) -> None:
    for name in dict.fromkeys([*_LISTED_FIRST, *OPERATORS]):
        operator, command = OPERATORS[name], name.replace("_", "-")
        parser = commands.add_parser(
            command,
            help=operator.summary.replace("%", "%%"),
            usage="%(prog)s INPUT... -o OUTPUT [options]",
            description=operator.summary,
            epilog=f"example:\n  bandmorph {command} scene.tif -o out.tif {operator.example}",
            prog=f"bandmorph {command}",
        )
        parser.add_argument(
            "inputs",
            nargs="+",
            metavar="INPUT",
            help="a raster or product, or a file for each band",
        )
        group = parser.add_argument_group("operator")
        for parameter in steps.text_parameters(name):
            _add_parameter(group, parameter)
        options.add_output(parser, preview=True)
        options.add_reading(parser)
        options.add_cluster(parser)
        parser.set_defaults(run=run_operator, operator=name)


def run_operator(arguments: argparse.Namespace, scene: Any = None, **more: Any) -> None:
    """`scene` stands in for the inputs, and `more` are arguments that are not text."""
    name, given, reading = arguments.operator, vars(arguments), options.reading(arguments)
    values = {
        p.name: steps.from_text(p, value) if isinstance(value := given[p.name], str) else value
        for p in steps.text_parameters(name)
        if p.name in given
    }
    values |= more
    scene = reading.open(arguments.inputs) if scene is None else scene
    shown = scene[0] if isinstance(scene, list) else scene
    write_result(
        arguments, lambda: steps.apply_step(scene, name, values, reading), _fits(values), shown
    )


def _fits(values: dict[str, Any]) -> bool:
    from bandmorph.operators.orders import as_order

    return as_order(values.get("order", "bitmix")).needs_fit


def write_result(
    arguments: argparse.Namespace, make: Callable[[], Any], fits: bool = False, scene: Any = None
) -> None:
    """Write what `make` gives, as the shared options say. All that can be checked is checked
    before a cluster starts; `fits` says that `make` reads pixels, and so waits for the cluster.
    `scene` is the input, for a command that takes --preview."""
    from bandmorph.api.writing import Writer
    from bandmorph.io.output import Destination
    from bandmorph.io.sources.base import input_paths
    from bandmorph.pipeline.runtime.clusters import ClusterOptions, Needs
    from bandmorph.plot.preview import Preview

    cluster = options.gather(ClusterOptions, arguments)
    settings = {"overwrite": arguments.overwrite, "compress": arguments.compress}
    destination = Destination(arguments.output, inputs=arguments.inputs, **settings)
    preview = Preview(arguments, scene) if getattr(arguments, "preview", None) else None
    result = None if fits and not arguments.dry_run else make()
    if result is not None and (estimate := cluster.estimate()) is not None:
        writer = Writer(result, estimate, arguments.chunks)
        destination.check(writer.template)
        if preview:
            preview.refuse_inputs(writer.paths)
        if arguments.dry_run:
            print(writer.plan)
            return
    inputs = [*arguments.inputs, *input_paths(result)]
    outputs = [] if arguments.dry_run else [arguments.output]
    with cluster.start(Needs(inputs, outputs, arguments.scratch if outputs else None)) as runner:
        writer = Writer(make() if result is None else result, runner, arguments.chunks)
        if preview:
            preview.refuse_inputs(writer.paths)
        if arguments.dry_run:
            print(writer.plan)
        else:
            writer.write(
                arguments.output, scratch=arguments.scratch, protect=arguments.inputs, **settings
            )
            if preview:
                preview.draw()
