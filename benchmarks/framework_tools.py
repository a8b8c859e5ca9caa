"""What the framework's benchmarks share: tiny cases, and timing a job in a fresh process."""

import contextlib
import ctypes
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import lyapdist as ld
from lyapdist.clusters import ONE_THREAD

_ADOPT_ORPHANS = 36  # Linux's PR_SET_CHILD_SUBREAPER
TINY_SPEC = """
[datasets]
cavity = "bundled:cavity_re30000"
[grid]
n_modes = 2
n_basis = 4
perturbation = 0.1
seed = {{ from = 1, to = {cases} }}
stabilizer = "tiny"
[simulation]
duration = 0
"""


def tiny_study(folder, cases, top=""):
    """Distinct cases that only draw their start, so that the framework's share is in plain view."""
    ld.register_stabilizer("tiny", lambda problem: ld.Solution(problem.start, status="baseline"))
    path = Path(folder) / f"tiny{cases}.toml"
    path.write_text(top + TINY_SPEC.format(cases=cases))
    return ld.load_study(path)


def measure(job, *arguments):
    """Run `job` in a fresh process, imports included.

    Gives its `wall` and `cpu` seconds, its `peak` in MB, and as `family` its CPU seconds together
    with those of its workers. On a busy machine that is the figure to compare.
    """
    command = [sys.executable, sys.argv[0], job.__name__, json.dumps(arguments)]
    ctypes.CDLL(None).prctl(_ADOPT_ORPHANS, 1, 0, 0, 0)  # so that their time is counted here
    started, before = time.perf_counter(), sum(os.times()[2:4])
    output = subprocess.check_output(command, env=os.environ | ONE_THREAD)
    wall = time.perf_counter() - started
    with contextlib.suppress(ChildProcessError):
        while os.wait():
            pass
    family = sum(os.times()[2:4]) - before
    return {"wall": wall, "family": family, **json.loads(output.splitlines()[-1])}


def dispatch(jobs, main):
    """Run `main`, or the job that `measure` named."""
    if len(sys.argv) < 3 or sys.argv[1] not in jobs:
        return main()
    extra = jobs[sys.argv[1]](*json.loads(sys.argv[2])) or {}
    status = Path("/proc/self/status").read_text()
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
    print(json.dumps({"cpu": time.process_time(), "peak": peak, **extra}))
