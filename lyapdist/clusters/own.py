"""A Dask scheduler inside the driver, for the clusters that start their own workers."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from lyapdist.clusters.base import Cluster
from lyapdist.errors import LyapdistError

LOOPBACK = "127.0.0.1"
# Without an address, even a disabled dashboard listens on every interface.
NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
# Dask's self-observation takes a tenth of a core, and its logs grow with the number of tasks.
_LEAN_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.log-length": 100,
}
WORKER_ENVIRONMENT = {
    "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
    for key, value in _LEAN_DASK.items()
}


class OwnCluster(Cluster):
    """A scheduler inside the driver, with no workers yet."""

    is_borrowed = False

    def __init__(self, dashboard: bool, security: Security | None = None, **address: Any) -> None:
        options = {"dashboard": dashboard, "dashboard_address": f"{LOOPBACK}:0", "port": 0}
        # The driver splits a batch whose worker died, which Dask would run again whole.
        options |= {"allowed_failures": 0, **address}
        if security is not None:
            options |= {"security": security, "protocol": "tls"}
        with ExitStack() as stack:
            stack.enter_context(dask.config.set(_LEAN_DASK))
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
            client = Client(self._dask, set_as_default=False, security=security)
            stack.callback(client.close)
            super().__init__(client)
            self._cleanup.push(stack.pop_all())
        self.address: str = self._dask.scheduler_address

    @property
    def dashboard_link(self) -> str:
        return f"http://{LOOPBACK}:{self._dask.scheduler.http_server.port}/status"

    def worker_names(self) -> dict[str, str]:
        """The name of each connected worker, by address. Any thread may ask."""
        # The scheduler's thread may change its sorted dict meanwhile; this copy is atomic.
        workers = list(dict.values(self._dask.scheduler.workers))
        return {worker.address: str(worker.name) for worker in workers}


def log_tail(path: Path) -> str:
    """The last lines of a worker's log, for an error message."""
    try:
        return "\n".join(path.read_text(errors="replace").splitlines()[-8:])
    except OSError:
        return ""
