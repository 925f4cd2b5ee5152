"""Slurm through dask-jobqueue: workers in jobs of their own, or all inside one allocation."""

import contextlib
import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Awaitable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bandmorph._extras import require
from bandmorph.errors import InputError, RunError
from bandmorph.pipeline.runtime import stalls
from bandmorph.pipeline.runtime.clusters.local import LOOPBACK, NO_DASHBOARD, TUNING
from bandmorph.pipeline.runtime.clusters.sizes import SlurmOptions, size_in_bytes

if TYPE_CHECKING:
    from distributed import Client, Security

_QUEUE_LOOK_SECONDS = 10
_ENDED = {"BF", "CA", "CD", "DL", "F", "NF", "OOM", "TO"}
# Dask's own setting makes malloc hand freed memory back at once, for each tile to fault in again.
_KEEP_FREED_MEMORY = "export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432"


@contextlib.contextmanager
def _own_interrupt_handler() -> Iterator[None]:
    """Importing dask-jobqueue makes Ctrl-C end the process as a success."""
    if threading.current_thread() is not threading.main_thread():
        raise InputError("dask-jobqueue sets a signal handler, so run this job in the main thread.")
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _check_interface(interface: str, security: "Security | None") -> None:
    from distributed import Security
    from distributed.utils import get_ip_interface

    try:
        address = get_ip_interface(interface)
    except ValueError as error:
        raise InputError(f"Bad interface: {error}.") from None
    if not address.startswith("127.") and not (security or Security()).require_encryption:
        warnings.warn(
            f"Whoever can reach {address} can run code on this cluster. Set tls_ca_file, tls_cert "
            "and tls_key to admit only those with a certificate.",
            stacklevel=2,
        )


def job_class(options: SlurmOptions) -> type:
    """A Slurm job in which paths stay text: dask-jobqueue pastes them into its script unquoted."""
    from distributed.deploy.spec import ProcessInterface

    with _own_interrupt_handler():
        base = require("dask_jobqueue.slurm", "slurm", "Slurm").SLURMJob
    log = os.devnull
    if options.log_folder:
        log = f"{options.log_folder.replace('%', '%%')}/worker-%j.log"
    flags = {"output": log, "qos": options.qos, "constraint": options.constraint}

    class QuotedJob(base):  # type: ignore[misc, valid-type]
        refusal = ""
        submit_command = shlex.join(["sbatch", *(f"--{k}={v}" for k, v in flags.items() if v)])

        def __init__(
            self, *arguments: object, security: "Security | None" = None, **settings: object
        ) -> None:
            words = ["--no-dashboard", "--dashboard-address", NO_DASHBOARD["dashboard_address"]]
            tls = security.get_tls_config_for_role("worker") if security else {}
            for name in ("ca_file", "cert", "key"):
                words += [f"--tls-{name.replace('_', '-')}", tls[name]] if tls.get(name) else []
            config = sys.modules["dask"].config.get("jobqueue.slurm")
            super().__init__(
                *arguments,
                python=config.get("python") or shlex.quote(sys.executable),
                worker_extra_args=[*(config.get("worker-extra-args") or ()), shlex.join(words)],
                job_script_prologue=[
                    _KEEP_FREED_MEMORY,
                    *(config.get("job-script-prologue") or ()),
                ],
                **settings,
            )

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:  # left to Dask, it would keep the cluster from closing
                self.refusal = " ".join(str(error).rpartition("stderr:")[2].split())
                await ProcessInterface.start(self)

    return QuotedJob


def _all_ended(job_ids: list[str]) -> bool:
    command = ["squeue", "--noheader", "--states=all", "--format=%t", f"--jobs={','.join(job_ids)}"]
    found = subprocess.run(command, capture_output=True, text=True, check=False)
    if found.returncode:
        return "Invalid job id" in found.stderr
    return set(found.stdout.split()) <= _ENDED


def _await_workers(client: "Client", job_ids: list[str], workers: int, seconds: float) -> None:
    jobs, deadline = f"Slurm jobs {', '.join(job_ids)}", time.monotonic() + seconds
    logging.getLogger("bandmorph.jobs").info("waiting for the workers of %s", jobs)
    while (left := deadline - time.monotonic()) > 0:
        with contextlib.suppress(TimeoutError):
            client.wait_for_workers(workers, timeout=min(left, _QUEUE_LOOK_SECONDS))
            return
        if _all_ended(job_ids):
            raise RunError(
                f"The {jobs} ended before their workers joined. Check that the nodes have "
                f"{sys.executable} and the interface; set log_folder to keep what they printed."
            )
    raise RunError(
        f"The {jobs} gave {len(client.nthreads())} of {workers} workers in {seconds:g} s. Raise "
        "wait if the queue is long, and check that the nodes reach this machine's interface."
    )


