"""One driver feeding 10, 100 and 1,000 slots, beside plain `client.map` on the same cases.

    python benchmarks/framework_slots.py [SLOTS ...]

The Dask scheduler and the four workers are real, each in its own process, and so are the driver
and its store. The slots are simulated: each is a thread that sleeps for a second and then gives
the row of a real `newton` case, with fresh digits. The efficiency is the time slept, over the
slots times the time from the first case's start to the last row's commit. Both get the same
number of cases, and `client.map` stores nothing.
"""

import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
from distributed import Client, as_completed

import lyapdist as ld
from lyapdist.clusters import Placement, child_environment
from lyapdist.clusters.cluster import NO_DASHBOARD, WORKER_ENVIRONMENT
from lyapdist.store.schema import Case
from lyapdist.study.case import run_task
from lyapdist.study.progress import Reporter
from lyapdist.study.run import fill_store
from lyapdist.study.task import Task
from lyapdist.study.worker import node

WORKERS, CASES_A_SLOT, CASE_SECONDS = 4, 60, 1.0


def study_of(cases):
    return ld.load_study(
        {
            "datasets": {"cavity": "bundled:cavity_re30000"},
            "grid": {"n_modes": 6, "n_basis": 24, "perturbation": 0.1, "stabilizer": "newton"}
            | {"seed": {"from": 1, "to": cases}},
            "simulation": {"duration": 200},
        }
    )


class SleepingSlot:
    """Stands in for a `Slot` and its process."""

    record = None
    first_start = None
    is_running = True

    def __init__(self, *_):
        pass

    def run(self, _model, cases, time_box, *_):
        deadline, records = time.monotonic() + time_box, []
        for task in cases:
            records.append(sleeping_case(task.case.seed))
            if time.monotonic() > deadline:
                break
        return records

    def close(self):
        pass


def sleeping_case(seed):
    SleepingSlot.first_start = SleepingSlot.first_start or time.time()
    time.sleep(CASE_SECONDS)
    factor = 1 + (seed * 0.6180339887498949) % 1  # so that the rows do not compress to nothing
    record = SleepingSlot.record
    numbers = (float, np.ndarray)
    varied = {name: one * factor for name, one in record.items() if isinstance(one, numbers)}
    return record | varied | {"seconds": CASE_SECONDS}


def plain_task(seed):
    return pickle.dumps(sleeping_case(seed))


def prepare_worker(record):
    node.Slot = SleepingSlot
    SleepingSlot.record, SleepingSlot.first_start = record, None


def first_start():
    return SleepingSlot.first_start


@contextmanager
def cluster(folder, slots):
    """A client, the scheduler's process and the workers' processes."""
    file = folder / f"scheduler{slots}.json"
    common = ["--scheduler-file", file, "--host", "127.0.0.1", *NO_DASHBOARD]
    with ExitStack() as stack:

        def start(role, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, *arguments]
            environment = WORKER_ENVIRONMENT | child_environment()
            process = psutil.Popen(command, env=environment, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        options = ["--no-nanny", "--memory-limit", "0", "--local-directory", folder]
        workers = [
            start("worker", *options, "--nthreads", str(len(range(first, slots, WORKERS))))
            for first in range(WORKERS)
        ]
        client = stack.enter_context(Client(scheduler_file=str(file)))
        client.wait_for_workers(WORKERS)
        yield client, scheduler, workers


def through_lyapdist(client, folder, cases):
    store = folder / f"{cases}.zarr"
    fill_store(study_of(cases), store, Placement(client=client), Reporter(False))
    return lambda: ld.open_results(store).seed.values[ld.open_results(store).xi.notnull()]


def through_map(client, _folder, cases):
    futures = client.map(plain_task, range(1, cases + 1), pure=False)
    rows = [pickle.loads(row) for _, row in as_completed(futures, with_results=True)]
    return lambda: range(1, len(rows) + 1)


def cpu_seconds(processes):
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


def main(sizes):
    model = ld.load_model("bundled:cavity_re30000")
    record = run_task(Task(Case("cavity", "newton", 6, 24, 0.1, 1), True), model, study_of(1).setup)
    assert record["simulation_status"] == "completed"
    print("slots  through       cases  efficiency  CPU ms a case: driver  scheduler  workers")
    with tempfile.TemporaryDirectory() as name:
        for slots in sizes:
            with cluster(Path(name), slots) as (client, scheduler, workers):
                cases = slots * CASES_A_SLOT
                for label, job in [
                    ("lyapdist", through_lyapdist),
                    ("client.map", through_map),
                ]:
                    client.run(prepare_worker, record)
                    processes = [psutil.Process(), scheduler, *workers]
                    before = cpu_seconds(processes)
                    seeds = job(client, Path(name), cases)
                    ended = time.time()
                    each = 1e3 * (cpu_seconds(processes) - before) / cases
                    began = min(filter(None, client.run(first_start).values()))
                    assert sorted(seeds()) == list(range(1, cases + 1)), "rows are missing"
                    efficiency = cases * CASE_SECONDS / slots / (ended - began)
                    print(
                        f"{slots:5,}  {label:11} {cases:7,} {efficiency:11.2f} "
                        f"{each[0]:22.2f} {each[1]:10.2f} {each[2:].sum():8.2f}",
                        flush=True,
                    )


if __name__ == "__main__":
    import framework_slots  # by name, so that the workers import the same module

    framework_slots.main([int(word) for word in sys.argv[1:]] or [10, 100, 1000])
