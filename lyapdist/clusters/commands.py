"""Running a scheduler's commands, which may print banners, fail, or never answer."""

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
from dataclasses import dataclass

from lyapdist.clusters.queues import QueueSystem

TIMEOUT_SECONDS = 60.0
# Exported defaults that would hide jobs, spare them, or change what one submission does.
_IGNORED_VARIABLES = re.compile(r"SQUEUE_|SCANCEL_|SBATCH_(WAIT$|ARRAY_INX)")
_TRANSIENT = re.compile(
    r"time[ds]? ?out|temporar|try (again|later)|unable to contact|not respond|connect", re.I
)
_NO_JOBS = re.compile(r"No (unfinished )?job found")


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
        command = self._filled(system.submit, name=name)
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".sh") as file:
            file.write(script)
            file.flush()
            if system.reads_stdin:
                answer = _run(command, hidden, stdin=file.name)
            else:
                answer = _run([*command, file.name], hidden)
        if system.places and system.places.answer:
            self._places.update(re.findall(system.places.answer, answer))

    def list_jobs(
        self, abandon: threading.Event | None = None, seconds: float | None = None
    ) -> list[Listed]:
        """All of this user's jobs, from one query for each place."""
        system = self.system
        jobs = []
        for place in sorted(self._places):
            there = system.places.listing if place and system.places else ()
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
            if place and system.places:
                ids = [system.places.job.format(id=one, place=place) for one in words]
                words = [*system.places.cancel, *ids]
            try:
                self._ask([system.cancel, *words], place)
            except CommandError:
                is_done = False
        return is_done

    def cancel_by_name(self, names: Collection[str]) -> bool:
        """For jobs that no listing shows. False if the scheduler cannot, or complains."""
        system = self.system
        is_done = True
        if system.cancel_by_name is None:
            return not names
        for place in self._places:
            there = system.places.cancel if place and system.places else ()
            for name in names:
                try:
                    self._ask([*system.cancel_by_name, *there], place, name=name)
                except CommandError as error:
                    is_done = False
                    if error.is_transient:  # each of the others would wait as long
                        break
        return is_done

    def _stated_places(self, directives: str) -> set[str]:
        """Slurm's "all" is no place: the answer to a submission says which one it chose."""
        places = self.system.places
        if places is None:
            return {""}
        stated = re.findall(places.directive, directives)
        stated = stated or [os.environ[key] for key in places.variables if os.environ.get(key)]
        return {one for listed in stated for one in listed.split(",")} - {"all"} or {""}

    def _filled(self, words: Iterable[str], **values: str) -> list[str]:
        return [word.format(user=self._user, **values) for word in words]

    def _ask(
        self,
        words: Iterable[str],
        place: str,
        abandon: threading.Event | None = None,
        seconds: float | None = None,
        name: str = "",
    ) -> str:
        """Run a command in `place` alone, whichever ones the environment names."""
        hidden = self.system.places.variables if self.system.places else ()
        command = self._filled(words, place=place, name=name)
        return _run(command, hidden, abandon=abandon, seconds=seconds)


def _run(
    command: list[str],
    hidden: Collection[str],
    stdin: str = os.devnull,
    abandon: threading.Event | None = None,
    seconds: float | None = None,
) -> str:
    """The output of a command, which does not see the `hidden` variables of the environment."""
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
