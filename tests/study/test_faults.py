"""Cases that fail, chunks that rot and disks that fill."""

import random
import resource
import shutil
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from stalls import Killed, killed_after
from study_helpers import assert_same_cases, cli, start, write_spec
from study_plugins import WORKER_KILLER, counting, faulty

import lyapdist as ld


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Failed cases")
def test_faults_are_results_and_can_be_retried(tmp_path, two_workers, client):
    (switch := tmp_path / "switch").touch()
    ld.register_stabilizer(faulty(switch))
    grid = 'n_modes = 2\nn_basis = { from = 4, to = 10 }\nstabilizer = "faulty"'
    spec = write_spec(tmp_path, grid, "[simulation]\nduration = 0\n[limits]\ncase_seconds = 2")
    results = ld.run_study(spec, client=two_workers).sortby("n_basis")
    expected = ["baseline", "error", "crashed", "timeout", "crashed", "baseline", "baseline"]
    assert results.status.values.tolist() == expected
    words = ["ZeroDivisionError: made to fail", "signal 11", "after 2 s", "exit code 3"]
    assert all(w in m for w, m in zip(words, results.message.values[1:5], strict=True))
    assert results.transform[1:5].isnull().all()
    assert "Failed cases: 4 (4 of faulty)" in cli("status", tmp_path / "study.zarr").output

    switch.unlink()
    assert ld.run_study(spec, client=client).sortby("n_basis").status.values.tolist() == expected
    retried = ld.run_study(spec, client=client, retry_failed=True).sortby("n_basis")
    np.testing.assert_array_equal(retried.case, results.case)
    np.testing.assert_array_equal(retried.seconds[[0, 5, 6]], results.seconds[[0, 5, 6]])
    assert_same_cases(retried, ld.run_study(spec, tmp_path / "clean.zarr", client))


FIRST_CASE = """
import sys
import lyapdist as ld
from lyapdist.study.worker import child

plugin = ld.Stabilizer("own", lambda problem: ld.Solution(problem.start, status=ld.Status.BASELINE))
setup = child.CaseSetup({"own": plugin}, child.SimulationSettings(duration=0), ())
model = ld.load_model("bundled:cavity_re30000")
child._warm_up(setup)
loaded = set(sys.modules)
child.run_task(child.Task(child.Case("cavity", "own", 2, 4, 0.0, 0), False), model, setup)
print(sorted(set(sys.modules) - loaded))
"""


def test_imports_do_not_count_against_the_time_limit_of_a_plugin():
    assert subprocess.check_output([sys.executable, "-c", FIRST_CASE], text=True) == "[]\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Failed cases")
def test_a_case_that_takes_down_a_worker_of_many_slots_fails_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("lyapdist.study.dispatch.retries.MAX_DEATHS", 2)
    ld.register_stabilizer(WORKER_KILLER)
    spec = write_spec(tmp_path, 'n_modes = 2\nn_basis = [4, 5, 6]\nstabilizer = "worker_killer"')
    results = ld.run_study(spec, workers=3).sortby("n_basis")
    assert results.status.values.tolist() == ["baseline", "crashed", "baseline"]


GRID = (
    'n_modes = 2\nn_basis = 4\nperturbation = 1\nseed = {from=1, to=4400}\nstabilizer = "counting"'
)


@pytest.fixture(scope="module")
def sound(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("sound")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lyapdist.methods.stabilization.STABILIZERS.registered", {})
        ld.register_stabilizer(counting(folder / "log"))
        ld.run_study(write_spec(folder, GRID), client=client)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("harmed", "recomputed"),
    [
        (["transform/3.0.0"], 256),
        (["seed/1", "status/1", "history/17.0"], 304),
        (["models/*/Q/0.0.0", ".zmetadata", ".zgroup"], 0),
    ],
)
def test_repair_recomputes_just_the_damaged_cases(sound, tmp_path, client, harmed, recomputed):
    folder = shutil.copytree(sound, tmp_path / "copy")
    store = folder / "study.zarr"
    for pattern in harmed:
        (path,) = store.glob(pattern)
        path.write_bytes(path.read_bytes()[:-3])
    verified = cli("status", store, "--verify")
    assert (verified.exit_code, f"chunks: {len(harmed)}" in verified.output) == (1, True)
    (log := tmp_path / "log").touch()
    ld.register_stabilizer(counting(log))
    repaired = ld.run_study(folder / "study.toml", client=client, repair=True)
    assert len(log.read_text().splitlines()) == recomputed
    assert cli("status", store, "--verify").exit_code == 0
    assert_same_cases(repaired, ld.open_results(sound / "study.zarr"))


