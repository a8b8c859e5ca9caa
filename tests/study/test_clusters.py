"""Profiles, job scripts, and clusters that are already up."""

import asyncio
import os
import subprocess
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Security
from study_helpers import cli, wait_until, write_spec

import lyapdist as ld
from lyapdist.clusters.batch import job_script, load_profile
from lyapdist.study import progress

PROFILES = Path(__file__).parents[2] / "cluster"
BASE = 'scheduler = "slurm"\ncores = 2\nmemory = "4GB"\nwalltime = "1h"\n'
TINY = "n_modes = 2\nn_basis = [8, 16]"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def profile(folder, text):
    (folder / "cluster.toml").write_text(text)
    return folder / "cluster.toml"


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("slurm", ["#SBATCH -t 02:00:00", "#SBATCH --cpus-per-task=16", "#SBATCH --mem=30G"]),
        ("pbs", ["#PBS -l walltime=02:00:00", "#PBS -l select=1:ncpus=16:mem=30GB"]),
        ("sge", ["#$ -l h_rt=02:00:00", "#$ -pe smp 16", "#$ -S /bin/bash"]),
        ("lsf", ["#BSUB -W 02:00", "#BSUB -M 30GB", '#BSUB -R "rusage[mem=30GB]"']),
    ],
)
def test_each_shipped_profile_gives_a_valid_script(tmp_path, name, lines):
    script = job_script(load_profile(PROFILES / f"{name}.toml"), tmp_path / "s.zarr")
    assert set(lines) <= set(script.splitlines())
    assert "--nthreads 16 --nworkers 1 " in script
    assert "--lifetime 6600s --lifetime-stagger 150s" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize(
    ("scheduler", "line", "gone"),
    [
        ("slurm", 'directives = ["--mem-per-cpu=2G"]', "--mem="),
        ("slurm", 'resources = ["--exclusive"]', "--cpus-per-task"),
        ("pbs", 'resources = ["-l nodes=1:ppn=2"]', "select="),
        ("pbs", 'directives = ["-l nodes=1:ppn=2"]', "select="),
        ("lsf", """directives = ['-R "rusage[mem=2GB]"']""", "rusage[mem=3815MB"),
    ],
)
def test_a_profile_replaces_the_resource_request(tmp_path, scheduler, line, gone):
    text = BASE.replace("slurm", scheduler)
    usual, own = (
        job_script(load_profile(profile(tmp_path, one)), tmp_path / "s.zarr")
        for one in (text, text + line)
    )
    assert gone in usual and gone not in own and line.partition("[")[2][1:-2] in own


def test_a_jobqueue_configuration_does_not_reach_the_script(tmp_path):
    loaded = load_profile(profile(tmp_path, BASE))
    plain = job_script(loaded, tmp_path / "s.zarr")
    with dask.config.set({"jobqueue.slurm": {"job-mem": "1G", "job-cpu": 1, "queue": "debug"}}):
        assert job_script(loaded, tmp_path / "s.zarr") == plain


def test_paths_stay_text_when_the_script_runs(tmp_path):
    folder = tmp_path / "a b; touch hacked $(touch hacked) `touch hacked`"
    (folder / "s.logs").mkdir(parents=True)
    (folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (folder / "python").chmod(0o755)
    text = f"{BASE}python = '{folder}/python'\nlocal_directory = '$SCRATCH/{folder.name}'"
    script = job_script(load_profile(profile(tmp_path, text)), folder / "s.logs")
    environment = {**os.environ, "SCRATCH": "/my scratch"}
    subprocess.run(["bash"], input=script, text=True, check=True, cwd=tmp_path, env=environment)
    assert f"/my scratch/{folder.name}" in (folder / "s.logs" / "JOB.log").read_text().splitlines()
    assert not (tmp_path / "hacked").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('walltime = "1h"', "", "walltime: is missing"),
        ('"1h"', '"2:00"', "HH:MM:SS"),
        ('"1h"', "120", "HH:MM:SS"),
        ('"4GB"', "4", "16GB"),
        ('"slurm"', '"slrum"', "Did you mean 'slurm'"),
        ("cores = 2", 'cores = 2\nqueue = "a; rm b"', "plain name"),
        ("cores = 2", 'cores = 2\ndirectives = ["-x\\nrm b"]', "one line"),
        ("cores = 2", "cores = 2\njob = 2", "Did you mean 'jobs'"),
    ],
)
def test_a_bad_profile_is_refused_before_any_work(tmp_path, old, new, words):
    spec = write_spec(tmp_path, TINY)
    refused = cli("run", spec, "--cluster", profile(tmp_path, BASE.replace(old, new)))
    assert (refused.exit_code, words in refused.output) == (2, True)
    assert not (tmp_path / "study.zarr").exists()


@pytest.mark.usefixtures("inline_plan")
def test_plan_prints_the_job_script(tmp_path):
    planned = cli("plan", write_spec(tmp_path, TINY), "--cluster", PROFILES / "slurm.toml")
    assert "on 64 workers" in planned.output and "#SBATCH -t 02:00:00" in planned.output


def test_a_worker_of_another_version_is_refused(tmp_path, client, monkeypatch):
    monkeypatch.setattr(ld, "__version__", "0.0.1")  # where the worker reads its own
    with pytest.raises(ld.LyapdistError, match=r"has lyapdist 0\.0\.1"):
        ld.run_study(write_spec(tmp_path, TINY), client=client)
    assert ld.open_results(tmp_path / "study.zarr").sizes["case"] == 0


@pytest.mark.slow
def test_a_callers_cluster_is_left_clean_also_from_inside_an_event_loop(tmp_path, two_workers):
    async def notebook_cell():
        return ld.run_study(write_spec(tmp_path, TINY), client=two_workers)

    assert asyncio.run(notebook_cell()).sizes["case"] == 2
    assert not any(two_workers.run(lambda: len(psutil.Process().children())).values())
    assert not [name for name in two_workers.get_metadata([]) if name.startswith("lyapdist")]
    wait_until(
        lambda: not two_workers.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )


def test_a_run_without_workers_says_why_and_goes_on_when_they_come(tmp_path, client, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.6)
    alerts = []
    options = {
        "processes": False,
        "protocol": "tcp",
        "worker_dashboard_address": "127.0.0.1:0",
        **LOOPBACK,
    }
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as own:

        def alert(_, text):
            alerts.append(text)
            cluster.scale(1)

        monkeypatch.setattr(progress.Reporter, "alert", alert)
        results = ld.run_study(write_spec(tmp_path, TINY), client=own, progress=False)
    assert "dask worker" in alerts[0]
    assert results.sizes["case"] == 2


def test_a_tls_scheduler_takes_the_tls_options(tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    files = ["--tls-ca-file", "cert.pem", "--tls-cert", "cert.pem", "--tls-key", "key.pem"]
    options = {"processes": False, "protocol": "tls", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, security=security, **options, **LOOPBACK) as cluster:
        command = ["run", write_spec(tmp_path, TINY), "--scheduler", cluster.scheduler_address]
        refused = cli(*command)
        assert cli(*command, *files).exit_code == 0
    assert (refused.exit_code, "--tls-ca-file" in refused.output) == (2, True)
    assert "Traceback" not in refused.output
    assert ld.open_results(tmp_path / "study.zarr").sizes["case"] == 2


def test_a_broken_scheduler_file_gets_one_message(tmp_path):
    (tmp_path / "scheduler.json").write_text("{")
    refused = cli("run", write_spec(tmp_path, TINY), "--scheduler", tmp_path / "scheduler.json")
    assert (refused.exit_code, "not a scheduler file" in refused.output) == (2, True)
