"""What is known of a study's models before they are built, and after their files are gone."""

import json
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from study_helpers import cli, small_model, write_spec

import lyapdist as ld
from lyapdist.store.commit import read_commit
from lyapdist.study import datasets
from lyapdist.study.datasets import DatasetWarnings, find_datasets

CAVITY = {"flow": "cavity", "reynolds": 30000}
PERIODS = "periodic = { x = 6.283185307179586, y = 6.283185307179586 }"
WAVES = f"{PERIODS}, insist = true"  # since they are made up, and do not decay
GRID = 'n_modes = 2\nn_basis = 4\nstabilizer = "skew"'


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LYAPDIST_CACHE", str(tmp_path / "cache"))


def write_waves(folder):
    """Forty snapshots of two travelling waves, in two files."""
    axes = {"time": np.arange(40) * 0.3, **dict.fromkeys("xy", np.arange(12) * np.pi / 6)}
    t, x, y = np.meshgrid(*axes.values(), indexing="ij")
    fields = {"u": 1 + np.sin(y - 0.4 * t), "v": 0.4 + 0.3 * np.sin(x - t)}
    waves = xr.Dataset({name: (list(axes), field) for name, field in fields.items()}, axes)
    folder.mkdir()
    waves.isel(time=slice(20)).to_netcdf(folder / "part1.nc")
    waves.isel(time=slice(20, None)).to_netcdf(folder / "part2.nc")


@pytest.mark.parametrize(
    ("recipe", "grid", "simulation", "words"),
    [
        ({}, {}, {"duration": 1e12}, "Lower duration"),
        ({}, {}, {"sample_interval": 1e-9}, "raise sample_interval"),
        ({}, {}, {"sample_interval": 1e9}, "longer than the run"),
        ({}, {}, {"alpha": [0.1, 0.2]}, "2 values for 4 modes"),
        ({"n_samples": 200_000}, {}, {"members": 1024}, "Lower duration or members"),
        ({"n_snapshots": 6, "modes": 5}, {"n_basis": 5}, {"held_out": True}, "at least 8"),
        (
            {"n_snapshots": 12, "modes": 5},
            {"stabilizer": "langevin", "n_basis": 5},
            {},
            "at least 16",
        ),
        ({}, {"stabilizer": "dissipative"}, {"duration": 0, "sample_interval": 1e-9}, "would hold"),
        ({"modes": 300}, {"n_modes": 100, "n_basis": 300}, {}, "Jacobian"),
    ],
)
def test_a_limit_is_checked_before_the_flow_is_built(recipe, grid, simulation, words):
    spec = {"datasets": {"a": CAVITY | recipe}, "grid": {"n_modes": 4} | grid}
    with pytest.raises(ld.LyapdistError, match=words):
        find_datasets(ld.load_study(spec | {"simulation": simulation}), [], DatasetWarnings())


def test_a_limit_is_checked_before_the_snapshots_are_read(tmp_path):
    write_waves(tmp_path / "waves")
    entry = f'a = {{ snapshots = "waves/*.nc", viscosity = 0.01, {PERIODS} }}'
    spec = write_spec(tmp_path, GRID, "[simulation]\nduration = 3e11", entry)
    with pytest.raises(ld.LyapdistError, match="would hold 16,000,000,000,016 values"):
        find_datasets(ld.load_study(spec), [], DatasetWarnings())


@pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
def test_a_stored_spec_runs_and_grows_after_its_files_are_gone(tmp_path, client):
    home, store = tmp_path / "home", tmp_path / "study.zarr"
    entries = f"""
        file = "small.npz"
        folder = {{ snapshots = "waves", viscosity = 0.01, modes = 4, {WAVES} }}
        pattern = {{ snapshots = "waves/*.nc", viscosity = [0.02], modes = 4, {WAVES} }}"""
    spec = write_spec(home, GRID, datasets=entries)
    write_waves(home / "waves")
    first = ld.run_study(spec, store, client, progress=False)
    printed = cli("spec", store).output

    shutil.rmtree(tmp_path / "cache", ignore_errors=True)
    for file in [home / "small.npz", *(home / "waves").iterdir()]:
        file.unlink()
    spec.write_text(printed)
    assert ld.run_study(spec, store, client, progress=False).sizes["case"] == 3

    shutil.rmtree(home)
    spec = tmp_path / "elsewhere.toml"
    spec.write_text(printed.replace("n_modes = 2", "n_modes = [2, 4]"))
    with pytest.warns(ld.LyapdistWarning, match="stored model is used"):
        grown = ld.run_study(spec, store, client, progress=False)
    assert list(grown.status.values) == ["baseline"] * 6
    assert json.loads(grown.attrs["datasets"]) == json.loads(first.attrs["datasets"])

    spec.write_text(f'reuse = "study.zarr"\n{printed}')
    assert ld.run_study(spec, client=client, progress=False).reused_case.count() == 3
    spec.write_text(printed.replace("viscosity = 0.01", "viscosity = 0.03"))
    with pytest.raises(ld.LyapdistError, match=r"\[datasets\] folder: .* does not exist"):
        ld.load_study(spec, store)


@pytest.mark.slow
def test_a_stored_spec_runs_after_a_reused_store_is_gone(tmp_path, client):
    ld.save_model(small_model(), tmp_path / "small.npz")
    spec = {"datasets": {"a": tmp_path / "small.npz"}, "grid": {"n_modes": 2, "n_basis": 8}}
    spec |= {"simulation": {"duration": 0}}
    ld.run_study(spec, tmp_path / "old.zarr", client, progress=False)
    spec |= {"reuse": tmp_path / "old.zarr"}
    ld.run_study(spec, tmp_path / "new.zarr", client, progress=False)
    shutil.rmtree(tmp_path / "old.zarr")
    spec["grid"]["n_modes"] = [2, 3]
    with pytest.warns(ld.LyapdistWarning, match="old.zarr is gone"):
        assert ld.run_study(spec, tmp_path / "new.zarr", client, progress=False).sizes["case"] == 2
    with pytest.raises(ld.LyapdistError, match="no store at"):
        ld.run_study(spec, tmp_path / "third.zarr", client, progress=False)


