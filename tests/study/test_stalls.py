"""Workers that stall without dying, and drivers that die without a word."""

import os
import signal
import threading
import time
from contextlib import contextmanager

import psutil
import pytest
from study_helpers import committed, plugin_environment, start, wait_until, write_spec
from study_plugins import pause, sleeping

import lyapdist as ld
from lyapdist.store.schema import Case
from lyapdist.study import progress
from lyapdist.study.dispatch import retries
from lyapdist.study.dispatch.batches import Batch
from lyapdist.study.task import Task

GRID = 'n_modes = 2\nn_basis = 4\nperturbation = 1\nseed = {from=1, to=%d}\nstabilizer = "%s"'


@pytest.fixture(autouse=True)
def short_patience(monkeypatch):
    monkeypatch.setattr(retries, "SILENT_SECONDS", 2)
    monkeypatch.setattr(retries, "REPLACE_SECONDS", 3)
    monkeypatch.setattr("lyapdist.study.recording.recorder.COMMIT_SECONDS", 0.2)


@contextmanager
def meanwhile(condition, action):
    thread = threading.Thread(target=lambda: wait_until(condition) and action())
    thread.start()
    yield
    thread.join()


def assert_complete(results, cases):
    assert sorted(results.seed.values) == list(range(1, cases + 1))
    assert (results.status == "baseline").all()


def study(folder, cases, seconds=0.03):
    ld.register_stabilizer(sleeping(folder / "begun", seconds))
    return write_spec(folder, GRID % (cases, "sleeping"))


@pytest.mark.parametrize("trouble", ["paused", pytest.param("frozen", marks=pytest.mark.slow)])
def test_a_stalled_workers_cases_go_to_the_other(tmp_path, two_workers, trouble, capsys):
    address, pid = min(two_workers.run(os.getpid).items())
    if trouble == "paused":
        stall, wake = (lambda on=on: two_workers.run(pause, on, workers=[address]) for on in (1, 0))
    else:
        stall, wake = (lambda n=n: os.kill(pid, n) for n in (signal.SIGSTOP, signal.SIGCONT))
    try:
        with meanwhile((tmp_path / "begun").exists, stall):
            assert_complete(ld.run_study(study(tmp_path, 60), client=two_workers), 60)
    finally:
        wake()
    assert f"The worker {address}" in capsys.readouterr().err


@pytest.mark.slow
def test_a_lone_frozen_worker_of_ours_is_replaced(tmp_path, capsys):
    def freeze():
        child = psutil.Process(int((tmp_path / "begun").read_text().split()[0]))
        worker = child.parent()
        assert worker.ppid() == os.getpid()
        worker.suspend()

    with meanwhile(lambda: committed(tmp_path / "study.zarr"), freeze):
        assert_complete(ld.run_study(study(tmp_path, 60), workers=1), 60)
    assert "Replacing" in capsys.readouterr().err


@pytest.mark.slow
def test_a_case_that_hangs_on_one_worker_is_named_and_done_by_another(
    tmp_path, two_workers, monkeypatch, capsys
):
    monkeypatch.setattr(retries, "OVERDUE_SECONDS", 3)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 1)
    ld.register_stabilizer(sleeping(tmp_path / "begun", 0, first_seconds=500))
    results = ld.run_study(write_spec(tmp_path, GRID % (1, "sleeping")), client=two_workers)
    assert_complete(results, 1)
    assert "which has sleeping on small at n = 2, N = 4" in capsys.readouterr().err


def test_a_batch_is_named_by_its_largest_case():
    tasks = [Task(Case("flow", "newton", n, 2 * n, 0.0, 0), True) for n in (2, 30, 4)]
    assert str(Batch(0, range(3), tasks)).endswith(
        "the largest is newton on flow at n = 30, N = 60"
    )


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.01, 500])
def test_our_processes_leave_a_borrowed_cluster_after_the_driver_is_killed(
    tmp_path, two_workers, seconds
):
    def children():
        return sum(two_workers.run(lambda: len(psutil.Process().children())).values())

    spec = write_spec(tmp_path, f"{GRID % (9999, 'slow')}\npause = {seconds}")
    log, address = tmp_path / "log", two_workers.scheduler.address
    driver = start("run", spec, "--scheduler", address, log=log, env=plugin_environment(tmp_path))
    try:
        wait_until(children)
        time.sleep(5)
        assert children()
    finally:
        driver.kill()
    wait_until(lambda: not children(), 60)
    assert not [name for name in two_workers.get_metadata([]) if name.startswith("lyapdist")]
