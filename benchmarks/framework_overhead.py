"""What the framework adds to a case, beside one Dask task a case and xyzpy (if it is installed).

The times are CPU times of all processes together, so work on another core counts too.
`--alone` leaves out the rivals.
"""

import importlib.util
import sys
import tempfile
from functools import cache

from framework_tools import dispatch, measure, tiny_study

import lyapdist as ld
from lyapdist.store.schema import Case
from lyapdist.study.case import run_task
from lyapdist.study.task import Task

CASES, TASK_CASES = 100_000, 10_000


@cache
def inputs(folder):
    return ld.load_model("bundled:cavity_re30000"), tiny_study(folder, 1).setup


def one_case(seed, folder):
    case = Case("cavity", "tiny", 2, 4, 0.1, int(seed))
    return run_task(Task(case, False), *inputs(folder))


def two_results(seed, folder):
    record = one_case(seed, folder)
    return record["xi"], record["transform"]


def plain_loop(folder, cases):
    for seed in range(cases):
        one_case(seed, folder)


def with_lyapdist(folder, cases):
    ld.run_study(tiny_study(folder, cases), workers=1, progress=False)


def copying(folder, cases):
    study = tiny_study(folder, cases, f'reuse = "tiny{cases}.zarr"')
    ld.run_study(study, f"{folder}/copy.zarr", progress=False)


def task_a_case(folder, cases):
    from distributed import Client
    from framework_overhead import one_case  # by name, so that the worker's cache holds

    addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", **addresses) as client:
        client.gather(client.map(one_case, range(cases), folder=folder))


def with_xyzpy(folder, cases):
    import xyzpy
    from framework_overhead import two_results

    runner = xyzpy.Runner(
        two_results,
        ["xi", "transform"],
        var_dims={"transform": ["basis_mode", "mode"]},
        resources={"folder": folder},
    )
    harvester = xyzpy.Harvester(runner, f"{folder}/xyzpy.h5")
    harvester.harvest_combos({"seed": range(cases)}, num_workers=1, verbosity=0)


def main():
    rivals = [("lyapdist, with its store", with_lyapdist, CASES)]
    rivals.append(("one Dask task a case, no store", task_a_case, TASK_CASES))
    if importlib.util.find_spec("xyzpy"):
        rivals.append(("xyzpy's worker pool, one file at the end", with_xyzpy, CASES))
    with tempfile.TemporaryDirectory() as folder:
        alone = measure(plain_loop, folder, CASES)["family"] / CASES
        print(f"a plain loop: {1e3 * alone:.3f} ms a case")
        for name, job, cases in rivals[: 1 if "--alone" in sys.argv else None]:
            each = measure(job, folder, cases)["family"] / cases
            print(f"{name}, {cases:,} cases: adds {1e3 * (each - alone):.3f} ms a case")
            if job is with_lyapdist:
                copy = measure(copying, folder, cases)["family"] / cases
                ratio = (each - alone) / copy
                print(f"  copying its rows: {1e3 * copy:.3f} ms a case, {ratio:.1f} times less")


if __name__ == "__main__":
    dispatch(globals(), main)