def write_transposed(path):
    model = small_model()
    wrong = replace(model.system, linear=model.system.linear.T)
    ld.save_model(replace(model, system=wrong), path)


@pytest.mark.parametrize("on_a_worker", [False, True])
def test_a_proved_fault_is_refused_unless_insisted_on(tmp_path, client, monkeypatch, on_a_worker):
    if on_a_worker:
        monkeypatch.setattr(datasets, "AUDITED_VALUES", 0)
    write_transposed(tmp_path / "wrong.npz")
    store = tmp_path / "study.zarr"
    spec = write_spec(tmp_path, GRID, datasets='small = "small.npz"\nbad = "wrong.npz"')
    with pytest.raises(ld.LyapdistError, match=r"'bad': .*index order.*insist"):
        ld.run_study(spec, client=client)
    assert store.exists() == on_a_worker
    if on_a_worker:
        assert ld.open_results(store).dataset.values.tolist() == ["small"]

    refusing = spec.read_text()
    spec.write_text(refusing.replace('"wrong.npz"', '{ path = "wrong.npz", insist = true }'))
    records = json.loads(ld.run_study(spec, client=client).attrs["datasets"])
    assert not records["small"]["faults"] and "index order" in records["bad"]["faults"][0]
    assert read_commit(store).read_model("bad").faults == records["bad"]["faults"]
    assert "'bad' is used despite its faults" in cli("status", store).output
    spec.write_text(refusing)
    with pytest.raises(ld.LyapdistError, match="insist"):
        ld.run_study(spec, client=client)


def test_lower_bounds_are_found_on_a_worker_and_only_once(tmp_path, client, monkeypatch):
    def required_basis(model, n, shift):
        threads.append(threading.current_thread())
        return ld.required_basis(model, n, shift)

    threads = []
    monkeypatch.setattr(datasets, "required_basis", required_basis)
    rest = "[search]\n[simulation]\nduration = 0"
    spec = write_spec(tmp_path, 'n_modes = [2, 3]\nstabilizer = "max_xi"', rest)
    results = ld.run_study(spec, client=client)
    assert len(threads) == 2 and threading.main_thread() not in threads
    first = results.n_basis.groupby(results.n_modes).first().values.tolist()
    assert first == list(ld.required_basis(small_model(), [2, 3], 0.3).values())
    monkeypatch.setattr("lyapdist.clusters.cluster.LocalCluster", None)
    assert ld.run_study(spec).sizes == results.sizes and len(threads) == 2


@pytest.mark.parametrize("audited", [2 * 4**3, 10**6])
def test_a_warning_that_many_datasets_share_is_said_once(tmp_path, client, monkeypatch, audited):
    monkeypatch.setattr(datasets, "AUDITED_VALUES", audited)
    model = small_model(4)
    for number in range(7):  # each with its own figure
        changed = model.pod_eigenvalues * [2 + number, 1, 1, 1]
        ld.save_model(replace(model, pod_eigenvalues=changed), tmp_path / f"{number}.npz")
    ld.save_model(ld.FlowModel(model.system), tmp_path / "bare.npz")
    entries = [f'd{number} = "{number}.npz"\nbare{number} = "bare.npz"' for number in range(7)]
    spec = write_spec(tmp_path, GRID, "[simulation]\nmembers = 1", "\n".join(entries))
    with pytest.warns(ld.LyapdistWarning) as said:
        ld.run_study(spec, client=client)
    differing, bare = sorted((str(one.message) for one in said), reverse=True)
    assert "eigenvalues differ" in differing and "with other figures" in differing
    assert "initial_energy" in bare and "'bare0'" in bare and "'bare5' and 1 more" in bare


def test_signals_join_a_store_at_any_time_but_do_not_change(tmp_path, client):
    spec, model = write_spec(tmp_path, GRID), small_model()
    ld.run_study(spec, client=client)
    signals = {"lift": model.coefficients[:, 0], "probes": model.coefficients[:, 1:4]}
    ld.save_model(ld.with_signals(model, **signals), tmp_path / "small.npz")
    results = ld.run_study(spec, client=client)
    assert results.sizes["case"] == 1
    for name, values in signals.items():
        np.testing.assert_array_equal(results.lyapdist.reduced_model(0).flow.signals[name], values)
    group = json.loads(results.attrs["datasets"])["small"]["group"]
    assert xr.open_zarr(tmp_path / "study.zarr", group=group).signal_lift.dims == ("snapshot",)
    signals["lift"] = -signals["lift"]
    ld.save_model(ld.with_signals(model, **signals), tmp_path / "small.npz")
    with pytest.raises(ld.LyapdistError, match="differs in signal_lift"):
        ld.run_study(spec, client=client)


@pytest.mark.usefixtures("inline_plan")
def test_the_planned_size_counts_the_spatial_modes(tmp_path, client):
    modes = np.random.default_rng(0).random((16, 2, 20_000))
    ld.save_model(replace(small_model(), spatial_modes=modes), tmp_path / "small.npz")
    planned = ld.plan_study(spec := write_spec(tmp_path, GRID)).store_bytes
    ld.run_study(spec, client=client)
    written = sum(one.stat().st_size for one in tmp_path.glob("study.zarr/**/[0-9]*"))
    assert planned == pytest.approx(written, rel=0.3)
