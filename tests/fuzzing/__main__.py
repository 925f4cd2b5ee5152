"""Fuzz the parsers. Each finding is printed, and its input is kept."""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path

from tests.fuzzing.running import fuzz
from tests.fuzzing.targets import TARGETS


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzzing", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(TARGETS)} (default: all)")
    parser.add_argument("--cases", type=int, default=10_000, help="for each target")
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    options, kept = parser.parse_args(), None
    numbers = range(options.first, options.first + options.cases)
    for name in options.targets or TARGETS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            counts, findings = fuzz(TARGETS[name], numbers)
        print(f"{name}: {counts['accepted']} accepted, {counts['refused']} refused", flush=True)
        for number, path, content, outcome in findings:
            kept = kept or Path(tempfile.mkdtemp(prefix="bandmorph-fuzzing-"))
            (copy := kept / f"{name}-{number}-{path.name}").write_bytes(content)
            print(f"  {copy}: {outcome}", flush=True)
    return 1 if kept else 0


if __name__ == "__main__":
    sys.exit(main())
