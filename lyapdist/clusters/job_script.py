"""The job script of a profile. Nothing else goes into it, such as a Dask jobqueue configuration."""

import math
import re
import shlex
from pathlib import Path

from lyapdist.clusters.own import NO_DASHBOARD, WORKER_ENVIRONMENT
from lyapdist.clusters.profile import Profile
from lyapdist.clusters.queues import QUEUE_SYSTEMS
from lyapdist.study.worker.process import ONE_THREAD

# A job that starts after its driver has gone gives up after this long.
_DEATH_TIMEOUT_SECONDS = 60


def log_folder(profile: Profile, store: Path) -> Path:
    return (profile.log_directory or store.absolute().with_suffix(".logs")).absolute()


def lifetime_arguments(walltime: int) -> list[str]:
    """Workers retire a tenth of the walltime early, between half a minute and ten minutes."""
    margin = min(max(walltime // 10, 30), 600)
    return ["--lifetime", f"{walltime - margin}s", "--lifetime-stagger", f"{margin // 4}s"]


def job_script(profile: Profile, store: Path, name: str = "JOB", address: str = "") -> str:
    """A job of one worker with a slot a core, which joins the Dask scheduler at `address`."""
    address = address or f"{'tls' if profile.security else 'tcp'}://DRIVER:PORT"
    prefix = QUEUE_SYSTEMS[profile.scheduler].prefix
    log = log_folder(profile, store) / f"{name}.log"
    lines = [
        "#!/usr/bin/env bash",
        *(f"{prefix} {directive}" for directive in _directives(profile, name)),
        "",
        f"exec >> {shlex.quote(str(log))} 2>&1",
        *profile.prologue,
        *(f"export {key}={value}" for key, value in (ONE_THREAD | WORKER_ENVIRONMENT).items()),
        _worker_command(profile, name, address),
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
    """Rounded up, in the binary units of all four schedulers."""
    if memory >= 8 * 2**30 or memory % 2**30 == 0:
        return f"{math.ceil(memory / 2**30)}G"
    return f"{math.ceil(memory / 2**20)}M"


def _worker_command(profile: Profile, name: str, address: str) -> str:
    words = [profile.python, "-m", "distributed.cli.dask_worker", address, "--name", name]
    words += ["--nthreads", str(profile.cores), "--nworkers", "1", "--nanny", *NO_DASHBOARD]
    words += ["--memory-limit", str(profile.memory)]
    words += ["--death-timeout", str(_DEATH_TIMEOUT_SECONDS), *lifetime_arguments(profile.walltime)]
    if profile.interface:
        words += ["--interface", profile.interface]
    if profile.security is not None:
        for key, path in profile.security.get_tls_config_for_role("worker").items():
            if path and key != "ciphers":
                words += [f"--tls-{key.replace('_', '-')}", path]
    scratch = profile.local_directory
    return shlex.join(words) + (f" --local-directory {_quote_path(scratch)}" if scratch else "")


def _quote_path(path: str) -> str:
    """A leading $VARIABLE is left for the node to fill in. All else is plain text."""
    variable = re.match(r"\$(\w+|\{\w+\})", path)
    rest = path[variable.end() :] if variable else path
    return (f'"{variable[0]}"' if variable else "") + (shlex.quote(rest) if rest else "")
