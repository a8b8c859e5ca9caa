"""Where studies and builds run: local workers, batch jobs, or a cluster that is already up."""

import logging
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from lyapdist.clusters.queues import QUEUE_SYSTEMS
from lyapdist.clusters.signals import deferred_stop, exit_on_termination
from lyapdist.errors import LyapdistError
from lyapdist.validation import Options, within

if TYPE_CHECKING:  # distributed takes a second to import, and a study may need no worker
    from distributed import Security

    from lyapdist.clusters.batch import Profile
    from lyapdist.clusters.cluster import Cluster

MAX_LOCAL_WORKERS = 1024
# Results must not depend on the machine's thread count, so an exported value is overridden.
ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")
} | {"VECLIB_MAXIMUM_THREADS": "1"}

Alert = Callable[[str], None]  # shows the user a line


def child_environment() -> dict[str, str]:
    """Give a new process one thread, and this one's import path, where users' code may live."""
    import_path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": import_path}
    # Dask's nanny sets this, which costs every large temporary array its page faults anew.
    environment.pop("MALLOC_TRIM_THRESHOLD_", None)
    return environment


class Cores(Options):
    """The cores to start workers on. By default, all those of this machine."""

    workers: Annotated[int, within(1, MAX_LOCAL_WORKERS, whole=True)] | None = Field(
        None, description="Local workers. By default one a core."
    )
    cluster: Path | None = Field(None, description="A profile for Slurm, PBS, SGE or LSF.")


class Placement(Cores):
    """A choice of where to run, made with `Placement.parse`. It starts nothing until `start`."""

    scheduler: str | None = Field(None, description="A running Dask scheduler, or its file.")
    tls_ca_file: Path | None = Field(None, description="With --scheduler: the CA's certificate.")
    tls_cert: Path | None = Field(None, description="With --scheduler: this client's certificate.")
    tls_key: Path | None = Field(None, description="With --scheduler: this client's key.")
    dashboard: bool | None = Field(None, description="Serve Dask's dashboard, on loopback.")
    client: Any = None

    def model_post_init(self, _context: Any) -> None:
        choices = ("client", "workers", "cluster", "scheduler")
        chosen = [name for name in choices if getattr(self, name) is not None]
        if len(chosen) > 1:
            raise LyapdistError(f"Both {chosen[0]} and {chosen[1]} say where to run. Give one.")
        _ = self.profile, self.security  # which check their files
        if self.client is not None:
            from distributed import Client

            is_client = isinstance(self.client, Client)
            if not is_client or self.client.asynchronous or self.client.status != "running":
                raise LyapdistError("client must be a running, synchronous distributed.Client.")
        elif self.dashboard and self.scheduler is None and find_spec("bokeh") is None:
            raise LyapdistError("The dashboard needs bokeh: pip install 'lyapdist[dashboard]'.")

    @cached_property
    def profile(self) -> "Profile | None":
        if self.cluster is None:
            return None
        from lyapdist.clusters.batch import load_profile

        return load_profile(self.cluster)

    @property
    def slots(self) -> int:
        """The number of cores in the profile's jobs, or else of those to use on this machine."""
        from dask.system import cpu_count

        if self.profile:
            return self.profile.jobs * self.profile.cores
        return self.workers or cpu_count()

    @cached_property
    def security(self) -> "Security | None":
        if not (self.tls_ca_file or self.tls_cert or self.tls_key):
            return None
        if self.scheduler is None:
            raise LyapdistError(
                "The --tls options go with --scheduler. A profile has a [tls] table."
            )
        from lyapdist.clusters.cluster import read_security

        return read_security(self.tls_ca_file, self.tls_cert, self.tls_key)

    def require_commands(self) -> None:
        """Refuse a profile whose jobs this machine cannot submit."""
        if self.profile is None:
            return
        scheduler = self.profile.scheduler
        command = QUEUE_SYSTEMS[scheduler].submit[0]
        if shutil.which(command) is None:
            raise LyapdistError(
                f"The profile is for {scheduler}, but {command} is not on the PATH. Run this "
                "on the cluster's login node, or leave out --cluster to use this machine."
            )

    @contextmanager
    def start(self, logs: Path, alert: Alert) -> Iterator["Cluster"]:
        """Start or join the cluster, and at the end stop whatever was started.

        Batch jobs write into the folder `logs`, unless their profile names another.
        """
        from distributed.utils import silence_logging_cmgr

        from lyapdist.clusters import batch, cluster

        self.require_commands()
        stack = ExitStack()
        dashboard = bool(self.dashboard)
        try:
            with deferred_stop():  # Dask hangs at exit if it is interrupted as it starts or closes
                if self.client is None:  # it would log a traceback for each lost connection
                    stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
                if self.client is not None:
                    started = cluster.Cluster(self.client)
                elif self.scheduler is not None:
                    client = cluster.connect(self.scheduler, self.security)
                    stack.callback(client.close)
                    started = cluster.Cluster(client)
                elif self.profile:
                    started = batch.BatchCluster(stack, self.profile, logs, alert, dashboard)
                else:
                    started = cluster.LocalCluster(stack, self.slots, dashboard)
            if self.dashboard:
                alert(f"Dask's dashboard: {started.dashboard_link}")
            with exit_on_termination():
                yield started
        finally:
            with deferred_stop():
                stack.close()
