"""The batch schedulers: their directives, their commands and their answers.

A command may print a banner, fail, or never answer.
"""

import contextlib
import os
import pwd
import re
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

TIMEOUT_SECONDS = 60.0
# Exported defaults that would hide jobs, spare them, or change what one submission does.
_IGNORED_VARIABLES = re.compile(r"SQUEUE_|SCANCEL_|SBATCH_(WAIT$|ARRAY_INX)")
_TRANSIENT = re.compile(
    r"time[ds]? ?out|temporar|try (again|later)|unable to contact|not respond|connect", re.I
)
_NO_JOBS = re.compile(r"No (unfinished )?job found")


@dataclass(frozen=True)
class Places:
    """How a job gets to a cluster or a server that is not the default one, where ids differ.

    Attributes:
        directive: finds the places that a directive names, with commas between them.
        listing, cancel: what the two commands need in order to act there.
        job: a job's id there.
        variables: those of the environment that name places.
        answer: finds the place in the answer to a submission.
    """

    directive: str | None = None
    listing: tuple[str, ...] = ()
    cancel: tuple[str, ...] = ()
    job: str = "{id}"
    variables: tuple[str, ...] = ()
    answer: str | None = None


@dataclass(frozen=True)
class QueueSystem:
    """One scheduler. Directives and commands are format strings, and patterns match a line.

    Attributes:
        prefix: what marks a directive in a job script.
        directives: each is left out if the profile has no value for it.
        resources: the request for cores and memory. Each line comes with a pattern, and gives way
            to a directive of the profile that matches it.
        submit: the command, which takes the script's path, or its text if `reads_stdin`. It gives
            the job's name, since the command line wins over every directive and site default.
        listing: the command that lists all jobs of a user.
        listed: a job's line there, with the groups id, name and state.
        ended: the states of a job that is over.
        cancel: the command, which takes ids.
        cancel_by_name: the command for the job of one name, if there is one.
        overriding: variables of the environment that win over the directive that they match.
    """

    prefix: str
    directives: tuple[str, ...]
    resources: dict[str, str]
    submit: tuple[str, ...]
    listing: tuple[str, ...]
    listed: str
    ended: str
    cancel: str
    cancel_by_name: tuple[str, ...] | None
    reads_stdin: bool = False
    places: Places = Places()
    overriding: dict[str, str] = field(default_factory=dict)


