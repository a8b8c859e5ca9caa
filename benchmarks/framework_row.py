"""The driver's CPU time for a full row, as a share of the case that gives it.

    python benchmarks/framework_row.py [CASES]

The case is `newton` at n = 6, N = 24 with duration = 200, on two local slots. The driver's time
includes the Dask scheduler inside it and the commits. A short run is subtracted, which removes the
start-up. The case's own CPU time is from a plain loop.
"""

import sys
import tempfile
import time
from pathlib import Path

import lyapdist as ld
from lyapdist.clusters import Placement
from lyapdist.store.schema import Case
from lyapdist.study.case import run_task
from lyapdist.study.progress import Reporter
from lyapdist.study.run import fill_store
from lyapdist.study.task import Task

SHORT, LOOPED = 100, 200


def study_of(cases):
    grid = {"n_modes": 6, "n_basis": 24, "perturbation": 0.1, "seed": {"from": 1, "to": cases}}
    grid["stabilizer"] = "newton"
    datasets = {"cavity": "bundled:cavity_re30000"}
    return ld.load_study({"datasets": datasets, "grid": grid, "simulation": {"duration": 200}})


def case_seconds():
    model, setup = ld.load_model("bundled:cavity_re30000"), study_of(1).setup
    tasks = [Task(Case("cavity", "newton", 6, 24, 0.1, seed), True) for seed in range(LOOPED)]
    run_task(tasks[0], model, setup)
    started = time.process_time()
    for task in tasks:
        run_task(task, model, setup)
    return (time.process_time() - started) / LOOPED


def driver_seconds(cases):
    with tempfile.TemporaryDirectory() as folder:
        study, started = study_of(cases), time.process_time()
        fill_store(study, Path(folder, "study.zarr"), Placement(workers=2), Reporter(False))
        return time.process_time() - started


if __name__ == "__main__":
    cases = int(sys.argv[1]) if sys.argv[1:] else 10_000
    case = case_seconds()
    driver_seconds(1)  # the imports
    row = (driver_seconds(SHORT + cases) - driver_seconds(SHORT)) / cases
    print(f"case {1e3 * case:.2f} ms, driver {1e3 * row:.3f} ms a row: {row / case:.1%}")
