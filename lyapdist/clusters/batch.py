"""A cluster whose workers are the batch jobs of a profile."""

import shutil
import socket
from pathlib import Path

from lyapdist.clusters.base import Census
from lyapdist.clusters.job_pool import JobPool
from lyapdist.clusters.job_script import job_script, log_folder
from lyapdist.clusters.own import OwnCluster
from lyapdist.clusters.profile import Profile
from lyapdist.clusters.queues import QUEUE_SYSTEMS
from lyapdist.errors import LyapdistError
from lyapdist.study.progress import Reporter


def require_submit_command(profile: Profile) -> None:
    command = QUEUE_SYSTEMS[profile.scheduler].submit[0]
    if shutil.which(command) is None:
        raise LyapdistError(
            f"The profile is for {profile.scheduler}, but {command} is not on the PATH. Run this "
            "on the cluster's login node, or leave out --cluster to use this machine."
        )


class BatchJobs(OwnCluster):
    def __init__(self, profile: Profile, store: Path, reporter: Reporter, dashboard: bool) -> None:
        self._reporter = reporter
        self._logs = log_folder(profile, store)
        try:
            self._logs.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise LyapdistError(f"Cannot make {self._logs}: {error}. Set log_directory.") from error
        host = {"host": profile.host or socket.gethostname()}
        listen = {"interface": profile.interface} if profile.interface else host
        super().__init__(dashboard, profile.security, port=profile.port, **listen)
        self._pool = JobPool(
            QUEUE_SYSTEMS[profile.scheduler],
            profile.jobs,
            script=lambda name: job_script(profile, store, name, self.address),
            connected=lambda: set(self.worker_names().values()),
            logs=self._logs,
        )
        self._pool.start()
        self._cleanup.callback(self._pass_on_alerts)
        self._cleanup.callback(self._pool.close)

    def census(self) -> Census:
        self._pass_on_alerts()
        if self._pool.failure is not None:
            raise self._pool.failure
        return super().census()

    def replace(self, address: str) -> bool:
        if name := self.worker_names().get(address):
            self._pool.replace(name)
        return True

    def why_waiting(self) -> str:
        return (
            f"jobs: {self._pool.describe()} A job that runs must be able to reach {self.address} "
            f"(the profile's interface or host). Logs: {self._logs}"
        )

    def _pass_on_alerts(self) -> None:
        while self._pool.alerts:
            self._reporter.alert(self._pool.alerts.popleft())
