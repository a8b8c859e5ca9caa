"""What differs between batch schedulers: their directives, their commands and their answers."""

from dataclasses import dataclass, field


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

    directive: str
    listing: tuple[str, ...]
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
    places: Places | None = None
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
