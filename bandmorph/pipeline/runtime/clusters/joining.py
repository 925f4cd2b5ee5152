"""Clusters whose workers come and go beyond our control."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Container, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from bandmorph.errors import InputError, RunError
from bandmorph.pipeline.runtime import stalls
from bandmorph.pipeline.runtime.runners import Cluster

if TYPE_CHECKING:
    from distributed import Client, Security


def _hint(address: str, security: "Security | None") -> str:
    if not address.startswith("tls://") and security is None:
        return (
            "Check the address, as in tcp://host:8786, and that `dask scheduler` runs there. "
            "If it uses TLS, give tls://host:8786, --tls-ca-file, --tls-cert and --tls-key."
        )
    return (
        "Check that `dask scheduler` runs there with TLS, that the address starts with tls://, "
        "and that the authority in --tls-ca-file signed both its certificate and --tls-cert."
    )


def _hush_client(stack: contextlib.ExitStack) -> None:
    """A client that loses its scheduler logs pages of tracebacks. The job's own error says it."""

    def wanted(record: logging.LogRecord) -> bool:
        return logging.getLogger("bandmorph").isEnabledFor(logging.INFO)

    logger = logging.getLogger("distributed.client")
    logger.addFilter(wanted)
    stack.callback(logger.removeFilter, wanted)


def join(
    stack: contextlib.ExitStack,
    address: str,
    security: "Security | None",
    workers: int,
    seconds: float,
) -> "Client":
    """A client of the scheduler at `address`, once it has `workers` workers."""
    from distributed import Client, Security
    from distributed.versions import VersionMismatchWarning

    if security is not None and "://" not in address:
        address = f"tls://{address}"
    certificate = (security or Security()).get_tls_config_for_role("client")["cert"]
    if address.startswith("tls://") and not certificate:
        raise InputError(
            f"The scheduler at {address} admits only clients with a certificate. Give "
            "--tls-ca-file, --tls-cert and --tls-key."
        )
    _hush_client(stack)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)  # the checks name the worker
            client = stack.enter_context(Client(address, timeout=seconds, security=security))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}. {_hint(address, security)}"
        ) from error
    try:
        with stalls.excused(f"{workers} worker(s) to join the scheduler at {address}"):
            client.wait_for_workers(workers, timeout=seconds)
    except TimeoutError as error:
        raise InputError(
            f"The scheduler at {address} has {len(client.nthreads()) or 'no'} workers after "
            f"{seconds:g} s, and the job needs {workers}. Start some with `dask worker`, or "
            "raise --wait."
        ) from error
    return client


def cancel_tasks(client: "Client", keep: Container[object] = ()) -> None:
    """Cancel what this client asked for, which wakes whoever waits for it."""
    from distributed import Future

    with contextlib.suppress(Exception):  # a closed client has cancelled them already
        client.cancel([Future(key, client) for key in list(client.futures) if key not in keep])


@contextlib.contextmanager
def watched(cluster: Cluster) -> Iterator[None]:
    """Check the cluster also while Dask's own `compute` waits, and wake that if it is lost."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(stalls.LOOK_SECONDS):
            try:
                cluster.check()
            except RunError:
                cancel_tasks(cluster.client)

    threading.Thread(target=watch, name="bandmorph-cluster", daemon=True).start()
    try:
        yield
    except CancelledError:
        cluster.check()
        raise
    finally:
        ended.set()
