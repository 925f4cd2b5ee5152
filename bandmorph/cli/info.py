"""`bandmorph info`: what a raster holds, as bandmorph reads it."""

import argparse
import json
from typing import Any

from bandmorph.cli import options
from bandmorph.errors import printable


def add_commands(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "info",
        description="Describe a raster or product as bandmorph reads it. No pixel is read.",
        epilog="example:\n  bandmorph info scene.tif",
    )
    parser.add_argument("inputs", nargs="+", metavar="INPUT")
    parser.add_argument("--json", action="store_true", help="print JSON")
    options.add_reading(parser)
    parser.set_defaults(run=_run)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={_text(item)}" for key, item in value.items() if item is not None)
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return printable(value)


def _run(arguments: argparse.Namespace) -> None:
    from bandmorph.cli.describe import describe

    facts = describe(options.reading(arguments).open(arguments.inputs))
    if arguments.json:
        print(json.dumps(facts, indent=2))
        return
    present = {name: value for name, value in facts.items() if value}
    width = max(map(len, present))
    for name, value in present.items():
        for number, line in enumerate(value if name in ("bands", "files") else [value]):
            print(f"{'' if number else name:<{width}}  {_text(line)}")
