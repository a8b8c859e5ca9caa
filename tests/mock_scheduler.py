"""A stand-in for the commands of Slurm, PBS, SGE and LSF, with the faults of real sites.

`install` puts the commands in a folder. Its queue is a folder too, with one file a job. The folder
`other` is the queue of a second Slurm cluster or PBS server, of that name.
"""

import fcntl
import json
import os
import random
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

COMMANDS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "sge": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
}
SUBMITTED = {
    "slurm": "Submitted batch job {id}",
    "pbs": "{id}.head.example",
    "sge": 'Your job {id} ("{name}") has been submitted',
    "lsf": "Job <{id}> is submitted to default queue <normal>.",
}
LISTED = {
    "slurm": "{id} {name} PENDING (Priority)",
    "pbs": "{id}.head.ex* me       workq    {name:.10}    --    1   1    1gb 00:10 Q   -- ",
    "sge": "    {id} 0.55500 {name:.10} me           qw    01/02/2026 10:00:00           1 ",
    "lsf": "{id} {name} PEND New job is waiting for scheduling;",
}
BANNER = "---- Welcome to Stampede3 ----\n3\n3.5 million hours were used in 2025\n"


def install(folder, scheduler="slurm", **faults):
    """Make the commands, and a queue that holds the user's other job, number 3.

    The faults are `failures` (the share of commands that fail, half of them after they took
    effect), `refusal` (a message), `unclear` (submissions print no id), `hangs` (that many
    submissions never return), `blind` (listings are empty) and `slow_listing` (seconds). With
    `default_cluster`, the site sends jobs there unasked. With `runs`, jobs really start.
    """
    (folder / "queue").mkdir(parents=True)
    (folder / "other").mkdir()
    (folder / "queue" / "3").write_text("thesis 0")
    configure(folder, scheduler=scheduler, **faults)
    for role, command in zip(("submit", "list", "cancel"), COMMANDS[scheduler], strict=True):
        line = f'exec "{sys.executable}" -SI "{__file__}" "{folder}" {role} "$@"'
        (folder / command).write_text(f"#!/bin/sh\n{line}\n")
        (folder / command).chmod(0o755)


def configure(folder, **changes):
    path = folder / "site.json"
    site = json.loads(path.read_text()) if path.exists() else {}
    (folder / "new.json").write_text(json.dumps(site | changes))
    (folder / "new.json").replace(path)


def queued(folder, place="queue"):
    return {path.name for path in (folder / place).iterdir()}


def calls(folder, role):
    """The arguments of each call of submit, list or cancel."""
    lines = (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []
    return [words[1:] for line in lines if (words := line.split())[0] == role]


def main(folder, role, *arguments):
    site = json.loads((folder / "site.json").read_text())
    kind, script = site["scheduler"], ""
    if role == "submit":
        script = sys.stdin.read() if kind == "lsf" else Path(arguments[-1]).read_text()
    stated = [*arguments, *re.findall(r"^#[A-Z].*", script, re.M), os.environ.get("SLURM_CLUSTERS")]
    if role == "submit":
        stated += [os.environ.get("SBATCH_CLUSTERS"), site.get("default_cluster")]
    is_other = any(re.search(r"other\b", word or "") for word in stated if "/" not in (word or ""))
    queue = folder / ("other" if is_other else "queue")
    with (folder / "calls").open("a") as log:
        fcntl.flock(log, fcntl.LOCK_EX)
        print(role, *arguments, file=log, flush=True)
        number = len((folder / "calls").read_text().splitlines())
    print(BANNER, flush=True)
    chance = random.Random(f"{kind}{number}").random() / (site.get("failures") or 1e-300)
    trouble = "error: Socket timed out on send/recv operation"
    if chance < 0.5:
        sys.exit(trouble)
    answer = []
    if role == "submit":
        (folder / "environment.json").write_text(json.dumps(list(os.environ)))
        if site.get("refusal"):
            sys.exit(site["refusal"])
        name, pid = arguments[1], 0
        if site.get("runs"):
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            pid = subprocess.Popen(["bash", "-c", script], start_new_session=True, **quiet).pid
        (folder / f"new{number}").write_text(f"{name} {pid}")
        (folder / f"new{number}").rename(queue / str(100 + number))  # so none is seen half written
        if len(calls(folder, "submit")) <= site.get("hangs", 0):
            time.sleep(600)
        answer = [] if site.get("unclear") else [SUBMITTED[kind].format(id=100 + number, name=name)]
        if answer and is_other and kind == "slurm":
            answer[0] += " on cluster other"
    elif role == "list":
        time.sleep(site.get("slow_listing", 0))
        if not site.get("blind") and "SQUEUE_STATES" not in os.environ:
            names = {job.name: job.read_text().split()[0] for job in queue.iterdir()}
            answer = [LISTED[kind].format(id=id, name=name) for id, name in names.items()]
    else:
        wanted = {word.removeprefix("--name=").removesuffix(".other") for word in arguments}
        for job in queue.iterdir():
            name, pid = job.read_text().split()
            if job.name in wanted or (name in wanted and kind != "pbs"):
                if int(pid):
                    os.killpg(int(pid), signal.SIGKILL)
                job.unlink()
    if chance < 1:
        sys.exit(trouble)
    print(*answer, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