# Output goes to /dev/null, because the script itself sends it to the log.
QUEUE_SYSTEMS = {
    "slurm": QueueSystem(
        prefix="#SBATCH",
        directives=("-J {name}", "-p {queue}", "-A {account}", "-t {clock}", "-o /dev/null"),
        resources={
            "-n 1": r"--ntasks|^-n",
            "--cpus-per-task={cores}": r"--cpus-per-|^-c",
            "--mem={memory}": "--mem(=| |-per-)",
        },
        submit=("sbatch", "-J", "{name}"),
        listing=(
            *("squeue", "--noheader", "--all", "--states=all", "--user={user}"),
            "--format=%i %j %T (%r)",
        ),
        listed=r"(?P<id>\d+) (?P<name>\S+) (?P<state>[A-Z_]+ \(.*)",
        ended=r"COMPLET|CANCELLED|\w*FAIL|TIMEOUT|OUT_OF_MEMORY|PREEMPTED|DEADLINE|REVOKED",
        cancel="scancel",
        cancel_by_name=("scancel", "--user={user}", "--name={name}"),
        places=Places(
            directive=r"\s(?:-M ?|--clusters?[= ])\s*[\"']?([\w.,-]+)",
            listing=("--clusters={place}",),
            cancel=("--clusters={place}",),
            variables=("SBATCH_CLUSTERS", "SLURM_CLUSTERS"),
            answer=r"Submitted batch job \d+ on cluster (\S+)",
        ),
        overriding={
            "SBATCH_PARTITION": r"\s(-p|--partition)",
            "SBATCH_ACCOUNT": r"\s(-A|--account)",
            "SBATCH_TIMELIMIT": r"\s(-t|--time)",
            "SBATCH_MEM_PER_NODE": r"\s--mem",
            "SBATCH_MEM_PER_CPU": r"\s--mem",
            "SBATCH_CLUSTERS": r"\s(-M|--clusters?[= ])",
            "SLURM_CLUSTERS": r"\s(-M|--clusters?[= ])",
        },
    ),
    "pbs": QueueSystem(
        prefix="#PBS",
        directives=(
            *("-N {name}", "-q {queue}", "-A {account}", "-l walltime={clock}"),
            *("-S /bin/bash", "-j oe", "-o /dev/null"),
        ),
        resources={"-l select=1:ncpus={cores}:mem={memory}B": r"\b(select|nodes)="},
        submit=("qsub", "-N", "{name}"),
        listing=("qstat", "-u", "{user}"),
        listed=r"(?P<id>\d+)\S* +\S+ +\S+ +(?P<name>\S+) .* (?P<state>[A-Z]) +\S+",
        ended=r"[CEFX]",
        cancel="qdel",
        cancel_by_name=None,
        places=Places(r"\s-q\s*\S*@([\w.:-]+)", listing=("@{place}",), job="{id}.{place}"),
    ),
    "sge": QueueSystem(
        prefix="#$",
        directives=(
            *("-N {name}", "-q {queue}", "-P {account}", "-l h_rt={clock}"),
            *("-S /bin/bash", "-cwd", "-j y", "-o /dev/null"),
        ),
        resources={},  # each site has its own names for them
        submit=("qsub", "-N", "{name}"),
        listing=("qstat", "-s", "prs", "-u", "{user}"),  # .sge_qstat may hide pending jobs
        listed=r"(?P<id>\d+) +\S+ +(?P<name>\S+) +\S+ +(?P<state>\w+) .*",
        ended=r"d",
        cancel="qdel",
        cancel_by_name=("qdel", "{name}"),
    ),
    "lsf": QueueSystem(
        prefix="#BSUB",
        directives=("-J {name}", "-q {queue}", '-P "{account}"', "-W {minutes}", "-o /dev/null"),
        # A bare number's unit depends on the site, and differs between the two options.
        resources={
            "-n {cores}": r"^-n",
            '-R "span[hosts=1]"': r"span\[",
            '-R "rusage[mem={memory}B]"': r"rusage\[[^]]*\bmem=",
            "-M {memory}B": r"^-M",
        },
        submit=("bsub", "-J", "{name}"),
        reads_stdin=True,
        listing=("bjobs", "-noheader", "-u", "{user}", "-o", "jobid job_name stat pend_reason"),
        listed=r"(?P<id>\d+) +(?P<name>\S+) +(?P<state>[A-Z]+.*)",
        ended=r"DONE|EXIT",
        cancel="bkill",
        cancel_by_name=("bkill", "-J", "{name}"),
    ),
}


class CommandError(Exception):
    """A command failed or gave no clear answer. It may still have had its effect."""

    @property
    def is_transient(self) -> bool:
        return bool(_TRANSIENT.search(str(self)))


@dataclass(frozen=True)
class Listed:
    """A job that the queue holds, and that is not over. Its id holds only in its `place`."""

    id: str
    name: str
    state: str
    place: str


