"""Whole commands, timed from outside, with the memory of their workers."""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

_SAMPLE_SECONDS = 0.2


class Run(NamedTuple):
    """`workers` counts every worker process seen, so also restarts; `peak` is the largest's."""

    seconds: float
    stderr: str
    workers: int
    peak: int


def peak_memory(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, so there no peak falls between two samples."""
    with contextlib.suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def _sample(pid: int, peaks: dict[int, int], done: threading.Event) -> None:
    while not done.wait(_SAMPLE_SECONDS):
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(pid).children(recursive=True):
                words = " ".join(child.cmdline())
                is_fork = "multiprocessing.forkserver" in words and child.ppid() != pid
                if is_fork or "--multiprocessing-fork" in words:
                    peaks[child.pid] = max(peaks.get(child.pid, 0), peak_memory(child))


def watch(command: Sequence[Any], **environment: str) -> Run:
    """Run a program from the repository's root, and raise if it fails."""
    words, peaks, done = list(map(str, command)), {}, threading.Event()
    settings = {"cwd": Path(__file__).parents[1], "env": os.environ | environment}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=log, **settings) as process:
            sampler = threading.Thread(target=_sample, args=(process.pid, peaks, done), daemon=True)
            sampler.start()
            process.wait()
        seconds = time.perf_counter() - start
        done.set()
        sampler.join()
        log.seek(0)
        stderr = log.read()
    if process.returncode:
        raise RuntimeError(f"{' '.join(words)} exited with {process.returncode}:\n{stderr}")
    return Run(seconds, stderr, len(peaks), max(peaks.values(), default=0))


def bandmorph(*arguments: Any, **environment: str) -> Run:
    return watch([sys.executable, "-m", "bandmorph", *arguments], **environment)


def compile_kernels(pixels: np.ndarray, operators: str) -> None:
    """Fill the cache for such pixels. A small job would not, since it takes general kernels."""
    bandmorph("compile", "--bands", len(pixels), "--dtype", pixels.dtype, "--operators", operators)
