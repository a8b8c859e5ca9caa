"""Joining a Dask scheduler that is already up, and TLS."""

import json
import os
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Client, Security

from lyapdist.clusters.base import Cluster
from lyapdist.errors import LyapdistError

_CONNECT_SECONDS = 10


def security_from(files: dict[str, Any]) -> Security:
    """One identity for the scheduler, the workers and the client, from ca_file, cert and key."""
    paths = {name: str(Path(path).expanduser().absolute()) for name, path in files.items()}
    identity = {
        f"tls_{role}_{part}": paths.get(part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    try:
        context = ssl.create_default_context(cafile=paths["ca_file"])
        context.load_cert_chain(paths["cert"], paths.get("key"))
    except (KeyError, OSError) as error:
        raise LyapdistError(
            f"The TLS files cannot be used ({error!r}). Give the CA file, the certificate and its "
            "key, in PEM format."
        ) from error
    return Security(require_encryption=True, tls_ca_file=paths["ca_file"], **identity)


def connect(address: str, security: Security | None) -> Cluster:
    """Join the scheduler at an address, or in a scheduler file. Dask's configuration applies."""
    if os.path.isfile(address):
        try:
            address = str(json.loads(Path(address).read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise LyapdistError(
                f"{address} is not a scheduler file. Give the one that `dask scheduler "
                "--scheduler-file` wrote, or an address."
            ) from error
    # A client that fails to start must still be closed, or it holds up the interpreter's exit.
    client = Client.__new__(Client)
    try:
        Client.__init__(
            client, address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False
        )
    except Exception as error:
        with suppress(Exception):
            client.close()
        raise LyapdistError(
            f"Cannot connect to the scheduler at {address}: {error}. Check the address, and for "
            "tls:// give --tls-ca-file, --tls-cert and --tls-key."
        ) from error
    return Cluster(client, owns_client=True)
