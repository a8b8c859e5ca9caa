"""Workers of many slots: how their work is dealt and handed back, and what they are sent."""

import os
import re
import time
import urllib.request
from dataclasses import replace
from itertools import islice

import numpy as np
import psutil
import pytest
from distributed import Scheduler
from study_helpers import cli, small_model, write_spec

import lyapdist as ld
from lyapdist.methods import get_stabilizer, stabilizer_names
from lyapdist.store.rows import from_records
from lyapdist.store.schema import Case
from lyapdist.study import plan
from lyapdist.study.case import CaseSetup, run_task
from lyapdist.study.dispatch.batches import Batcher
from lyapdist.study.progress import Reporter
from lyapdist.study.task import Task
from lyapdist.study.worker.packing import ModelFile, map_model, pack_model

SEEDS = 'n_modes = 2\nn_basis = 4\nperturbation = 1\nseed = {from=1, to=%d}\nstabilizer = "own"'


class Seeds:
    """A queue of tasks that differ in their seed."""

    def __init__(self, count):
        self.ready = count
        self._seeds = iter(range(count))

    def is_awaited(self, _tasks):
        return False

    def take(self, size):
        seeds = list(islice(self._seeds, size))
        self.ready -= len(seeds)
        return [Task(Case("flow", "own", 2, 4, 1.0, seed), True) for seed in seeds]


def seeds_of(tasks):
    return [task.case.seed for task in tasks]


def rows_of(seeds):
    """Arrays of three lengths, so that batches differ in their layout."""
    shared = {"status": "baseline", "seconds": 0.01}
    return from_records(
        [
            shared | {"message": str(one), "history": np.full(1 + one % 3, 1.0 * one)}
            for one in seeds
        ]
    )


def test_neighbours_go_to_different_batches():
    batcher = Batcher(Seeds(5000))
    batcher.slots, sizes = 8, []
    while batch := batcher.next():
        seeds = seeds_of(batch.tasks)
        if 1000 < seeds[0] < 4000:
            assert np.diff(seeds).min() == 8
        sizes.append(len(seeds))
        batcher.finish(batch, rows_of(seeds))
    assert (sizes[0], max(sizes)) == (1, pytest.approx(100, abs=1))
    assert sizes[-1] <= 10


@pytest.mark.parametrize("seed", range(3))
def test_rows_come_back_once_and_in_order_whatever_happens_to_their_batches(seed):
    batcher, draw = Batcher(Seeds(3000)), np.random.default_rng(seed)
    batcher.slots, sent, recorded = 5, [], []
    while sent := sent + list(islice(iter(batcher.next, None), 10 - len(sent))):
        batch = sent.pop(draw.integers(len(sent)))
        seeds, fate = seeds_of(batch.tasks), draw.random()
        kept, done = draw.integers(1, len(seeds) + 1, 2)
        if fate < 0.1:
            batcher.give_back(batch, 8)
            continue
        if fate < 0.3:
            batcher.shorten(batch, kept)
        batcher.finish(batch, rows_of(seeds[:done] if fate < 0.4 else seeds))
        for tasks, rows in batcher.in_order(patience=1e9):
            assert seeds_of(tasks) == list(map(int, rows["message"])) == list(rows["history"][:, 0])
            recorded += seeds_of(tasks)
    assert recorded == list(range(3000))


def test_a_packed_model_is_shared_without_its_fields_and_gives_the_same_bits():
    model = replace(small_model(12), spatial_modes=np.ones((12, 2, 5)))
    stabilizers = {name: get_stabilizer(name) for name in stabilizer_names()}
    settings = ld.SimulationSettings(duration=10, members=2, held_out=True)
    setup = CaseSetup(stabilizers, settings, ())
    file = ModelFile("small", pack_model(model, setup))
    mapped = map_model(file.descriptor)
    assert not mapped.coefficients.flags.writeable and not mapped.system.quadratic.flags.owndata
    assert mapped.spatial_modes is None and mapped.fingerprint == model.fingerprint
    for name, one in stabilizers.items():
        for n_modes, n_basis in [(2, 10)] if one.tuned else [(2, 10), (4, 4)]:  # the last fails
            task = Task(Case("small", name, n_modes, n_basis, 0.0, 0), one.conservative)
            expected, found = (run_task(task, each, setup) for each in (model, mapped))
            for key in expected.keys() - {"seconds", "solve_seconds"}:
                np.testing.assert_array_equal(found[key], expected[key], f"{key} of {name}")


@pytest.mark.slow
def test_slots_share_one_worker_and_one_whole_model_and_take_over_unstarted_cases(tmp_path):
    def solve(problem):
        assert problem.model.system.quadratic.shape == (16, 16, 16)
        maps = psutil.Process().memory_maps()
        (file,) = [one.path for one in maps if "dask-scratch-space" in one.path]
        with log.open("a") as stream:
            stream.write(f"{os.getppid()} {file}\n")
        time.sleep(0.01)
        if np.array_equal(problem.start, blocking_start):  # until every other case has begun
            while len(log.read_text().splitlines()) < 200:
                time.sleep(0.05)
        return ld.Solution(problem.start, status="baseline")

    log = tmp_path / "log"
    plain = ld.Stabilizer("own", lambda problem: ld.Solution(problem.start, status="baseline"))
    blocking_start = ld.stabilize(small_model(), 2, 4, plain, 1.0, 100).transform
    ld.register_stabilizer(replace(plain, solve=solve))
    rest = "[simulation]\nduration = 0\n[limits]\ncase_seconds = 60"
    results = ld.run_study(write_spec(tmp_path, SEEDS % 200, rest), workers=2)
    assert (results.status == "baseline").sum() == 200
    lines = log.read_text().splitlines()
    assert (len(lines), len(set(lines))) == (200, 1)


@pytest.mark.slow
def test_the_dashboard_is_on_loopback_and_names_the_tasks(tmp_path, monkeypatch):
    def advance(_, cases, *__):
        if cases:
            link = re.search(r"http://127\.0\.0\.1:\d+", alerts[0])[0]
            listening = [
                one for one in psutil.Process().net_connections() if one.status == "LISTEN"
            ]
            assert {one.laddr.ip for one in listening} == {"127.0.0.1"}
            pages.append(opener.open(f"{link}/status").read().decode())
            names.update(*(one.task_prefixes for one in Scheduler._instances))

    pytest.importorskip("bokeh")
    alerts, pages, names = [], [], set()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    monkeypatch.setattr(Reporter, "alert", lambda _, text: alerts.append(text))
    monkeypatch.setattr(Reporter, "advance", advance)
    spec = write_spec(tmp_path, "n_modes = 2\nn_basis = 8")
    ld.run_study(spec, workers=1, dashboard=True, progress=False)
    assert "bokeh" in pages[0].lower() and "cases small" in names


def test_a_plan_says_how_many_slots_the_work_and_the_driver_can_keep_busy(tmp_path, monkeypatch):
    monkeypatch.setattr(
        plan, "_sample", lambda *_: {"newton": [{"seconds": 0.05, "status": "converged"}]}
    )
    monkeypatch.setattr(plan, "_bytes", lambda *_: 1)
    few = write_spec(tmp_path, "n_modes = 2\nn_basis = [4, 6, 8]")
    assert "keep about 3 slots busy" in cli("plan", few).output
    grid = "n_modes = 2\nn_basis = 8\nperturbation = 0.1\nseed = { from = 1, to = 1000 }"
    assert ld.plan_study(write_spec(tmp_path, grid)).busy_slots == pytest.approx(100, abs=1)
