"""A subcommand for each operator, made from its declaration."""

import argparse
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from bandmorph.api import OPERATORS, named_values, values
from bandmorph.api.arguments import TABLE_OPERATOR, kind_of, text_parameters
from bandmorph.api.declaration import Parameter
from bandmorph.cli import options
from bandmorph.errors import InputError, held_warnings
from bandmorph.jobs.reading import Reading

_EXAMPLE_FILES = {
    "majority": "classes.tif -o out.tif",
    "sieve": "classes.tif -o out.tif",
    "segment": "scene.tif -o labels.tif",
    "label": "mask.tif -o labels.tif",
    "filter_regions": "labels.tif -o out.tif",
    "regions": "labels.tif -o out.gpkg",
    "distance": "mask.tif -o out.tif",
}
_OF_THE_IMAGE = ("bands", "variable", "nodata", "harmonize")


def _add_parameter(group: argparse._ArgumentGroup, parameter: Parameter) -> None:
    name, hint, default, description = parameter
    required, kind = default is inspect.Parameter.empty, kind_of(parameter)
    text = description.replace("%", "%%")
    text = re.sub(r", or a (boolean array|mapping from [^.]*)", "", text)
    text = f"A raster. {text}" if kind is values.RASTER else text
    if name == "image":
        text = re.sub(r" The options on validity[^.]*\.", "", text)
        text += (
            " If INPUT has one band, --bands, --variable, --nodata and --harmonize describe this"
            " image. Masks take pixels out of the regions."
        )
    if not required and default is not None and hint is not bool:
        text += (
            f" (default: {','.join(map(str, default)) if isinstance(default, tuple) else default})"
        )
    settings: dict[str, Any] = {"required": required}
    if hint is bool:
        settings = {"action": argparse.BooleanOptionalAction if default else "store_true"}
    elif kind is named_values.RASTERS:
        settings |= {"action": "extend", "nargs": "+", "metavar": "NAME=RASTER"}
    elif kind is named_values.EXPRESSIONS:
        settings |= {"action": "append", "metavar": "[NAME=]TEXT"}
        text += " For several bands, repeat it, with NAME= before each."
    elif choices := kind.schema.get("enum"):
        settings["metavar"] = "|".join(map(str, choices))
    group.add_argument(
        f"--{name.replace('_', '-')}", default=argparse.SUPPRESS, help=text, **settings
    )


def add_commands(commands: options.Commands) -> None:
    for name, operator in OPERATORS.items():
        command, is_table = name.replace("_", "-"), name == TABLE_OPERATOR
        files = _EXAMPLE_FILES.get(name, "scene.tif -o out.tif")
        parser = commands.add_parser(
            command,
            usage="%(prog)s INPUT... -o OUTPUT [options]",
            description=textwrap.fill(operator.summary, 80),
            epilog=f"example:\n  bandmorph {command} {files} {operator.example}",
        )
        parser.add_argument(
            "inputs",
            nargs="+",
            metavar="INPUT",
            help="a raster or product, or a file for each band",
        )
        group = parser.add_argument_group("operator")
        for parameter in text_parameters(name):
            if parameter.name != "mask":  # the flag of the reading options serves both
                _add_parameter(group, parameter)
        options.add_output(parser, is_table=is_table)
        options.add_reading(parser)
        options.add_cluster(parser)
        parser.set_defaults(run=run_operator, operator=name)


def _argument(parameter: Parameter, given: object) -> object:
    try:
        return kind_of(parameter).read(given)
    except InputError as error:
        first, *others = error.args
        message, count = re.subn("^Expected", f"{parameter.name} must be", first)
        is_named = count or parameter.name in message.partition(",")[0].split()
        raise InputError(message if is_named else f"{parameter.name}: {message}", *others) from None


def _readings(arguments: argparse.Namespace) -> dict[str, Reading]:
    """How to open the input, and an --image, which takes the options on bands from plain labels."""
    from bandmorph.jobs.scene_run import THE_SCENE

    reading, given = options.reading(arguments), vars(arguments)
    if given.get("image", THE_SCENE) != THE_SCENE and given.keys() & set(_OF_THE_IMAGE):
        with suppress(InputError), held_warnings():  # the input may need them to open at all
            if Reading().open(arguments.inputs).shape[-3] == 1:
                defaults = {name: getattr(Reading(), name) for name in _OF_THE_IMAGE}
                of_labels = dataclasses.replace(reading, **defaults)
                return {"reading": of_labels, "image_reading": reading.unmasked}
    return {"reading": reading}


def run_operator(
    arguments: argparse.Namespace, date_masks: Sequence[str | None] | None = None
) -> None:
    """Run a scene as a job of one. All that can be checked is checked before a cluster starts."""
    from bandmorph.jobs.scene_run import Request, SceneRun, Step
    from bandmorph.pipeline.graphs import input_paths
    from bandmorph.pipeline.runtime.clusters.options import ClusterOptions
    from bandmorph.pipeline.runtime.clusters.preflight import Needs

    given, cluster = vars(arguments), options.gather(ClusterOptions, arguments)
    parameters = (p for p in text_parameters(arguments.operator) if p.name in given)
    step = Step(arguments.operator, {p.name: _argument(p, given[p.name]) for p in parameters})
    more = {**_readings(arguments), "steps": [step], "date_masks": date_masks}
    run = SceneRun(
        options.gather(Request, arguments, **more, overwrite_preview=arguments.overwrite)
    )
    inputs = list(arguments.inputs)
    if arguments.dry_run or not step.needs_fit:  # a fit reads pixels, and so waits for the cluster
        inputs += (path for array in run.arrays for path in input_paths(array))
        if (estimate := cluster.estimate()) is not None:
            plan = run.plan(estimate).plan
            if arguments.dry_run:
                return print(plan)
    outputs = [] if arguments.dry_run else [arguments.output]
    with cluster.start(Needs(inputs, outputs, arguments.scratch if outputs else None)) as runner:
        writer = run.plan(runner)
        if arguments.dry_run:
            return print(writer.plan)
        run.write(writer)
