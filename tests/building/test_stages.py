"""A build on several workers, through kills, and what it leaves behind."""

import os
import shutil
import signal
import stat
import subprocess
import threading

import numpy as np
import pytest
from building.samples import OPTIONS, waves
from distributed import Client

import lyapdist as ld
from lyapdist.building import builds, cache, cost
from lyapdist.building.recipes import parse_recipe
from lyapdist.clusters import Placement
from lyapdist.projection import stages

pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
TIMES = 0.1 * np.arange(40)


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(stages, "TASK_OPERATIONS", 1)
    monkeypatch.setattr(stages, "MAX_TASKS", 3)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "flow.nc"
    waves(TIMES, (60, 72)).to_netcdf(path)
    return OPTIONS | {"snapshots": path}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **options) as client:
        yield client


def mesh(folder):
    pv = pytest.importorskip("pyvista")
    cells = pv.ImageData(
        dimensions=[25, 25, 1], spacing=[np.pi / 12] * 3
    ).cast_to_unstructured_grid()
    flow = waves(TIMES[:12], (24, 24))
    for row in range(12):
        cells.cell_data["U"] = np.c_[flow.u[row].T.data.ravel(), flow.v[row].T.data.ravel()]
        cells.save(folder / f"flow_{row}.vtu")
    return {"snapshots": folder / "*.vtu", "spacing": 0.1, "viscosity": 1e-3, "insist": True}


@pytest.mark.parametrize("kind", ["grid", "long", "homogeneous", "mesh", "cavity"])
def test_the_bits_do_not_depend_on_the_workers(kind, grid, client, tmp_path):
    recipe = {
        "grid": lambda: grid,
        "long": lambda: grid | {"mode_snapshots": 10},
        "homogeneous": lambda: grid | {"homogeneous": "x"},
        "mesh": lambda: mesh(tmp_path),
        "cavity": lambda: dict(  # noqa: C408
            flow="cavity", reynolds=1000, resolution=20, spin_up=3, n_snapshots=20, modes=6
        ),
    }[kind]()
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    models = [
        ld.build_model(**recipe, **where, cache_dir=tmp_path / str(index))
        for index, where in enumerate([{"workers": 1}, {"workers": 3}, {"client": client}])
    ]
    assert len({model.fingerprint for model in models}) == 1
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(after[worker] > before[worker] for worker in before)


def test_operators_that_cannot_be_sent_run_in_their_process(client):
    flow, lock, threads = waves(TIMES), threading.Lock(), set()

    def slope(values, axis):
        with lock:
            threads.add(threading.current_thread())
        return np.gradient(values.reshape(12, 14), 2 * np.pi / (12, 14)[axis], axis=axis)

    given = {"weights": np.ones(168), "viscosity": 1e-3, "insist": True}
    given["gradient"] = [lambda values: slope(values, 0), lambda values: slope(values, 1)]
    snapshots = np.stack([flow.u, flow.v], axis=1).reshape(40, 2, -1)
    models = [ld.model_from_matrix(snapshots, TIMES, **given, client=one) for one in (None, client)]
    assert models[0].fingerprint == models[1].fingerprint
    assert threads == {threading.current_thread()}


def test_workers_that_lack_the_folder_are_named_before_any_work(
    grid, client, monkeypatch, tmp_path
):
    monkeypatch.setattr(Client, "run", lambda *_, **__: {"tcp://far": False})
    shown = []
    with pytest.raises(ld.LyapdistError, match=r"far does not see .*LYAPDIST_CACHE"):
        ld.build_model(
            **grid, client=client, cache_dir=tmp_path, progress=lambda *a: shown.append(a)
        )
    assert not shown


@pytest.mark.parametrize("stage", ["Forming the modes", "Differentiating", "Projecting"])
def test_an_interrupted_build_goes_on_and_leaves_only_its_model(stage, grid, tmp_path):
    def interrupt(name, done):
        if name == stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ld.build_model(**grid, cache_dir=tmp_path / "a", progress=interrupt)
    shown = []
    model = ld.build_model(**grid, cache_dir=tmp_path / "a", progress=lambda *a: shown.append(a))
    assert "Reading snapshots" not in dict(shown) and "Finding the modes" not in dict(shown)
    assert model.fingerprint == ld.build_model(**grid, cache_dir=tmp_path / "b").fingerprint
    left = {path.parent.name for path in (tmp_path / "a").glob("*/*")}
    assert left == {"models"}


def test_a_refused_second_try_keeps_the_finished_stages(grid, client, tmp_path, monkeypatch):
    def interrupt(name, done):
        if name == "Projecting":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ld.build_model(**grid, cache_dir=tmp_path, progress=interrupt)
    monkeypatch.setattr(Client, "run", lambda *_, **__: {"tcp://far": False})
    with pytest.raises(ld.LyapdistError, match="does not see"):
        ld.build_model(**grid, client=client, cache_dir=tmp_path)
    shown = []
    ld.build_model(**grid, cache_dir=tmp_path, progress=lambda *a: shown.append(a))
    assert set(dict(shown)) <= {"Projecting", "Checking the equations"}


