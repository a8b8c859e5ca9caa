"""Dask clusters: one that someone else keeps up, and one whose scheduler runs in the driver.

Whoever can connect to a scheduler or a worker can run code as its user. So ours use TLS, where each
side of a connection must show a certificate that the CA has signed.
"""

import itertools
import json
import logging
import os
import signal
import ssl
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import dask
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from distributed import Client, Scheduler, Security, SpecCluster

from lyapdist.clusters import child_environment
from lyapdist.errors import LyapdistError
from lyapdist.scratch import scratch_folder
from lyapdist.text import decode

LOOPBACK = "127.0.0.1"
# Without an address, even a disabled dashboard listens on every interface.
NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
_CONNECT_SECONDS = 10
# Dask's self-observation takes a tenth of a core, and its logs grow with the number of tasks.
# Its web pages ask for no key, so none is served unless the user wants the dashboard.
_DASK_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.log-length": 100,
    "distributed.worker.http.routes": [],
}
WORKER_ENVIRONMENT = {
    "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
    for key, value in _DASK_SETTINGS.items()
}

Workers = dict[str, dict[str, Any]]  # what the scheduler knows of each worker, by address
_MAX_FAILED_STARTS = 3


class Cluster:
    """A cluster that someone else keeps up. Subclasses start and replace their own workers."""

    is_borrowed = True

    def __init__(self, client: Client) -> None:
        self.client = client

    @property
    def dashboard_link(self) -> str:
        return self.client.dashboard_link

    def workers(self) -> Workers:
        """List the connected workers. Call it each second, since it also replaces dead ones."""
        try:
            return self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        except Exception as error:  # distributed raises several kinds, and plain Exception too
            raise lost_scheduler() from error

    def replace(self, address: str) -> bool:
        """End a worker by force, so that another takes its place. False if it is not ours."""
        return False

    def why_waiting(self) -> str:
        """Say why there is no worker."""
        address = getattr(self.client.scheduler, "address", "ADDRESS")  # None once it is lost
        return f"the scheduler has none. Start some with `dask worker {address}`."


class OwnCluster(Cluster):
    """A scheduler inside the driver, with no workers yet. Closing the `stack` ends it."""

    is_borrowed = False

    def __init__(
        self, stack: ExitStack, security: Security, dashboard: bool, **address: Any
    ) -> None:
        options = {"dashboard": dashboard, "dashboard_address": f"{LOOPBACK}:0", "port": 0}
        # The driver splits a batch whose worker died, which Dask would run again whole.
        options |= {"allowed_failures": 0, "security": security, "protocol": "tls", **address}
        pages = {} if dashboard else {"distributed.scheduler.http.routes": list[str]()}
        stack.enter_context(dask.config.set(_DASK_SETTINGS | pages))
        try:
            self._dask = SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise LyapdistError(
                f"The Dask scheduler cannot listen there: {error}. Check the profile's "
                "interface, host and port."
            ) from error
        stack.enter_context(self._dask)
        super().__init__(Client(self._dask, set_as_default=False, security=security))
        stack.callback(self.client.close)
        self.address: str = self._dask.scheduler_address

    @property
    def dashboard_link(self) -> str:
        return f"http://{LOOPBACK}:{self._dask.scheduler.http_server.port}/status"

    def worker_names(self) -> dict[str, str]:
        """Give the name of each connected worker, by address. Any thread may ask."""
        # The scheduler's thread may change its sorted dict meanwhile; this copy is atomic.
        workers = list(dict.values(self._dask.scheduler.workers))
        return {worker.address: str(worker.name) for worker in workers}


def worker_arguments(address: str, name: str, slots: int, security: Security | None) -> list[str]:
    """List Python's arguments for a worker. Without `security`, KEY stands for a key's file."""
    files = security.get_tls_config_for_role("worker") if security else {}
    words = ["-m", "distributed.cli.dask_worker", address, "--name", name]
    for part in ("ca_file", "cert", "key"):
        if path := files.get(part, "KEY"):
            words += [f"--tls-{part.replace('_', '-')}", path]
    return [*words, *NO_DASHBOARD, "--nthreads", str(slots)]