class Queue:
    """The commands of one scheduler, aimed at the places where its jobs went. "" is the default."""

    def __init__(self, system: QueueSystem) -> None:
        self.system = system
        self._places: set[str] = set()
        self._user = str(os.getuid())
        with contextlib.suppress(KeyError):
            self._user = pwd.getpwuid(os.getuid()).pw_name

    def submit(self, name: str, script: str) -> None:
        system = self.system
        directives = "\n".join(re.findall(f"^{re.escape(system.prefix)} .*", script, re.M))
        hidden = [key for key, option in system.overriding.items() if re.search(option, directives)]
        # Noted first, since a submission that fails may still have got in.
        self._places |= self._stated_places(directives)
        command = [word.format(name=name) for word in system.submit]
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".sh") as file:
            file.write(script)
            file.flush()
            if system.reads_stdin:
                answer = _run(command, hidden, stdin=file.name)
            else:
                answer = _run([*command, file.name], hidden)
        if system.places.answer:
            self._places.update(re.findall(system.places.answer, answer))

    def list_jobs(
        self, abandon: threading.Event | None = None, seconds: float | None = None
    ) -> list[Listed]:
        """List all of this user's jobs, with one query for each place."""
        system = self.system
        jobs = []
        for place in sorted(self._places):
            there = system.places.listing if place else ()
            try:
                answer = self._ask([*system.listing, *there], place, abandon, seconds)
            except CommandError as error:
                if _NO_JOBS.search(str(error)):
                    continue
                raise
            matches = (re.fullmatch(system.listed, line.strip()) for line in answer.splitlines())
            jobs += [Listed(**match.groupdict(), place=place) for match in matches if match]
        return [job for job in jobs if not re.match(system.ended, job.state)]

    def cancel(self, jobs: Collection[Listed]) -> bool:
        """Cancel jobs that were just listed. False if the scheduler complains."""
        system = self.system
        is_done = True
        for place in {job.place for job in jobs}:
            words = [job.id for job in jobs if job.place == place]
            if place:
                ids = [system.places.job.format(id=one, place=place) for one in words]
                words = [*system.places.cancel, *ids]
            try:
                self._ask([system.cancel, *words], place)
            except CommandError:
                is_done = False
        return is_done

    def cancel_by_name(self, names: Collection[str]) -> bool:
        """Cancel jobs that no listing shows. False if the scheduler cannot, or complains."""
        system = self.system
        is_done = True
        if system.cancel_by_name is None:
            return not names
        for place in self._places:
            there = system.places.cancel if place else ()
            for name in names:
                try:
                    self._ask([*system.cancel_by_name, *there], place, name=name)
                except CommandError as error:
                    is_done = False
                    if error.is_transient:  # each of the others would wait as long
                        break
        return is_done

    def _stated_places(self, directives: str) -> set[str]:
        """Find the places that a job is sent to. For Slurm's "all", its answer names the place."""
        places = self.system.places
        stated = re.findall(places.directive, directives) if places.directive else []
        stated = stated or [os.environ[key] for key in places.variables if os.environ.get(key)]
        return {one for listed in stated for one in listed.split(",")} - {"all"} or {""}

    def _ask(
        self,
        words: Iterable[str],
        place: str,
        abandon: threading.Event | None = None,
        seconds: float | None = None,
        name: str = "",
    ) -> str:
        """Run a command in `place` alone, whichever ones the environment names."""
        command = [word.format(user=self._user, place=place, name=name) for word in words]
        return _run(command, self.system.places.variables, abandon=abandon, seconds=seconds)


def _run(
    command: list[str],
    hidden: Collection[str],
    stdin: str = os.devnull,
    abandon: threading.Event | None = None,
    seconds: float | None = None,
) -> str:
    """Run a command without the `hidden` variables of the environment, and give its output."""
    environment = {
        key: value
        for key, value in os.environ.items()
        if key not in hidden and not _IGNORED_VARIABLES.match(key)
    }
    seconds = seconds or TIMEOUT_SECONDS
    deadline = time.monotonic() + seconds
    try:
        with open(stdin, "rb") as source:
            process = subprocess.Popen(
                command,
                stdin=source,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                errors="replace",
                env=environment,
                start_new_session=True,  # Ctrl-C must not cut off the answer to a submission
            )
    except OSError as error:
        raise CommandError(f"{command[0]}: {error.strerror}") from error
    with process:
        while time.monotonic() < deadline and not (abandon and abandon.is_set()):
            with contextlib.suppress(subprocess.TimeoutExpired):
                output, errors = process.communicate(timeout=0.1)
                if process.returncode == 0:
                    return output
                # The reason is on stderr, or else at the end of stdout, below any banner.
                reason = " ".join((errors.strip() or output).split())[-500:]
                raise CommandError(reason or f"{command[0]} failed and gave no reason")
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    raise CommandError(f"{command[0]} timed out after {seconds:g} s")
