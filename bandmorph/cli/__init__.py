"""The `bandmorph` command. Exit codes: 0 done, 2 bad input or usage, 1 failed while running."""

import argparse
import difflib
import gc
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from types import FrameType
from typing import NoReturn

from bandmorph._version import __version__
from bandmorph.cli import (
    analysis,
    compare,
    compiling,
    demo,
    filtering,
    fit_order,
    info,
    listing,
    run,
    show,
)
from bandmorph.errors import BandmorphError, InputError, printable
from bandmorph.pipeline.runtime import forking, notices, stalls
from bandmorph.pipeline.runtime.process_tuning import import_libraries, tune_process

# Each module has `add_commands(commands)`, which sets `run(arguments)` on its parsers.
_COMMANDS = (filtering, analysis, fit_order, compare, run, compiling, info, show, demo)
_SUMMARY = "Exact morphology on multi-band rasters of any size, from pixels to polygons."
_EXAMPLES = """examples:
  bandmorph demo
  bandmorph show scene.tif -o scene.png --bands nir,red,green
  bandmorph asf B02.tif B03.tif B04.tif -o clean.tif --sizes 3,5
  bandmorph calc scene.tif -o water.tif --expression "ndwi > 0"
  bandmorph label water.tif -o labels.tif
  bandmorph regions labels.tif -o lakes.gpkg --image scene.tif
  bandmorph run job.yaml

`bandmorph COMMAND --help` lists the options of a command."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: object) -> None:
        # Abbreviated flags would break as soon as a new flag shared their start.
        defaults = {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(**(defaults | settings))  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bandmorph", usage="%(prog)s COMMAND [options]", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"bandmorph {__version__}")
    commands = parser.add_subparsers(
        prog=parser.prog, metavar="COMMAND", dest="command", help=argparse.SUPPRESS
    )
    for module in _COMMANDS:
        module.add_commands(commands)
    descriptions = {name: each.description or "" for name, each in commands.choices.items()}
    parser.description = f"{_SUMMARY}\n{listing.as_text(descriptions)}"
    parser.set_defaults(known=list(commands.choices))
    return parser


def _parse(words: list[str]) -> argparse.Namespace:
    parser = build_parser()
    if not words:
        parser.print_help(sys.stderr)
        raise SystemExit(2)
    if not words[0].startswith("-"):
        words[0], known = words[0].replace("_", "-"), parser.get_default("known")
        if words[0] not in known:
            near = "".join(
                f"; did you mean {name}?" for name in difflib.get_close_matches(words[0], known, 1)
            )
            raise InputError(
                f"There is no command {words[0]!r}{near or '.'} See `bandmorph --help`."
            )
    return parser.parse_args(words)


class _Stopped(KeyboardInterrupt):
    pass


def _stop(number: int, frame: FrameType | None) -> None:
    raise _Stopped


def _fail(message: str, code: int) -> int:
    from bandmorph.io.storage.remote import redact

    print(f"bandmorph: {redact(message)}", file=sys.stderr)
    return code


def _give_up(error: BandmorphError) -> NoReturn:
    """Leave as a kill would, which loses nothing. A clean exit waits for the blocked threads."""
    os._exit(_fail(f"error: {error}", 1))


def _show_warning(message: object, *_: object, **__: object) -> None:
    _fail(f"warning: {printable(message)}", 0)


def _traceback(error: Exception) -> str:
    """Python's own, with the message of each exception escaped."""
    parts = (part.removesuffix("\n") for part in traceback.format_exception(error))
    return "\n".join(part if part[:1].isspace() else printable(part) for part in parts)


def main(argv: Sequence[str] | None = None, *, owns_process: bool = False) -> int:
    verbose = False
    try:
        arguments = _parse(list(sys.argv[1:] if argv is None else argv))
        if verbose := getattr(arguments, "verbose", False):
            notices.log_passes()
        if getattr(arguments, "workers", None) and arguments.command != "run":
            forking.prepare()  # a job does this once it knows that there is work
        notices.announce_compiling()
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, _stop)
        if owns_process and hasattr(arguments, "operator"):
            import_libraries()
        may_stall = owns_process and hasattr(arguments, "scheduler")  # the commands that run long
        with warnings.catch_warnings(), stalls.watched(_give_up) if may_stall else nullcontext():
            warnings.showwarning = _show_warning
            return arguments.run(arguments) or 0
    except BandmorphError as error:
        return _fail(f"error: {error}", 2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt as error:
        number = signal.SIGTERM if isinstance(error, _Stopped) else signal.SIGINT
        return _fail("stopped. Run the same command again to resume.", 128 + number)
    except MemoryError:
        return _fail("error: out of memory. Lower --chunks, or set --memory-limit.", 1)
    except Exception as error:
        cause = f"{type(error).__name__}: {printable(error)} (--verbose shows where)"
        return _fail(f"error: {_traceback(error) if verbose else cause}", 1)


def program() -> int:
    """`main`, as a process of its own."""
    tune_process()
    forking.allow()
    notices.mark_warnings()
    code = main(owns_process=True)
    gc.freeze()  # or leaving would walk every object of every library
    return code
