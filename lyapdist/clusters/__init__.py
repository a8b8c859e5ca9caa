"""Where a study runs: local workers, batch jobs, or a cluster that is already up."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.system import cpu_count

from lyapdist.errors import LyapdistError
from lyapdist.study.progress import Reporter
from lyapdist.validation import whole_number

if TYPE_CHECKING:  # distributed takes a second to import, and a run may need no worker
    from lyapdist.clusters.base import Cluster

MAX_LOCAL_WORKERS = 1024

# Takes the store's path and the reporter. Nothing starts until it is called.
ClusterFactory = Callable[[Path, Reporter], "Cluster"]


def choose_cluster(
    client: Any = None,
    workers: int | None = None,
    profile: str | Path | None = None,
    scheduler: str | None = None,
    tls: dict[str, Any] | None = None,
    dashboard: bool = False,
) -> ClusterFactory:
    """Check the choice now, and return what starts the cluster later."""
    start = _choose(client, workers, profile, scheduler, tls, dashboard)
    if not dashboard:
        return start
    if client is None and scheduler is None and find_spec("bokeh") is None:
        raise LyapdistError("The dashboard needs bokeh: pip install 'lyapdist[dashboard]'.")

    def start_and_tell(store: Path, reporter: Reporter) -> "Cluster":
        cluster = start(store, reporter)
        reporter.alert(f"Dask's dashboard: {cluster.dashboard_link}")
        return cluster

    return start_and_tell


def _choose(
    client: Any,
    workers: int | None,
    profile: str | Path | None,
    scheduler: str | None,
    tls: dict[str, Any] | None,
    dashboard: bool,
) -> ClusterFactory:
    choices = {"client": client, "workers": workers, "cluster": profile, "scheduler": scheduler}
    chosen = [name for name, value in choices.items() if value is not None]
    if len(chosen) > 1:
        raise LyapdistError(f"Both {chosen[0]} and {chosen[1]} say where to run. Give one of them.")
    if tls and scheduler is None:
        raise LyapdistError("The --tls options go with --scheduler. A profile has a [tls] table.")
    if client is not None:
        from distributed import Client

        from lyapdist.clusters.base import Cluster

        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise LyapdistError("client must be a running, synchronous distributed.Client.")
        return lambda store, reporter: Cluster(client)
    if scheduler is not None:
        from lyapdist.clusters.connection import connect, security_from

        security = security_from(tls) if tls else None
        return lambda store, reporter: connect(scheduler, security)
    if profile is not None:
        from lyapdist.clusters.batch import BatchJobs, require_submit_command
        from lyapdist.clusters.profile import load_profile

        loaded = load_profile(profile)
        require_submit_command(loaded)
        return lambda store, reporter: BatchJobs(loaded, store, reporter, dashboard)
    count = local_worker_count(workers)
    return lambda store, reporter: _local_worker(count, dashboard)


def _local_worker(slots: int, dashboard: bool) -> "Cluster":
    from lyapdist.clusters.local import LocalWorker

    return LocalWorker(slots, dashboard)


def local_worker_count(workers: int | None) -> int:
    """`workers`, checked, or else one a core."""
    return whole_number(
        "workers", cpu_count() if workers is None else workers, 1, MAX_LOCAL_WORKERS
    )
