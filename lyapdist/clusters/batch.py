"""A cluster whose workers are the batch jobs of a profile, and the script of those jobs."""

import math
import re
import shlex
import socket
from contextlib import ExitStack
from pathlib import Path

from distributed import Security

from lyapdist.clusters import ONE_THREAD, Alert, cluster
from lyapdist.clusters.cluster import OwnCluster, Workers, new_security
from lyapdist.clusters.job_pool import JobPool
from lyapdist.clusters.profile import Profile
from lyapdist.clusters.queues import QUEUE_SYSTEMS
from lyapdist.errors import LyapdistError
from lyapdist.scratch import scratch_folder

# A job that starts after its driver has gone gives up after this long.
_DEATH_TIMEOUT_SECONDS = 60


class BatchCluster(OwnCluster):
    """The jobs find their key beside their logs, since that folder must be shared with them."""

    def __init__(
        self, stack: ExitStack, profile: Profile, logs: Path, alert: Alert, dashboard: bool
    ) -> None:
        self._alert = alert
        self._logs = profile.log_folder(logs)
        try:
            self._logs.mkdir(parents=True, exist_ok=True)
            keys = profile.security or new_security(stack.enter_context(scratch_folder(self._logs)))
        except OSError as error:
            raise LyapdistError(f"Cannot use {self._logs}: {error}. Set log_directory.") from error
        host = {"host": profile.host or socket.gethostname()}
        listen = {"interface": profile.interface} if profile.interface else host
        super().__init__(stack, keys, dashboard, port=profile.port, **listen)
        self._pool = JobPool(
            QUEUE_SYSTEMS[profile.scheduler],
            profile.jobs,
            script=lambda name: job_script(profile, logs, name, self.address, keys),
            connected=lambda: set(self.worker_names().values()),
            logs=self._logs,
        )
        self._pool.start()
        stack.callback(self._pass_on_alerts)
        stack.callback(self._pool.close)

    def workers(self) -> Workers:
        self._pass_on_alerts()
        if self._pool.failure is not None:
            raise self._pool.failure
        return super().workers()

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
            self._alert(self._pool.alerts.popleft())


def job_script(
    profile: Profile,
    logs: Path,
    name: str = "JOB",
    address: str = "tls://DRIVER:PORT",
    security: Security | None = None,
) -> str:
    """Write the script of a job: one worker, which joins the Dask scheduler at `address`."""
    prefix = QUEUE_SYSTEMS[profile.scheduler].prefix
    log = profile.log_folder(logs) / f"{name}.log"
    variables = ONE_THREAD | cluster.WORKER_ENVIRONMENT
    lines = [
        "#!/usr/bin/env bash",
        *(f"{prefix} {directive}" for directive in _directives(profile, name)),
        "",
        f"exec >> {shlex.quote(str(log))} 2>&1",
        *profile.prologue,
        *(f"export {key}={shlex.quote(value)}" for key, value in variables.items()),
        _worker_command(profile, name, address, security or profile.security),
    ]
    return "\n".join(lines) + "\n"


def _directives(profile: Profile, name: str) -> list[str]:
    system = QUEUE_SYSTEMS[profile.scheduler]
    seconds = profile.walltime
    minutes = math.ceil(seconds / 60)
    values = {
        "name": name,
        "queue": profile.queue,
        "account": profile.account,
        "cores": profile.cores,
        "memory": _memory_text(profile.memory),
        "clock": f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}",
        "minutes": f"{minutes // 60:02}:{minutes % 60:02}",
    }
    usual = [
        line
        for line, pattern in system.resources.items()
        if profile.resources is None and not any(re.search(pattern, d) for d in profile.directives)
    ]
    ours = [
        line.format(**values)
        for line in (*system.directives, *usual)
        if all(values[key] is not None for key in re.findall(r"\{(\w+)\}", line))
    ]
    return [*ours, *(profile.resources or ()), *profile.directives]


def _memory_text(memory: int) -> str:
    """Round the bytes up to the binary units of all four schedulers."""
    if memory >= 8 * 2**30 or memory % 2**30 == 0:
        return f"{math.ceil(memory / 2**30)}G"
    return f"{math.ceil(memory / 2**20)}M"


def _worker_command(profile: Profile, name: str, address: str, security: Security | None) -> str:
    # Workers retire a tenth of the walltime early, between half a minute and ten minutes.
    margin = min(max(profile.walltime // 10, 30), 600)
    lifetime = profile.walltime - margin
    words = [profile.python, *cluster.worker_arguments(address, name, profile.cores, security)]
    words += ["--nworkers", "1", "--nanny", "--memory-limit", str(profile.memory)]
    words += ["--death-timeout", str(_DEATH_TIMEOUT_SECONDS)]
    words += ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{margin // 4}s"]
    if profile.interface:
        words += ["--interface", profile.interface]
    scratch = profile.local_directory
    return shlex.join(words) + (f" --local-directory {_quote_path(scratch)}" if scratch else "")


def _quote_path(path: str) -> str:
    """Quote a path for the shell, but leave a leading $VARIABLE for the node to fill in."""
    variable = re.match(r"\$(\w+|\{\w+\})", path)
    rest = path[variable.end() :] if variable else path
    return (f'"{variable[0]}"' if variable else "") + (shlex.quote(rest) if rest else "")