@pytest.mark.slow
def test_a_missing_chunk_stops_a_plain_run_and_a_narrow_repair(sound, tmp_path):
    folder = shutil.copytree(sound, tmp_path / "copy")
    (folder / "study.zarr" / "xi" / "1").unlink()
    ld.register_stabilizer(counting(tmp_path / "log"))
    with pytest.raises(ld.LyapdistError, match="--repair"):
        ld.run_study(folder / "study.toml")
    with pytest.raises(ld.LyapdistError, match="not in this spec"):
        ld.run_study(write_spec(folder, GRID.replace("4400", "10")), repair=True)


@pytest.mark.slow
def test_a_run_that_cannot_write_keeps_its_commit_and_resumes(tmp_path, two_workers):
    grid = (
        'n_modes = 4\nn_basis = 16\nperturbation = 1\nstabilizer = "newton"\nseed = {from=0, to=%d}'
    )
    before = ld.run_study(write_spec(tmp_path, grid % 3), client=two_workers).compute()
    spec, log = write_spec(tmp_path, grid % 400), tmp_path / "log"

    def fill_disk():  # writes past this size fail, as they do on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    address = two_workers.scheduler.address
    assert start("run", spec, "--scheduler", address, log=log, preexec_fn=fill_disk).wait(120) == 2
    assert "What was committed is safe" in log.read_text()
    assert "Traceback" not in log.read_text()
    kept = xr.open_zarr(tmp_path / "study.zarr").isel(case=slice(4))
    np.testing.assert_array_equal(kept.transform, before.transform)
    resumed = ld.run_study(spec, client=two_workers)
    assert_same_cases(resumed, ld.run_study(spec, tmp_path / "clean.zarr", two_workers))


def test_rows_that_lost_a_coordinate_keep_their_numbers(tmp_path, client):
    ld.run_study(write_spec(tmp_path, "n_modes = 4\nn_basis = [12, 16]"), client=client)
    wide = "n_modes = [2, 4]\nn_basis = [8, 12, 16]"
    before = ld.run_study(write_spec(tmp_path, wide), client=client).compute()
    (tmp_path / "study.zarr" / "seed" / "0").unlink()
    with pytest.raises(ld.LyapdistError, match="not in this spec"):
        ld.run_study(write_spec(tmp_path, "n_modes = [3, 5]\nn_basis = [9, 10, 11]"), repair=True)
    after = ld.run_study(write_spec(tmp_path, wide), client=client, repair=True)
    xr.testing.assert_equal(after.drop_vars("seconds"), before.drop_vars("seconds"))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
)
def test_any_sequence_of_growth_kills_damage_and_repairs_ends_in_the_clean_store(
    tmp_path, client, seed
):
    draw, store, seeds = random.Random(seed), tmp_path / "study.zarr", 2
    grid = "n_modes = 2\nn_basis = 8\nperturbation = 1\nseed = { from = 1, to = %d }"
    ld.run_study(write_spec(tmp_path, grid % seeds), client=client)
    for _ in range(4):
        if is_damaged := draw.random() < 0.5:
            draw.choice(sorted(store.glob("*/0")) + sorted(store.glob("*/0.*0"))).write_text("?")
        seeds += draw.randrange(3)
        spec = write_spec(tmp_path, grid % seeds)
        before = None if is_damaged else ld.open_results(store).compute()
        with killed_after(draw.randrange(300)), suppress(Killed):
            ld.run_study(spec, client=client, repair=True)
        if before is not None:
            kept = xr.open_zarr(store).isel(case=slice(before.sizes["case"]))
            np.testing.assert_array_equal(kept.seconds, before.seconds)
        results = ld.run_study(spec, client=client, repair=True)
    assert_same_cases(results, ld.run_study(spec, tmp_path / "clean.zarr", client))