def connect(address: str, security: Security | None) -> Client:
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
    return client


def lost_scheduler() -> LyapdistError:
    return LyapdistError(
        "The Dask scheduler went away, or cancelled the work. What has finished is kept; run the "
        "same command again to resume."
    )


def log_tail(path: Path) -> str:
    """Read the last lines of a worker's log, for an error message."""
    try:
        return "\n".join(decode(path.read_bytes()).splitlines()[-8:])
    except OSError:
        return ""


def read_security(ca_file: Path | None, cert: Path | None, key: Path | None) -> Security:
    """Make one identity for the scheduler, the workers and the client from PEM files."""
    ca, own, secret = (one and str(one.expanduser().absolute()) for one in (ca_file, cert, key))
    fix = "Give the CA file, the certificate and its key, in PEM format."
    if not ca or not own:
        raise LyapdistError(f"A TLS file is missing. {fix}")
    try:
        ssl.create_default_context(cafile=ca).load_cert_chain(own, secret)
    except OSError as error:
        raise LyapdistError(f"The TLS files cannot be used ({error!r}). {fix}") from error
    roles = ("client", "scheduler", "worker")
    identity: dict[str, Any] = {f"tls_{role}_cert": own for role in roles}
    identity |= {f"tls_{role}_key": secret for role in roles}
    return Security(require_encryption=True, tls_ca_file=ca, **identity)


def new_security(folder: Path) -> Security:
    """Write a new key and its self-signed certificate into a private `folder`.

    Unlike that of `Security.temporary`, it is valid on a node whose clock is behind.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "lyapdist")])
    now = datetime.now(UTC)
    valid = now - timedelta(days=1), now + timedelta(days=365)
    unsigned = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *valid
    )
    path = folder / "key.pem"
    path.touch(0o600, exist_ok=False)
    if path.stat().st_mode & 0o077:
        raise LyapdistError(
            f"The disk of {folder} cannot keep a key private. Set TMPDIR, or a profile's "
            "log_directory, to a folder on a disk with Unix permissions."
        )
    path.write_bytes(
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        + unsigned.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
    )
    return read_security(path, path, path)


class LocalCluster(OwnCluster):
    """One plain `dask worker` on loopback. Unlike Dask's own, it needs no guard of `__main__`."""

    def __init__(self, stack: ExitStack, slots: int, dashboard: bool) -> None:
        self._scratch = stack.enter_context(scratch_folder(Path(tempfile.gettempdir())))
        self._security = new_security(self._scratch)
        super().__init__(stack, self._security, dashboard, host=LOOPBACK)
        self._slots = slots
        self._log = self._scratch / "worker.log"
        self._numbers = itertools.count()
        self._failed_starts = 0
        self._start()
        stack.callback(self._kill)

    def workers(self) -> Workers:
        if self._name in self.worker_names().values():
            self._failed_starts = 0
        if (code := self._process.poll()) is not None:
            self._failed_starts += code > 0  # a kill is not a failure to start
            if self._failed_starts >= _MAX_FAILED_STARTS:
                said = log_tail(self._log)
                raise LyapdistError(f"The local worker cannot start. It said:\n{said}")
            self._start()
        return super().workers()

    def replace(self, address: str) -> bool:
        if self.worker_names().get(address) == self._name:
            self._kill()
        return True

    def why_waiting(self) -> str:
        return "the local worker is starting. The machine or its disk may be overloaded."

    def _start(self) -> None:
        self._name = f"local-{next(self._numbers)}"
        command = [sys.executable, "-P"]
        command += worker_arguments(self.address, self._name, self._slots, self._security)
        command += ["--host", LOOPBACK, "--no-nanny", "--memory-limit", "0"]
        command += ["--death-timeout", "15", "--local-directory", str(self._scratch)]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=WORKER_ENVIRONMENT | child_environment(),
                start_new_session=True,  # Ctrl-C is for the driver, which then ends the worker
            )

    def _kill(self) -> None:
        """End the worker, with the processes of its slots."""
        if self._process.returncode is None:  # or else its id may be another's by now
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
