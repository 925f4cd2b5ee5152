"""Time bandmorph beside its peers on real rasters, and check that the results agree."""

import argparse
import dataclasses
import importlib
import re
import sys
import tempfile
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import dask

from benchmarks import pages, report
from benchmarks.harness import Bench, Case, Row
from benchmarks.rasters import RASTERS
from benchmarks.results import Results

_MODULES = (
    *("kernels", "analysis", "band_maths", "labels", "majority", "distance", "watershed"),
    *("regions", "spikes", "gaps", "segments"),
    *("hard_inputs", "commands", "scale", "chains", "batch", "nightly"),
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, allow_abbrev=False
    )
    add, work = parser.add_argument, Path(tempfile.gettempdir(), "bandmorph-benchmarks")
    add("scenes", nargs="?", type=Path, help="the folder of the rasters named below")
    add("--only", default="", metavar="PATTERN", help="a regular expression for the cases to run")
    add("--list", action="store_true", help="print the cases, and run none")
    add("--quick", action="store_true", help="small sizes, to try the command out")
    add("--ours", action="store_true", help="take slow peers' times from --results; save nothing")
    add("--work", type=Path, default=work, metavar="FOLDER", help="where large inputs are kept")
    add("--results", type=Path, metavar="FILE", help="JSON to merge into (default: in --work)")
    add("--report", action="store_true", help="publish the results, and redraw the manual's pages")
    add("--avx2", type=Path, metavar="FILE", help="results with AVX2 only, for --report to publish")
    for name, raster in RASTERS.items():
        add(f"--{name}", type=Path, metavar="FILE", help=f"{raster.needs} ({raster.file})")
    return parser


def _all_cases() -> list[Case]:
    try:
        importlib.import_module("benchmarks.peers").use_one_thread()
    except ModuleNotFoundError as error:
        raise SystemExit(f"{error}. Install the peers: pip install -e '.[bench]'") from error
    return [
        case for name in _MODULES for case in importlib.import_module(f"benchmarks.{name}").CASES
    ]


def _with_earlier_peer(row: Row, earlier: list[Row] | None) -> Row:
    peers = {(old.work, old.against): old.peer for old in earlier or ()}
    return dataclasses.replace(row, peer=row.peer or peers.get((row.work, row.against)))


def _in_order(path: Path, cases: Sequence[Case]) -> Results:
    results = Results.load(path)
    results.cases = {c.key: results.cases[c.key] for c in cases if c.key in results.cases}
    return results


def run(cases: Sequence[Case], bench: Bench, results: Results, path: Path) -> int:
    """Print and save each case's rows. A failure stops no other case, but gives exit code 1."""
    failed, seen = [], []
    print(report.line(report.HEADER))
    for case in cases:
        start, rows = time.perf_counter(), None
        try:
            with dask.config.set(scheduler="synchronous"):
                rows = list(case.run(bench))
        except Exception:
            failed.append(case.key)
            print(f"FAILED {case.key}\n{traceback.format_exc()}", file=sys.stderr)
        if bench.ours_only:
            rows = [_with_earlier_peer(row, results.cases.get(case.key)) for row in rows or ()]
        else:
            results.cases[case.key] = rows
            results.save(path)
        print(f"# {case.key} ({time.perf_counter() - start:.0f} s)", flush=True)
        for row in rows or ():
            print(report.line(report.cells(row)), flush=True)
            seen.append(row)
    print(report.tally(seen), f"FAILED: {', '.join(failed)}" if failed else "")
    return 1 if failed else 0


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    if options.report and not (options.scenes or options.results or options.avx2):
        pages.rewrite(pages.published("main"), pages.published("avx2"))
        return 0
    if options.report and options.quick:
        parser.error("the manual does not show figures from --quick sizes")
    known = _all_cases()
    cases = [case for case in known if re.search(options.only, case.key)]
    path = options.results or options.work / ("quick.json" if options.quick else "results.json")
    if not cases:
        parser.error(f"no case matches {options.only!r}; see --list")
    if options.list:
        print(*(case.key for case in cases), sep="\n")
        return 0
    if not (options.scenes.is_dir() if options.scenes else options.report and path.exists()):
        parser.error("name a folder of scenes, or give --report and the --results of a run")
    code = 0
    if options.scenes:
        options.work.mkdir(parents=True, exist_ok=True)
        sources = {n: getattr(options, n) or options.scenes / r.file for n, r in RASTERS.items()}
        bench = Bench(sources, options.work.resolve(), options.quick, options.ours)
        code = run(cases, bench, Results.resume(path, options.quick), path)
    if options.report:
        avx2 = _in_order(options.avx2, known) if options.avx2 else pages.published("avx2")
        pages.publish(_in_order(path, known), avx2, [case.key for case in known])
    return code


if __name__ == "__main__":
    sys.exit(main())
