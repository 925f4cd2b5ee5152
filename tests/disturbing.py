"""Real `bandmorph` processes that a test can hold at a tile, signal and kill."""

import contextlib
import functools
import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from numpy.testing import assert_array_equal

import bandmorph as bm
from bandmorph.cli import main

SIZE, TILES, PASSES = 256, 16, 5
# What marks a tile as finished: in scratch, and in the output.
SCRATCH, OUTPUT = "/drafts/", "receipts/"
PATIENCE = 240  # seconds; only a failing test waits so long

BANDMORPH = [
    sys.executable,
    "-c",
    "import bandmorph.cli as cli; raise SystemExit(cli.main())",
]
DASK = [sys.executable, "-m", "dask"]


def make_scene(path, seed=0):
    bm.write(bm.demo_scene(SIZE, seed=seed), path, chunks=64, overwrite=True)
    return path


def asf(source, output, *more, size=3):
    """The words of a job of three passes: two through scratch, and one to the output."""
    words = ["asf", source, "-o", output, "--sizes", size, "--chunks", 64, *more]
    return [str(word) for word in words]


@functools.cache
def undisturbed(seed=0, size=3):
    """It also compiles the kernels, before any process could be kept waiting for them."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.tif")
        assert run(asf(make_scene(Path(folder, "scene.tif"), seed), output, size=size))[0] == 0
        return bm.read(output).values


def assert_finished(output, **job):
    assert_array_equal(bm.read(output).values, undisturbed(**job))
    if isinstance(output, Path):
        assert not list(output.parent.glob(".*"))


def run(words):
    """Run the command in this process. Returns its exit code, and the tiles run in each pass."""
    handler = signal.getsignal(signal.SIGTERM)
    log = logging.getLogger("bandmorph")
    with mock.patch.object(log, "info", wraps=log.info) as info:
        code = main(words)
    signal.signal(signal.SIGTERM, handler)
    lines = "\n".join(call.args[0] % call.args[1:] for call in info.call_args_list)
    return code, [int(count) for count in re.findall(r"pass .*: (\d+) tiles to run", lines)]


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.01)


class Gate(contextlib.ExitStack):
    """Starts processes that finish PASSES of the given records, then wait until it opens."""

    def __init__(self, records):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._records = records
        self._logs = {}
        undisturbed()

    def start(self, command, cwd=None, **environment):
        search = [str(Path(__file__).parent / "gate"), os.environ.get("PYTHONPATH")]
        environment |= {
            "PYTHONPATH": os.pathsep.join(filter(None, search)),
            "GATE_FOLDER": str(self.folder),
            "GATE_RECORDS": self._records,
            "GATE_PASSES": str(PASSES),
            "DASK_TEMPORARY_DIRECTORY": str(self.folder),
        }
        log = self.folder / f"log-{len(self._logs)}"
        with log.open("wb") as file:
            process = subprocess.Popen(
                command,
                cwd=cwd,
                env=os.environ | environment,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self._logs[process] = log
        self.callback(self._end, process)
        return process

    def _end(self, process):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def said(self, process):
        return self._logs[process].read_text()

    def wait_until(self, condition, what):
        def reached():
            for process in self._logs:
                assert process.poll() is None, self.said(process)
            return condition()

        wait_until(reached, what)

    def holding(self, processes=1):
        """Wait until that many processes are held at a tile. Returns their ids."""

        def held():
            return sorted({int(file.name.split("-")[1]) for file in self.folder.glob("held-*")})

        self.wait_until(
            lambda: len(held()) >= processes and len(self.lines("finished")) == PASSES,
            "the job is held",
        )
        return held()

    def lines(self, name):
        file = self.folder / name
        return file.read_text().splitlines() if file.exists() else []

    def open(self):
        (self.folder / "open").touch()

    def outcome(self, process):
        return process.wait(PATIENCE), self.said(process)
