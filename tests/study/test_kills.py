import shutil
import signal
import subprocess
import sys

import psutil
import pytest
import xarray as xr
from kill_soak import FAULTS, prepare, soak
from study_helpers import (
    assert_same_cases,
    cli,
    committed,
    plugin_environment,
    start,
    wait_until,
    write_spec,
)
from study_plugins import SLOW, slow_peak

import lyapdist as ld
from lyapdist.study.recording import recorder

LONG = 'n_modes = 2\nn_basis = 4\nperturbation = 1\nseed = {from=1, to=9999}\nstabilizer = "slow"'


@pytest.mark.slow
def test_random_faults_lose_and_double_nothing(tmp_path):
    faults = [*FAULTS, "kill driver"]
    assert soak(tmp_path, faults, seed=1, size=40).total() == len(faults)


@pytest.mark.slow
def test_a_kill_while_filling_in_reusing_or_searching_loses_and_doubles_nothing(
    tmp_path, two_workers
):
    ld.register_stabilizer(SLOW)
    ld.register_score("slow_peak", slow_peak)
    spec, store = prepare(tmp_path, 60, client=two_workers), tmp_path / "start.zarr"
    calm = ld.run_study(spec, shutil.copytree(store, tmp_path / "calm.zarr"), two_workers)
    environment, address = plugin_environment(tmp_path), two_workers.scheduler.address

    def kill_once(has_happened):
        options = {"log": tmp_path / "log", "env": environment}
        driver = start("run", spec, "--out", store, "--scheduler", address, **options)
        try:
            wait_until(lambda: has_happened(xr.open_zarr(store, chunks=None)))
        finally:
            driver.kill()
        assert driver.wait() == -signal.SIGKILL

    kill_once(lambda seen: "slow_peak" in seen and seen.slow_peak[:60].notnull().any())
    kill_once(lambda seen: (seen.seconds[seen.n_modes == 3] > 0).any())
    assert "stopped" in cli("status", store, "--verify").output
    assert_same_cases(ld.run_study(spec, store, two_workers), calm)


def test_a_stop_does_not_wait_for_the_rows_that_share_a_solve(tmp_path, client, monkeypatch):
    def commit_and_stop(recorder):
        commit(recorder)
        if recorder.writer.commit.n_cases:
            signal.raise_signal(signal.SIGTERM)

    grid = 'n_modes = 2\nn_basis = 4\nseed = {from=1, to=5000}\nstabilizer = ["pod", "skew"]'
    spec = write_spec(tmp_path, grid, "[simulation]\nduration = 0\n[output]\narrays = false")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        commit = recorder.Recorder.commit
        patch.setattr(recorder, "_MAX_PENDING_BYTES", 0)
        patch.setattr(recorder.Recorder, "commit", commit_and_stop)
        ld.run_study(spec, client=client)
    assert 0 < committed(tmp_path / "study.zarr") < 5000
    seeds = ld.run_study(spec, client=client).seed.values
    assert sorted(seeds) == sorted(2 * list(range(1, 5001)))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_commits_ends_the_workers_and_says_how_to_resume(tmp_path, number):
    spec, store, log = write_spec(tmp_path, LONG), tmp_path / "study.zarr", tmp_path / "log"
    environment = plugin_environment(tmp_path)

    def hear_ctrl_c():  # a shell starts background jobs deaf to it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    driver = start("run", spec, "--workers", 1, log=log, env=environment, preexec_fn=hear_ctrl_c)
    try:
        wait_until(lambda: committed(store))
        family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
        sockets = [one for process in family for one in process.net_connections()]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
        assert f"being written by process {driver.pid}" in cli("status", store).output
        driver.send_signal(number)
        assert driver.wait(60) == 128 + number
    finally:
        driver.kill()
    assert "the same command resumes" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert (
        f"{committed(store):,} of 9,999 cases, stopped" in cli("status", store, "--verify").output
    )
    assert not [one for one in psutil.wait_procs(family, 10)[1] if one.status() != "zombie"]


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_may_define_its_stabilizer(tmp_path):
    write_spec(tmp_path, 'n_modes = 2\nn_basis = 4\nstabilizer = "mine"')
    (tmp_path / "script.py").write_text(
        "import lyapdist as ld\n"
        "ld.register_stabilizer('mine', lambda p: ld.Solution(-p.start, status='baseline'))\n"
        "results = ld.run_study(ld.load_study('study.toml'), workers=1)\n"
        "print(results.lyapdist.grid().transform.min().values)\n"
    )
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, timeout=120)
    assert printed == b"-1.0\n"
