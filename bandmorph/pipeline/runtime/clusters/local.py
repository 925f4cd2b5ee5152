"""Worker processes on this machine, which listen on loopback alone."""

import contextlib
import logging
from typing import TYPE_CHECKING, Any

from bandmorph.pipeline.runtime import forking
from bandmorph.pipeline.runtime.process_tuning import tune_process

if TYPE_CHECKING:
    from distributed import Client, Security

LOOPBACK = "127.0.0.1"
# Dask serves HTTP with or without a dashboard, by default on every interface and without TLS.
NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
TUNING: dict[str, Any] = {
    # Dask makes malloc hand freed memory back at once, and each tile would fault it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Pages and profiles that only a dashboard would show.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    # Every process would wake fifty times a second to see whether it was late, and ten times to
    # look at its memory, which the plan already bounds.
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.memory.monitor-interval": "500ms",
}
# Dask would restart a worker whose slow tile holds Python's lock. We tell it from a frozen one.
_WATCHED = {"distributed.scheduler.worker-ttl": None}


def launch(
    stack: contextlib.ExitStack, workers: int, memory: int, security: "Security | None"
) -> "Client":
    """A client of new workers with a thread and `memory` bytes each. They end with `stack`."""
    import dask
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(TUNING | _WATCHED | forking.prepare()))
    with forking.children_deaf_to_ctrl_c():
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            host=LOOPBACK,  # also of the workers' HTTP servers
            security=security,
            scheduler_kwargs=NO_DASHBOARD,
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
    client = stack.enter_context(Client(cluster, security=security))
    client.run(tune_process)
    return client
