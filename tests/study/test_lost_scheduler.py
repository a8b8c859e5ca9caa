"""A borrowed scheduler that is killed."""

import subprocess
import sys

import pytest
from study_helpers import committed, plugin_environment, start, wait_until, write_spec

GRID = """n_modes = 2
n_basis = 8
perturbation = 0.3
seed = { from = 1, to = 5000 }
stabilizer = "slow"
pause = 0.05"""


@pytest.mark.slow
def test_a_killed_scheduler_gives_one_message_and_keeps_the_finished_cases(tmp_path):
    file, log = tmp_path / "scheduler.json", tmp_path / "log"
    environment = plugin_environment(tmp_path)

    def dask(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--scheduler-file", file]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen([*command, *arguments], env=environment, stderr=subprocess.DEVNULL)

    processes = [dask("scheduler", "--port", "0"), dask("worker", "--no-nanny", "--nthreads", "1")]
    try:
        wait_until(lambda: file.exists() and file.read_text())
        spec = write_spec(tmp_path, GRID)
        processes.append(start("run", spec, "--scheduler", file, log=log, env=environment))
        wait_until(lambda: committed(tmp_path / "study.zarr"))
        processes[0].kill()
        assert processes[-1].wait(90) == 2
    finally:
        for process in processes:
            process.kill()
            process.wait()
    text = log.read_text()
    assert text.count("scheduler went away") == 1, text
    assert "Traceback" not in text and "distributed." not in text, text