def launch(
    stack: contextlib.ExitStack,
    options: SlurmOptions,
    interface: str,
    security: "Security | None",
    workers: int,
    seconds: float,
) -> "Client":
    """A client of workers in new Slurm jobs, which are cancelled when `stack` ends."""
    import dask
    from distributed import Client

    if not shutil.which("sbatch"):
        raise InputError("There is no sbatch here. Run the job on a node that can submit to Slurm.")
    job = job_class(options)
    _check_interface(interface, security)
    if options.log_folder:
        try:
            Path(options.log_folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot create {options.log_folder}: {error.strerror}.") from error
    stack.enter_context(dask.config.set(TUNING))
    cluster = sys.modules["dask_jobqueue"].SLURMCluster(
        job_cls=job,
        job_name="bandmorph-worker",
        cores=options.cores,
        processes=options.cores,
        memory=size_in_bytes(options.memory, "memory"),
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        interface=interface,
        security=security,
        scheduler_options=NO_DASHBOARD,
        silence_logs=logging.CRITICAL,
    )
    client = stack.enter_context(Client(stack.enter_context(cluster), security=security))
    cluster.scale(jobs=options.jobs)
    cluster.sync(_submitted, cluster)
    if refusal := max(job.refusal for job in cluster.workers.values()):
        raise InputError(f"Slurm refused the workers' job: {refusal}.")
    with stalls.excused("the workers' jobs, which Slurm has queued"):
        _await_workers(client, [job.job_id for job in cluster.workers.values()], workers, seconds)
    return client


async def _submitted(cluster: Awaitable[object]) -> None:
    await cluster


def _memory_of_a_task() -> int | None:
    """What Slurm granted. It does not always enforce it, but Dask should."""
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    if megabytes := int(os.environ.get("SLURM_MEM_PER_CPU", 0)):
        return megabytes * cores << 20
    if megabytes := int(os.environ.get("SLURM_MEM_PER_NODE", 0)):
        return (megabytes << 20) * cores // int(os.environ.get("SLURM_CPUS_ON_NODE", cores))
    return None


def _shut_down(client: "Client") -> None:
    with contextlib.suppress(Exception):  # Slurm may have ended the scheduler first
        client.shutdown()


def allocate(
    stack: contextlib.ExitStack,
    interface: str | None,
    memory: int | None,
    security: "Security | None",
    seconds: float,
) -> "Client":
    """Share out the tasks of an `srun`: a scheduler, this client, and workers.

    It returns in the client alone. The other processes serve until `stack` ends, then exit.
    """
    import dask
    from distributed import Client

    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 0))
    if tasks < 3:
        raise InputError(
            "An allocation runs as `srun bandmorph run ...` with at least 3 tasks: the scheduler, "
            f"the client and a worker. There are {tasks}."
        )
    if interface:
        _check_interface(interface, security)
    elif int(os.environ.get("SLURM_STEP_NUM_NODES", 1)) > 1:
        raise InputError("On several nodes, give --interface: their network, such as ib0 or eth0.")
    shared: dict[str, Any] = {"interface": interface} if interface else {"host": LOOPBACK}
    shared |= {"security": security, "protocol": "tls" if security else None, **NO_DASHBOARD}
    worker = {
        "nthreads": int(os.environ.get("SLURM_CPUS_PER_TASK", 1)),
        "memory_limit": memory or _memory_of_a_task() or "auto",
        "silence_logs": logging.WARNING,
    }
    # A job that was killed and requeued keeps its number, and leaves its file behind.
    step = "-".join(os.environ.get(f"SLURM_{name}", "0") for name in ("RESTART_COUNT", "STEP_ID"))
    if not os.access(Path.cwd(), os.W_OK):
        raise InputError("The tasks meet through a file in the working folder. Use a writable one.")
    stack.enter_context(dask.config.set(TUNING))
    logging.getLogger("distributed").setLevel(logging.WARNING)
    with _own_interrupt_handler(), stalls.excused():  # the servers stay in here
        runner_class = require("dask_jobqueue.slurm", "slurm", "Slurm").SLURMRunner
        signal.signal(signal.SIGINT, lambda *_: sys.exit())  # how the servers are told to end
        runner = runner_class(
            scheduler_file=f".bandmorph-scheduler-{{job_id}}-{step}.json",
            scheduler_options={**shared, "port": 0},
            worker_class="distributed.Nanny",
            worker_options=shared | worker,
        )
    stack.callback(setattr, runner, "scheduler_comm", None)  # its own farewell knows no TLS
    client = stack.enter_context(Client(runner.scheduler_address, security=security))
    stack.callback(_shut_down, client)
    try:
        with stalls.excused("the workers of the allocation"):
            client.wait_for_workers(tasks - 2, timeout=seconds)
    except TimeoutError as error:
        raise RunError(
            f"{len(client.nthreads())} of the {tasks - 2} workers joined in {seconds:g} s. Check "
            "that all nodes share the working folder and the interface."
        ) from error
    return client
