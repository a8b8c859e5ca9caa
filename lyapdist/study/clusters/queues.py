"""What differs between batch schedulers: their options, and how to ask about a job."""

import math
import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass

_QUERY_SECONDS = 10


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _hours_and_minutes(seconds: int) -> str:
    minutes = math.ceil(seconds / 60)
    return f"{minutes // 60:02}:{minutes % 60:02}"


@dataclass(frozen=True)
class QueueSystem:
    """`ended` and `state` are patterns for the output of `query`, which takes a job's id."""

    job_class: str
    account_option: str
    walltime: Callable[[int], str]
    discard_output: tuple[str, ...]  # the script itself sends its output to the log
    query: tuple[str, ...]
    ended: str
    state: str

    def ask(self, job_id: str) -> str | None:
        """The job's state and the reason for it, or None if it has ended."""
        try:
            reply = subprocess.run(
                [*self.query, job_id], capture_output=True, text=True, timeout=_QUERY_SECONDS
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return f"unknown ({error})"
        output = (reply.stdout + reply.stderr).strip()
        if re.search(self.ended, output, re.MULTILINE) or not (output or reply.returncode):
            return None
        found = re.findall(self.state, reply.stdout, re.MULTILINE)
        return ", ".join(" ".join(part.split()) for part in found) or f"unknown ({output[:200]})"


QUEUE_SYSTEMS = {
    "slurm": QueueSystem(
        job_class="SLURMCluster",
        account_option="account",
        walltime=_clock,
        discard_output=("-o /dev/null",),
        query=("squeue", "--noheader", "--format=%T (%r)", "--jobs"),
        ended=r"Invalid job id|^(COMPLETED|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|OUT_OF_MEMORY)",
        state=r"^.+$",
    ),
    "pbs": QueueSystem(
        job_class="PBSCluster",
        account_option="account",
        walltime=_clock,
        discard_output=("-j oe", "-o /dev/null"),
        query=("qstat", "-f"),
        ended=r"Unknown Job Id|Job has finished|job_state = [CFX]",
        state=r"(?:job_state|comment) = .+$",
    ),
    "sge": QueueSystem(
        job_class="SGECluster",
        account_option="project",
        walltime=_clock,
        discard_output=("-o /dev/null",),
        query=("qstat", "-j"),
        ended=r"do not exist",
        state=r"^(?:job_number|scheduling info|error reason).+$",
    ),
    "lsf": QueueSystem(
        job_class="LSFCluster",
        account_option="project",
        walltime=_hours_and_minutes,
        discard_output=("-o /dev/null",),
        query=("bjobs", "-noheader", "-o", "stat pend_reason"),
        ended=r"is not found|^(DONE|EXIT)",
        state=r"^.+$",
    ),
}
