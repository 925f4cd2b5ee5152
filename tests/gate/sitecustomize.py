"""Holds a job still at a known tile, so that a test can strike there and not by luck.

Python loads this in each process that has this folder on its PYTHONPATH, workers included.
"""

import os
import signal
import time
from pathlib import Path

from bandmorph.io.storage import folders

GATE = Path(os.environ["GATE_FOLDER"])
RECORDS, PASSES = os.environ["GATE_RECORDS"], int(os.environ["GATE_PASSES"])


def gated(put):
    def gated_put(folder, key, *buffers):
        if RECORDS in key:
            with (GATE / "arrivals").open("a") as arrivals:
                print(key, file=arrivals)
            if (GATE / "arrivals").read_text().splitlines().index(key) >= PASSES:
                (GATE / f"held-{os.getpid()}-{time.monotonic_ns()}").touch()
                while not (GATE / "open").exists():
                    time.sleep(float(os.environ.get("GATE_NAP", 0.01)))
        put(folder, key, *buffers)
        if RECORDS in key:
            with (GATE / "finished").open("a") as finished:
                print(key, file=finished)

    return gated_put


for kind in (folders.LocalFolder, folders.RemoteFolder):
    kind.put = gated(kind.put)

# A test run started in the background would hand down a deaf ear to Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
