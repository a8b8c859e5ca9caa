"""Stabilizers that take their time or misbehave."""

import ctypes
import os
import signal
import time

import psutil

import lyapdist as ld


def _slow(problem):
    time.sleep(problem.options["pause"])
    return ld.Solution(problem.start, status=ld.Status.BASELINE)


SLOW = ld.Stabilizer("slow", _slow, options={"pause": 0.02})


def slow_peak(run):
    time.sleep(0.02)
    return run.tke.max()


def faulty(switch):
    """Fails in a different way at each of N = 5 to 9, for as long as the file `switch` exists."""

    def solve(problem):
        size = len(problem.start) if switch.exists() else 0
        if size == 5:
            raise ZeroDivisionError("made to fail")
        if size == 6:
            ctypes.string_at(0)
        if size == 7:
            time.sleep(600)
        if size == 8:
            os._exit(3)
        if size == 9 and not (once := switch.with_suffix(".once")).exists():
            once.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return ld.Solution(problem.start, status=ld.Status.BASELINE)

    return ld.Stabilizer("faulty", solve)


def _kill_worker_at_five(problem):
    if len(problem.start) == 5:
        parent = psutil.Process().parent()
        if "distributed.cli.dask_worker" in parent.cmdline():  # an orphan's parent is not ours
            parent.kill()
        time.sleep(600)
    time.sleep(2)  # so that the others are under way when their worker dies
    return ld.Solution(problem.start, status=ld.Status.BASELINE)


WORKER_KILLER = ld.Stabilizer("worker_killer", _kill_worker_at_five)


def counting(log):
    """Adds a line to the file `log` for each solve."""

    def solve(problem):
        with log.open("a") as stream:
            stream.write(f"{problem.start.shape}\n")
        return ld.Solution(problem.start, status=ld.Status.BASELINE)

    return ld.Stabilizer("counting", solve)


def sleeping(log, seconds, first_seconds=0):
    """Notes its process in the file `log`. The very first solve takes `first_seconds` longer."""

    def solve(problem):
        is_first = not log.exists()
        with log.open("a") as stream:
            stream.write(f"{os.getpid()}\n")
        time.sleep(seconds + first_seconds * is_first)
        return ld.Solution(problem.start, status=ld.Status.BASELINE)

    return ld.Stabilizer("sleeping", solve)


def pause(is_paused, dask_worker):
    """What Dask does to a worker that runs short of memory."""
    from distributed.core import Status

    dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume at once
    dask_worker.status = Status.paused if is_paused else Status.running
