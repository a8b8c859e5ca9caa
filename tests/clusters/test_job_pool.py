"""Batch jobs on schedulers that print banners, answer slowly and fail."""

import json
import os
import time
from dataclasses import replace

import mock_scheduler as mock
import pytest
from study_helpers import cli, wait_until, write_spec

import lyapdist as ld
from lyapdist.clusters import queues
from lyapdist.clusters.batch import job_script, load_profile
from lyapdist.clusters.job_pool import JobPool, Pace
from lyapdist.clusters.queues import QUEUE_SYSTEMS

QUICK = Pace(0.005, 0.02, 0.05, 0.1, absence=0.3, late_arrival=0.05, after_failed_start=0.05)
PROFILE = 'host = "127.0.0.1"\ncores = 1\nmemory = "1GB"\nwalltime = "10min"\n'
each_scheduler = pytest.mark.parametrize("scheduler", QUEUE_SYSTEMS)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """The mock's folder. At the end only the user's other job may be queued, untouched."""
    folder = tmp_path / "site"
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    yield folder
    assert mock.queued(folder) == {"3"}
    assert not any("3" in ids for ids in mock.calls(folder, "cancel"))


def write_profile(site, scheduler="slurm", line=""):
    (site / "cluster.toml").write_text(f'scheduler = "{scheduler}"\n{PROFILE}{line}')
    return site / "cluster.toml"


def start_pool(site, scheduler="slurm", size=4, connected=set, line="", pace=QUICK, **faults):
    mock.install(site, scheduler, **faults)
    profile = load_profile(write_profile(site, scheduler, line))

    def script(name):
        return job_script(profile, site / "s.zarr", name)

    pool = JobPool(QUEUE_SYSTEMS[scheduler], size, script, connected, site, pace)
    pool.start()
    return pool


def names(site):
    return {(site / "queue" / id).read_text().partition(" ")[0] for id in mock.queued(site) - {"3"}}


def wait_for_listings(site, count):
    target = len(mock.calls(site, "list")) + count
    wait_until(lambda: len(mock.calls(site, "list")) >= target)


@each_scheduler
@pytest.mark.parametrize("unclear", [False, True], ids=["banner", "no id"])
def test_each_job_is_submitted_once_and_cancelled(site, scheduler, unclear):
    pool = start_pool(site, scheduler, unclear=unclear)
    wait_until(lambda: len(mock.queued(site)) == 5)
    wait_for_listings(site, 2)
    assert pool.describe().startswith(("4 × PEND", "4 × Q", "4 × qw"))
    pool.close()
    assert len(mock.calls(site, "submit")) == 4


@each_scheduler
def test_random_failures_neither_double_jobs_nor_leave_any(site, scheduler):
    pool = start_pool(site, scheduler, size=6, failures=0.4)
    wait_until(lambda: len(mock.queued(site)) == 7)
    wait_for_listings(site, 3)
    assert (len(mock.queued(site)), pool.failure) == (7, None)
    assert not mock.calls(site, "cancel")
    pool.close()


def test_a_submission_that_never_returns_is_found_in_the_queue(site, monkeypatch):
    monkeypatch.setattr(queues, "TIMEOUT_SECONDS", 1.0)
    pool = start_pool(site, size=1, hangs=1)
    wait_until(lambda: "1 × PENDING" in pool.describe())
    pool.close()
    assert len(mock.calls(site, "submit")) == 1 and "timed out" in pool.alerts[0]


@pytest.mark.parametrize("scheduler", ["slurm", "sge", "lsf"])
def test_jobs_wrongly_believed_to_have_ended_are_cancelled(site, scheduler):
    pool = start_pool(site, scheduler, size=2, blind=True)
    wait_until(lambda: pool.failure)
    pool.close()
    assert "ended without starting a worker" in str(pool.failure)


@each_scheduler
def test_an_id_that_has_gone_to_another_job_is_left_alone(site, scheduler):
    never_listing = replace(QUICK, first_query=600, query_after_change=600)
    pool = start_pool(site, scheduler, size=1, pace=never_listing)
    (first,) = wait_until(lambda: mock.queued(site) - {"3"})
    wait_until(lambda: "submitted" in pool.describe())
    (site / "queue" / first).write_text("later_work 0")
    pool.close()
    (site / "queue" / first).unlink()


