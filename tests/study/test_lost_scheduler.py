"""A borrowed scheduler that is killed, and our own workers when they are replaced."""

import os
import signal
import subprocess
import sys

import pytest
from study_helpers import committed, plugin_environment, start, wait_until, write_spec

from lyapdist.clusters.local import LocalWorker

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


def test_a_frozen_local_worker_is_replaced():
    cluster = LocalWorker(1)
    try:
        (first,) = wait_until(cluster.census)
        os.kill(cluster.client.run(os.getpid)[first], signal.SIGSTOP)
        assert cluster.replace(first)
        wait_until(lambda: cluster.census().keys() - {first})
        assert first not in cluster.census()
    finally:
        cluster.close()
