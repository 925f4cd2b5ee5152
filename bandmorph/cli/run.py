"""`bandmorph run`: a job file."""

import argparse
import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bandmorph.cli import options
from bandmorph.errors import BandmorphError, InputError, printable

if TYPE_CHECKING:
    from bandmorph.jobs.report import Report

_KINDS = {"workers", "scheduler", "slurm", "allocation"}


def add_commands(commands: options.Commands) -> None:
    parser = commands.add_parser(
        "run",
        description="Run a YAML, TOML or JSON job file. A rerun skips what is up to date.\n"
        "Exit codes: 0 no scene failed, 1 some did, 2 the job or its cluster is wrong.",
        epilog="example:\n  bandmorph run job.yaml --workers 4",
    )
    add = parser.add_argument
    add("job", nargs="?", metavar="JOB", help="the job file")
    add("--dry-run", action="store_true", help="list what would run, and write nothing")
    add("--force", action="store_true", help="also do the scenes that are up to date")
    add("--overwrite", action="store_true", help="also replace outputs that the job did not make")
    add("--report", metavar="FILE", help="the JSON report (default: JOB's name with .report.json)")
    add("--scratch", metavar="FOLDER", help="where tiles are staged (default: beside each output)")
    add("--log-format", choices=("plain", "json"), help="of the log on standard error")
    add("--schema", action="store_true", help="print the JSON Schema of job files")
    options.add_cluster(parser)
    add = parser.add_argument_group("running under srun").add_argument
    add("--allocation", action="store_true", help="use the tasks of this srun as the cluster")
    add("--interface", metavar="NAME", help="the network of the nodes, e.g. ib0")
    parser.set_defaults(run=_run)


def _changes(cluster: dict[str, Any], arguments: argparse.Namespace) -> dict[str, Any]:
    """Options win over the file. Their paths start at the working folder."""
    from bandmorph.jobs import keys, templates

    given = {k: v for k, v in vars(arguments).items() if v is not None and v is not False}
    for name in given.keys() & {"report", "scratch", "tls_ca_file", "tls_cert", "tls_key"}:
        given[name] = templates.anchored(given[name], Path.cwd())
    if given.keys() & _KINDS:
        kept = {"wait", "tls_ca_file", "tls_cert", "tls_key"}
        kept |= set() if "scheduler" in given else {"memory_limit"}
        kept |= {"interface"} if "allocation" in given else set()
        kept |= {"min_workers"} if "scheduler" in given else set()
        cluster = {name: value for name, value in cluster.items() if name in kept}
    changes = {name: given[name] for name in ("overwrite", "report", "scratch") if name in given}
    return changes | {"cluster": cluster | {k: given[k] for k in keys.CLUSTER if k in given}}


def _show(report: "Report") -> None:
    words = {"pending": "run", "skipped": "skip", "failed": "fail"}
    for scene in report.scenes:
        why = scene["error"] or scene["reason"] or "up to date"
        why += f"; {scene['pixels']:,} pixels" if scene["pixels"] else ""
        print(
            printable(f"{words[scene['status']]:<4} {scene['input']} -> {scene['output']} ({why})")
        )
    print(", ".join(f"{report.counts[status]} to {word}" for status, word in words.items()))


def _run(arguments: argparse.Namespace) -> int:
    from bandmorph.jobs import logs
    from bandmorph.jobs.job import Job, override

    if arguments.schema:
        from bandmorph.jobs.schema import schema

        print(json.dumps(schema(), indent=1))
        return 0
    if arguments.job is None:
        raise InputError("Name a job file. See `bandmorph run --help`.")
    form = arguments.log_format
    try:
        job = Job.load(arguments.job)
        settings = job.to_dict()
        form = form or settings.get("log_format", "plain")
        override(job, _changes(settings.get("cluster", {}), arguments))
        with logs.to_standard_error(form):
            report = job.run(force=arguments.force, dry_run=arguments.dry_run)
    except BandmorphError as error:
        if form != "json":
            raise
        with logs.to_standard_error(form):
            logs.event("error", error, logging.ERROR)
        return 2 if isinstance(error, InputError) else 1
    if arguments.dry_run:
        _show(report)
    return 0 if report.ok else 1