@pytest.mark.parametrize(
    ("scheduler", "line", "variable", "faults"),
    [
        ("slurm", 'directives = ["--clusters=other"]', None, {}),
        ("slurm", 'resources = ["-n 1 -Mother"]', None, {"unclear": True}),
        ("slurm", "", "SBATCH_CLUSTERS", {"unclear": True}),
        ("slurm", "", "SLURM_CLUSTERS", {}),
        ("slurm", "", None, {"default_cluster": "other"}),
        ("pbs", 'queue = "workq@other"', None, {}),
    ],
)
def test_a_job_is_followed_to_its_cluster(site, monkeypatch, scheduler, line, variable, faults):
    if variable:
        monkeypatch.setenv(variable, "other")
    pool = start_pool(site, scheduler, size=1, line=line, **faults)
    (job,) = wait_until(lambda: mock.queued(site, "other"))
    (site / "namesake").write_text("thesis 0")
    (site / "namesake").rename(site / "queue" / job)
    wait_until(lambda: pool.describe().startswith(("1 × PEND", "1 × Q")))
    pool.close()
    assert not mock.queued(site, "other")
    assert len(mock.calls(site, "submit")) == 1
    (site / "queue" / job).unlink()


def test_the_environment_does_not_override_what_the_profile_states(site, monkeypatch):
    for name in ("SBATCH_PARTITION", "SBATCH_ACCOUNT", "SBATCH_TIMELIMIT"):
        monkeypatch.setenv(name, "1")
    pool = start_pool(site, size=1, line='queue = "long"')
    wait_until(lambda: "PENDING" in pool.describe())
    pool.close()
    seen = json.loads((site / "environment.json").read_text())
    assert [name for name in seen if name.startswith("SBATCH_")] == ["SBATCH_ACCOUNT"]


def test_a_condemned_job_and_one_that_lost_its_workers_are_replaced(site):
    working = set()
    pool = start_pool(site, size=2, connected=working.copy)
    wait_until(lambda: "2 × PENDING" in pool.describe())
    frozen, lost = first = names(site)
    working |= first
    wait_until(lambda: "2 × running" in pool.describe())
    old = mock.queued(site) - {"3"}
    pool.replace(frozen)
    working.remove(lost)
    # Jobs come and go in any order, so only the last state is certain.
    wait_until(lambda: len(queued := mock.queued(site)) == 3 and not queued & old)
    pool.close()
    assert len(mock.calls(site, "submit")) == 4


def test_closing_does_not_wait_for_a_slow_listing(site):
    pool = start_pool(site, size=1, pace=replace(QUICK, last_listing=0.1), slow_listing=600)
    wait_for_listings(site, 1)
    started = time.monotonic()
    pool.close()
    assert time.monotonic() - started < queues.TIMEOUT_SECONDS / 2


def test_jobs_that_cannot_be_cancelled_are_named(site):
    pool = start_pool(site, size=1)
    wait_until(lambda: "PENDING" in pool.describe())
    (job,) = mock.queued(site) - {"3"}
    mock.configure(site, failures=1e9)
    pool.close()
    assert pool.alerts[-1].endswith(f"scancel those that are left: {min(names(site))}")
    (site / "queue" / job).unlink()


@each_scheduler
def test_a_lasting_refusal_ends_the_run_with_its_reason(site, scheduler):
    pool = start_pool(site, scheduler, refusal="Bad project name. Job not submitted.")
    wait_until(lambda: pool.failure)
    pool.close()
    assert "refused a job: Bad project name. Job not submitted. Fix" in str(pool.failure)


@pytest.mark.slow
def test_a_study_runs_through_a_scheduler_with_a_banner(site, tmp_path):
    mock.install(site, runs=True)
    spec = write_spec(tmp_path, "n_modes = 2\nn_basis = [8, 16]")
    assert cli("run", spec, "--cluster", write_profile(site)).exit_code == 0
    assert ld.open_results(tmp_path / "study.zarr").sizes["case"] == 2
