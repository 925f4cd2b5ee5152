"""TLS in both directions: each side shows a certificate that the same authority signed."""

import ssl
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from bandmorph.errors import InputError

if TYPE_CHECKING:
    from distributed import Security


def _refuse_password() -> NoReturn:
    raise OSError("the key has a password, and nobody is there to type it")


def security(ca_file: str | None, cert: str | None, key: str | None) -> "Security | None":
    """Dask's settings for these files in every role. None leaves it to Dask's configuration."""
    if not (ca_file and cert):
        return None
    from distributed import Security

    ca_file, cert, key = (
        str(Path(p).expanduser().absolute()) for p in (ca_file, cert, key or cert)
    )
    context, failing = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), f"the TLS authority {ca_file}"
    try:
        context.load_verify_locations(ca_file)
        failing = f"the TLS certificate {cert} with the key {key}"
        context.load_cert_chain(cert, key, _refuse_password)
    except OSError as error:
        raise InputError(
            f"Cannot use {failing}: {error.strerror or error}. Give readable PEM files, and the "
            "key that belongs to the certificate."
        ) from None
    files = {
        f"tls_{role}_{kind}": path
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=ca_file, **files)
