"""Kill, freeze and pause a study's processes at seeded random moments, then compare the stores.

    python tests/kill_soak.py [FAULTS] [SEED]

The study fills in a score, reuses solves, copies rows, searches and runs a plain grid.
"""

import contextlib
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
import xarray as xr
from distributed import Client
from study_helpers import (
    assert_same_cases,
    cli,
    committed,
    plugin_environment,
    start,
    wait_until,
    write_spec,
)
from study_plugins import SLOW, pause

import lyapdist as ld
from lyapdist.clusters.cluster import read_security

FAULTS = [
    "kill driver",
    "kill worker",
    "kill child",
    "freeze worker",
    "freeze child",
    "pause worker",
]
RUN = "[simulation]\nduration = %d\nmembers = 2"
STUDY = """reuse = ["solves.zarr", "rows.zarr"]
[datasets]
small = "small.npz"
[search]
[[grid]]
n_modes = [3, 4, 5]
perturbation = [0.0, 0.3]
seed = {{ from = 1, to = {starts} }}
[[grid]]
search = false
n_modes = 2
n_basis = [8, 16]
perturbation = [0.0, 0.3]
seed = {{ from = 1, to = {size} }}
stabilizer = ["newton", "slow"]
[output]
scores = ["slow_peak"]
"""


def prepare(folder, size, **where):
    """The study's spec, the stores that it reuses, and `start.zarr`, which lacks its score."""
    ld.register_stabilizer(SLOW)
    seeds = f"perturbation = [0, 0.3]\nseed = {{ from = 1, to = {size} }}\nn_modes = 2\n"
    for name, grid, duration in [
        ("start", 'n_basis = 8\nstabilizer = "slow"', 10),
        ("solves", "n_basis = 16", 0),
        ("rows", "n_basis = 8", 10),
    ]:
        spec = write_spec(folder, seeds + grid, RUN % duration)
        ld.run_study(spec, folder / f"{name}.zarr", progress=False, **where)
    spec.write_text(STUDY.format(size=size, starts=size // 10) + RUN % 10)
    return spec


def soak(folder, faults, seed, size):
    """Cause each of `faults` in turn, and count them."""
    draw, environment = random.Random(seed), plugin_environment(folder)
    spec, log = prepare(folder, size, workers=1), folder / "log"

    def run(store):
        if not store.exists():
            shutil.copytree(folder / "start.zarr", store)
        return start("run", spec, "--out", store, "--workers", 2, log=log, env=environment)

    def finish(driver, store):
        assert driver.wait(1200) == 0, log.read_text()
        assert cli("status", store, "--verify").exit_code == 0
        assert_same_cases(xr.open_zarr(store), xr.open_zarr(folder / "calm.zarr"))

    finish(run(folder / "calm.zarr"), folder / "calm.zarr")
    stores, caused, orphans, frozen = [folder / "0.zarr"], Counter(), [], []
    driver, torn = run(stores[-1]), 0
    try:
        for fault in faults:
            while not _cause(fault, driver, stores[-1], draw, orphans, frozen):
                finish(driver, stores[-1])  # the study ended first, so begin another
                stores.append(folder / f"{len(stores)}.zarr")
                driver = run(stores[-1])
            caused[fault] += 1
            print(f"{caused.total()}: {fault}, at {committed(stores[-1])} cases", flush=True)
            if fault == "kill driver":
                _thaw(frozen)  # nobody is left to end them, and a stopped process cannot notice
                torn += any(stores[-1].rglob("*.partial"))
                seen = xr.open_zarr(stores[-1])
                assert (seen.status != "").all() and seen.transform[:, 0, 0].notnull().all()
                driver = run(stores[-1])
        finish(driver, stores[-1])
    finally:
        driver.kill()
        _thaw(frozen)
    wait_until(lambda: not any(map(_is_alive, orphans)))
    print(f"{torn} kills left half-written files. All {len(stores)} stores equal the calm one.")
    return caused


def _thaw(frozen):
    while frozen:
        with contextlib.suppress(psutil.NoSuchProcess):
            frozen.pop().resume()


def _is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _family(driver):
    """The driver's workers, and their children."""
    with contextlib.suppress(psutil.NoSuchProcess):
        workers = psutil.Process(driver.pid).children()
        return workers, [child for worker in workers for child in worker.children()]
    return [], []


def _await_moment(victim, driver, store, draw):
    """A random moment of the start-up, of the work, or of a commit."""

    def rows_written():
        return max(chunk.stat().st_mtime_ns for chunk in (store / "score_set").glob("[0-9]"))

    moment, before = draw.choices(["start-up", "work", "commit"], [1, 2, 2])[0], rows_written()
    if moment != "start-up":  # the study moves on between faults, so they reach all of its parts
        wait_until(lambda: driver.poll() is not None or rows_written() > before, 600)
    elif victim != "driver":
        wait_until(lambda: driver.poll() is not None or _family(driver)[1], 600)
    if victim == "driver" and moment == "commit":
        time.sleep(0.5)
        while driver.poll() is None and not any(store.glob("*/[0-9]*.partial")):
            time.sleep(0.001)
        time.sleep(draw.uniform(0, 0.05))
    else:
        time.sleep(draw.uniform(0, 2))


def _cause(fault, driver, store, draw, orphans, frozen):
    """False if the study ended first."""
    action, victim = fault.split()
    while True:
        _await_moment(victim, driver, store, draw)
        workers, children = _family(driver)
        if driver.poll() is not None:
            return False
        orphans += workers + children
        if victim == "driver":
            driver.kill()
            return driver.wait() != 0
        with contextlib.suppress(psutil.NoSuchProcess, IndexError, OSError):
            awake = [p for p in (workers if victim == "worker" else children) if p not in frozen]
            process = draw.choice(awake)
            if action == "kill":
                process.kill()
            elif action == "freeze":
                process.suspend()
                frozen.append(process)
            else:
                _pause(process)
            return True


def _pause(worker):
    """Through the scheduler of the driver that this soak started."""
    command = worker.cmdline()
    address = next(part for part in command if part.startswith("tls://127.0.0.1:"))
    key = Path(command[command.index("--tls-key") + 1])
    with Client(
        address, security=read_security(key, key, key), timeout=10, set_as_default=False
    ) as client:
        known = client.scheduler_info(n_workers=-1)["workers"]
        name = command[command.index("--name") + 1]
        chosen = [place for place, one in known.items() if one["name"] == name][0]  # noqa: RUF015
        client.run(pause, True, workers=[chosen])


if __name__ == "__main__":
    count, seed = map(int, [*sys.argv[1:], *["300", "0"][len(sys.argv) - 1 :]])
    chosen = random.Random(seed).choices(FAULTS, [4, 2, 2, 1, 1, 1], k=count)
    with tempfile.TemporaryDirectory() as scratch:
        hits = soak(Path(scratch), chosen, seed, size=150)
    print(f"{hits.total()} faults: {dict(hits)}")
