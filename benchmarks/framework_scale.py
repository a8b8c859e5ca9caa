"""Growth with the number of cases and of workers. Needs two idle cores."""

import shutil
import tempfile
import time
from pathlib import Path

from framework_tools import dispatch, measure, tiny_study

import lyapdist as ld

REAL_SPEC = """
[datasets]
cavity = "bundled:cavity_re30000"
layer = "bundled:mixing_layer_re500"
[grid]
n_modes = [4, 6, 8, 10, 12]
basis_ratio = [2, 4, 10]
perturbation = 0.1
seed = { from = 1, to = 60 }
stabilizer = ["newton", "max_xi"]
"""


def run(study, store, workers):
    from lyapdist.clusters import Placement
    from lyapdist.study.progress import Reporter
    from lyapdist.study.run import fill_store

    started = time.process_time()
    fill_store(study, Path(store), Placement(workers=workers), Reporter(False))
    return {"driver": time.process_time() - started}


def tiny(folder, cases):
    return run(tiny_study(folder, cases), f"{folder}/tiny{cases}.zarr", 2)


def real(folder, workers):
    (spec := Path(folder) / "real.toml").write_text(REAL_SPEC)
    shutil.rmtree(store := f"{folder}/real{workers}.zarr", ignore_errors=True)
    return run(ld.load_study(spec), store, workers)


def read(store):
    from click.testing import CliRunner

    import lyapdist.analysis
    import lyapdist.store.reader
    import lyapdist.store.summary
    from lyapdist.cli import main

    started = time.perf_counter()
    assert CliRunner().invoke(main, ["status", store]).exit_code == 0
    middle = time.perf_counter()
    lyapdist.open_results(store)
    return {"status": middle - started, "open": time.perf_counter() - middle}


def megabytes(store):
    return sum(path.stat().st_size for path in Path(store).glob("*/[0-9]*")) / 1e6


def grow_cases(folder):
    small, large = (measure(tiny, folder, cases) for cases in (10_000, 100_000))
    for cases, one in [(10_000, small), (100_000, large)]:
        one["each"] = 1e3 * one["wall"] / cases
        print(f"{cases:,} tiny cases: {one['each']:.3f} ms a case, peak {one['peak']:.0f} MB")
    time_growth, memory_growth = (large[key] / small[key] for key in ("each", "peak"))
    print(f"  growth: time a case ×{time_growth:.2f}, memory ×{memory_growth:.2f}")
    print(f"  driver's CPU: {(large['driver'] - small['driver']) / 90:.3f} ms a further case")
    times = measure(read, f"{folder}/tiny100000.zarr")
    print(f"  status {times['status']:.2f} s, open_results {times['open']:.2f} s")


def grow_workers(folder):
    runs = [measure(real, folder, workers) for workers in (1, 2, 1, 2)]
    one, two = (min(runs[first::2], key=lambda run: run["wall"]) for first in (0, 1))
    print(f"one, two, one and two workers: {[round(run['wall'], 1) for run in runs]} s")
    results = ld.open_results(f"{folder}/real1.zarr")
    cases, speed_up = results.sizes["case"], one["wall"] / two["wall"]
    print(f"{cases:,} real cases of {1e3 * float(results.seconds.mean()):.1f} ms each")
    print(f"  one worker {one['wall']:.1f} s, two {two['wall']:.1f} s: ×{speed_up:.2f}")
    print(f"  driver's CPU, with polling and start-up: {1e3 * two['driver'] / cases:.2f} ms a case")
    print(f"  store: {1e3 * megabytes(f'{folder}/real1.zarr') / cases:.1f} kB a case")


def main():
    with tempfile.TemporaryDirectory() as folder:
        grow_cases(folder)
        grow_workers(folder)


if __name__ == "__main__":
    dispatch(globals(), main)
