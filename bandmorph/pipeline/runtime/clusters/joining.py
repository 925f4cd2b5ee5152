"""Clusters whose workers come and go beyond our control."""

import contextlib
import logging
import threading
import time
import warnings
from collections.abc import Container
from typing import TYPE_CHECKING, Self

from bandmorph.errors import InputError, RunError
from bandmorph.pipeline.runtime.runners import Cluster

if TYPE_CHECKING:
    from distributed import Client, Security

_LOOK_SECONDS = 1.0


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


class WatchedCluster(Cluster):
    """Gives up after `seconds` without a worker. Dask itself would wait for ever."""

    def __init__(self, client: "Client", seconds: float) -> None:
        super().__init__(client)
        self.lost: str | None = None
        self._seconds, self._closing = seconds, threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._watch, name="bandmorph-watch", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()

    def _watch(self) -> None:
        seen = time.monotonic()
        while not self._closing.wait(_LOOK_SECONDS):
            with contextlib.suppress(Exception):  # no scheduler means no workers
                if self.client.nthreads():
                    seen = time.monotonic()
            if self.lost or time.monotonic() - seen > self._seconds:
                self.lost = (
                    f"The cluster has had no worker for {self._seconds:g} s. Start workers, and "
                    "run again to resume."
                )
                cancel_tasks(self.client)

    def check(self) -> None:
        if self.lost:
            raise RunError(self.lost)
        super().check()
