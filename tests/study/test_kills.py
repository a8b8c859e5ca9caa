import signal
import subprocess
import sys

import psutil
import pytest
from kill_soak import soak
from study_helpers import cli, committed, plugin_environment, start, wait_until, write_spec

LONG = 'n_modes = 2\nn_basis = 4\nperturbation = 1\nseed = {from=1, to=9999}\nstabilizer = "slow"'


def test_random_kills_lose_and_double_nothing(tmp_path):
    victims = ["worker", "driver", "child", "driver", "worker", "driver"]
    assert soak(tmp_path, victims, seed=1, seeds=80).total() == len(victims)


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
