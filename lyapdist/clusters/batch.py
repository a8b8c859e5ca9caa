"""Batch jobs as workers: the profile that describes them, their script, and their cluster."""

import math
import os
import re
import shlex
import socket
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from dask.utils import parse_bytes
from distributed import Security
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

from lyapdist.clusters import ONE_THREAD, Alert, cluster
from lyapdist.clusters.cluster import OwnCluster, Workers, new_security, read_security
from lyapdist.clusters.job_pool import JobPool
from lyapdist.clusters.queues import QUEUE_SYSTEMS
from lyapdist.errors import LyapdistError
from lyapdist.scratch import scratch_folder
from lyapdist.toml_input import AS_WHOLE, WrittenPath, read_toml
from lyapdist.validation import ONE_OR_MORE, Table, Text, one_of, within

# A job that starts after its driver has gone gives up after this long.
_DEATH_TIMEOUT_SECONDS = 60
MAX_JOBS = 2000
_MIN_WALLTIME = 60
_MIN_MEMORY_A_CORE = 2**28
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def _word(value: str) -> str:
    """Check text that goes into a directive, where no quoting works for every scheduler."""
    if not re.fullmatch(r"\w[\w.,:@/+-]*", value, re.ASCII):
        raise LyapdistError(
            f"{value!r} is not a plain name. Use letters, digits and _ . , : @ / + -"
        )
    return value


def _memory(value: Any) -> int:
    if not re.fullmatch(r"\d+(\.\d+)? ?[MGT](i?B)?", str(value).strip(), re.IGNORECASE):
        raise LyapdistError(f'{value!r} is no amount of memory. Write it like "16GB".')
    return parse_bytes(value)


def _walltime(value: Any) -> int:
    """Read a walltime as seconds. "2:00" and "120" are refused: schedulers disagree on them."""
    text = str(value).strip().lower()
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        parts = zip(clock.groups(0), (86400, 3600, 60, 1), strict=True)
        seconds = sum(int(number) * unit for number, unit in parts)
    elif amount := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text):
        seconds = int(float(amount[1]) * _UNITS[amount[2]])
    else:
        raise LyapdistError(f'{value!r} is unclear. Write "HH:MM:SS", or "90min", "2h" or "1d".')
    if seconds < _MIN_WALLTIME:
        raise LyapdistError(f"{value!r} leaves no time for work. Give at least a minute.")
    return seconds


_Word = Annotated[Text, AfterValidator(_word)]
_Lines = Annotated[tuple[Text, ...], ONE_OR_MORE]


class _Tls(Table):
    ca_file: WrittenPath | None = None
    cert: WrittenPath | None = None
    key: WrittenPath | None = None


class Profile(Table):
    """`cores`, `memory` (bytes) and `walltime` (seconds) are those of one job."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    scheduler: Annotated[Text, one_of("scheduler", QUEUE_SYSTEMS)] = Field(examples=['"slurm"'])
    jobs: Annotated[int, within(1, MAX_JOBS, whole=True), AS_WHOLE] = 1
    cores: Annotated[int, within(1, 4096, whole=True), AS_WHOLE] = Field(examples=["16"])
    memory: Annotated[int, BeforeValidator(_memory)] = Field(examples=['"16GB"'])
    walltime: Annotated[int, BeforeValidator(_walltime)] = Field(examples=['"02:00:00"'])
    queue: _Word | None = None
    account: _Word | None = None
    resources: _Lines | None = None
    directives: _Lines = ()
    prologue: _Lines = ()
    python: Annotated[Text, AfterValidator(os.path.expanduser)] = sys.executable
    local_directory: Text | None = None
    log_directory: WrittenPath | None = None
    interface: _Word | None = None
    host: _Word | None = None
    port: Annotated[int, within(0, 65535, whole=True), AS_WHOLE] = 0
    security: Security | None = Field(None, alias="tls")

    def log_folder(self, default: Path) -> Path:
        return (self.log_directory or default).absolute()


def load_profile(path: str | Path) -> Profile:
    root = read_toml(path)
    if "tls" in root.values:
        files = root.table("tls").parse(_Tls)
        with root.blaming("tls"):
            security = read_security(files.ca_file, files.cert, files.key)
        root = replace(root, values=root.values | {"tls": security})
    profile = root.parse(Profile, dict.fromkeys(("datasets", "grid"), "in the study's spec"))
    if profile.interface and profile.host:
        raise root.error("host", "interface is given too. Keep one of the two.")
    if profile.memory < profile.cores * _MIN_MEMORY_A_CORE:
        problem = f"{root.values['memory']} is for the whole job of {profile.cores} cores."
        raise root.error("memory", f"{problem} Give 1GB a core.")
    return profile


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