def test_reading_resumes_on_another_number_of_slots(grid, client, tmp_path, monkeypatch):
    def interrupt(name, done):
        if name == "Reading snapshots" and done:
            raise KeyboardInterrupt

    whole = ld.build_model(**grid, cache_dir=tmp_path / "a")
    # Two clusters may split the snapshots into as many tasks, but at other places.
    monkeypatch.setattr("lyapdist.building.working_copy.blocks", lambda *_: split(14))
    with pytest.raises(KeyboardInterrupt):
        ld.build_model(**grid, client=client, cache_dir=tmp_path / "b", progress=interrupt)
    for result in tmp_path.glob("b/work/*/Reading snapshots [23] of 3.result"):
        result.unlink()
    monkeypatch.setattr("lyapdist.building.working_copy.blocks", lambda *_: split(15))
    resumed = ld.build_model(**grid, client=client, cache_dir=tmp_path / "b")
    assert resumed.fingerprint == whole.fingerprint


def split(step):
    return [slice(start, min(start + step, 40)) for start in range(0, 40, step)]


def test_an_abandoned_build_is_removed_after_a_week(grid, tmp_path):
    folders = [tmp_path / "work" / f"{name}.0.stages" for name in ("old", "recent")]
    for folder in folders:
        folder.mkdir(parents=True)
    os.utime(folders[0], (0, 0))
    ld.build_model(**grid, cache_dir=tmp_path)
    assert list((tmp_path / "work").iterdir()) == folders[1:]


def test_the_cache_is_private(grid, tmp_path):
    (tmp_path / "models").mkdir(0o755)
    ld.build_model(**grid, cache_dir=tmp_path)
    assert {stat.S_IMODE(one.stat().st_mode) for one in tmp_path.iterdir()} == {0o700}


def test_the_stated_disk_is_near_the_peak_and_is_checked_first(grid, tmp_path, monkeypatch):
    monkeypatch.undo()
    used = []

    def measure(*_):
        used.append(sum(512 * file.stat().st_blocks for file in tmp_path.glob("a/work/*/*")))

    ld.build_model(**grid, cache_dir=tmp_path / "a", progress=measure)
    stated = cache.foresee(parse_recipe(grid)).disk_bytes
    assert max(used) < stated < 2 * max(used)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": stated - 1e5}))
    with pytest.raises(ld.LyapdistError, match="larger disk"):
        ld.build_model(**grid, cache_dir=tmp_path / "b", progress=pytest.fail)


def test_only_a_large_build_joins_a_studys_cluster(grid, client, tmp_path, monkeypatch):
    started = []

    def start(logs, alert):
        started.append(logs)
        return Placement.parse({"client": client}).start(logs, alert)

    builds.build_cached(parse_recipe(grid), tmp_path / "a", start_cluster=start)
    assert not started
    monkeypatch.setattr(cost, "_LARGE_SECONDS", 0)
    builds.build_cached(parse_recipe(grid), tmp_path / "b", start_cluster=start)
    assert len(started) == 1


def test_builds_agree_up_to_rounding_only(grid):
    flow = waves(TIMES)
    first, rounded, other = (
        ld.model_from_snapshots(flow * k, **OPTIONS) for k in (1, 1 + 1e-13, 1.001)
    )
    assert cache.agree(first, rounded) and not cache.agree(first, other)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_task(tmp_path):
    def die_once(number):  # local, so that no worker imports this module
        with (tmp_path / "runs").open("a") as runs:
            runs.write(f"{number}\n")
        if number == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return (np.array([number]),)

    with Placement.parse({"workers": 1}).start(tmp_path, print) as cluster:
        run = stages.Stages(tmp_path, cluster=cluster)
        run.slots()
        (total,) = run.sum("Adding", die_once, range(10))
    assert total == 45
    assert sorted(map(int, (tmp_path / "runs").read_text().split())) == sorted([3, *range(10)])


@pytest.mark.slurm
def test_a_build_goes_through_slurm(grid, tmp_path, monkeypatch):
    if not os.environ.get("LYAPDIST_TEST_SLURM"):
        pytest.skip("run `make test-cluster`, so that no real cluster gets these jobs")
    profile = tmp_path / "slurm.toml"
    profile.write_text(
        'scheduler = "slurm"\nhost = "127.0.0.1"\njobs = 2\ncores = 1\nmemory = "1GB"\n'
        'walltime = "10min"'
    )
    jobs = set()

    def cancel_one(stage, done):
        running = subprocess.check_output(
            ["squeue", "-h", "-o", "%i", "-t", "R"], text=True
        ).split()
        if stage == "Correlating the snapshots" and not jobs:
            jobs.update(running)
            subprocess.run(["scancel", "--signal=KILL", "--full", running[0]], check=True)

    model = ld.build_model(**grid, cluster=profile, cache_dir=tmp_path / "a", progress=cancel_one)
    assert jobs and not list((tmp_path / "a" / "work").iterdir())
    assert model.fingerprint == ld.build_model(**grid, cache_dir=tmp_path / "b").fingerprint
