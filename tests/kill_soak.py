"""Kill a study's driver and workers at seeded random moments, then compare the stores.

python tests/kill_soak.py [KILLS] [SEED]
"""

import contextlib
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
import xarray as xr
from study_helpers import (
    assert_same_cases,
    cli,
    committed,
    plugin_environment,
    start,
    wait_until,
    write_spec,
)

GRID = """n_modes = [2, 4]
n_basis = [8, 16]
perturbation = [0.0, 0.3]
seed = {{ from = 1, to = {seeds} }}
stabilizer = ["newton", "slow"]"""


def soak(folder, victims, seed, seeds=120):
    """Kill each of `victims` ("driver", "worker" or "child") in turn, and count the kills."""
    draw, environment = random.Random(seed), plugin_environment(folder)
    spec, log = write_spec(folder, GRID.format(seeds=seeds)), folder / "log"

    def run(store):
        return start("run", spec, "--out", store, "--workers", 2, log=log, env=environment)

    def finish(driver):
        assert driver.wait(300) == 0, log.read_text()

    def check(store):
        assert cli("status", store, "--verify").exit_code == 0
        assert_same_cases(xr.open_zarr(store), xr.open_zarr(folder / "calm.zarr"))

    finish(run(folder / "calm.zarr"))
    stores, kills, orphans = [folder / "0.zarr"], Counter(), []
    driver, torn = run(stores[-1]), 0
    try:
        for victim in victims:
            while not _kill(victim, driver, stores[-1], draw, orphans):
                finish(driver)  # the study ended first, so begin another
                stores.append(folder / f"{len(stores)}.zarr")
                driver = run(stores[-1])
            kills[victim] += 1
            if victim == "driver":
                torn += any(stores[-1].rglob("*.partial"))
                if committed(stores[-1]):
                    seen = xr.open_zarr(stores[-1])
                    assert (seen.status != "").all() and seen.transform[:, 0, 0].notnull().all()
                driver = run(stores[-1])
        finish(driver)
    finally:
        driver.kill()
    for store in stores:
        check(store)
    wait_until(lambda: not any(map(_is_alive, orphans)))
    print(f"{torn} kills left half-written files. All {len(stores)} stores equal the calm one.")
    return kills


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
    moment = draw.choices(["start-up", "work", "commit"], [1, 2, 2])[0]
    if victim != "driver" or moment != "start-up":
        wait_until(lambda: driver.poll() is not None or _family(driver)[1])
    if victim == "driver" and moment == "commit":
        while driver.poll() is None and not any(store.glob("*/*.partial")):
            time.sleep(0.001)
        time.sleep(draw.uniform(0, 0.05))
    else:
        time.sleep(draw.uniform(0, 2 if moment == "start-up" else 4))


def _kill(victim, driver, store, draw, orphans):
    """False if the study ended first."""
    _await_moment(victim, driver, store, draw)
    workers, children = _family(driver)
    if driver.poll() is not None:
        return False
    if victim == "driver":
        orphans += workers + children
        driver.kill()
        return driver.wait() != 0
    with contextlib.suppress(psutil.NoSuchProcess, IndexError):
        draw.choice(workers if victim == "worker" else children).kill()
        orphans += children
        return True
    return _kill(victim, driver, store, draw, orphans)


if __name__ == "__main__":
    count, seed = map(int, [*sys.argv[1:], *["100", "0"][len(sys.argv) - 1 :]])
    victims = random.Random(seed).choices(["driver", "worker", "child"], [2, 1, 1], k=count)
    with tempfile.TemporaryDirectory() as scratch:
        hits = soak(Path(scratch), victims, seed, seeds=300)
    print(f"{hits.total()} kills: {dict(hits)}")
