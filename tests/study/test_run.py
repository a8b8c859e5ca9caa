"""Whole studies, on real clusters."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr
from study_helpers import assert_same_cases, cli, small_model, write_spec
from study_plugins import counting

import lyapdist as ld
from lyapdist.clusters import Placement
from lyapdist.galerkin.mesh import Mesh
from lyapdist.store.commit import read_commit
from lyapdist.study.progress import Reporter
from lyapdist.study.run import fill_store

GRID = """n_modes = [2, 5]
n_basis = [4, 12, 16, 40]
perturbation = [0.0, 0.2]
seed = [0, 1]
stabilizer = ["pod", "paper", "newton", "oscillator"]"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("run")
    ld.run_study(ld.load_study(write_spec(folder, GRID, "")), folder / "study.zarr", client)
    return folder


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "copy")


def test_each_row_is_what_a_direct_call_gives(folder):
    results, model = xr.open_zarr(folder / "study.zarr").compute(), small_model()
    assert results.sizes["case"] == 5 * 2 * 2 * 4
    for case in range(results.sizes["case"]):
        row = results.isel(case=case)
        n, size, seed = (int(row[name]) for name in ("n_modes", "n_basis", "seed"))
        direct = ld.stabilize(model, n, size, row.stabilizer.item(), float(row.perturbation), seed)
        assert row.status == direct.status
        assert (row.xi, row.inertia_margin) == (direct.xi, direct.inertia_margin)
        assert (row.basis_ratio, row.reynolds) == (size / n, 30000)
        np.testing.assert_array_equal(row.transform[:size, :n], direct.transform)
        assert row.transform.notnull().sum() == n * size
        np.testing.assert_array_equal(row.history.dropna("iteration"), direct.history)
        rebuilt = results.lyapdist.reduced_model(case).system
        for part in ("constant", "linear", "quadratic"):
            np.testing.assert_allclose(
                getattr(rebuilt, part), getattr(direct.system, part), atol=1e-13
            )
        if direct.status == "converged":
            scores = ld.simulate(model, direct).scores
            np.testing.assert_array_equal([row[name] for name in scores], list(scores.values()))
    assert all(variable.attrs["long_name"] for variable in results.variables.values())
    assert results.where(results.status == "converged").xi.count() > 10


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    alone = ld.run_study(folder / "study.toml", tmp_path / "alone.zarr", workers=2)
    assert_same_cases(alone, ld.open_results(folder / "study.zarr"))


def test_the_store_alone_has_the_spec_the_model_and_each_case(copy, tmp_path):
    spec = (copy / "study.toml").read_text()
    store = shutil.move(copy / "study.zarr", tmp_path / "moved.zarr")
    shutil.rmtree(copy)
    results = ld.open_results(store)
    assert cli("spec", store).output == results.attrs["spec"] == spec
    group = json.loads(results.attrs["datasets"])["small"]["group"]
    np.testing.assert_array_equal(
        xr.open_zarr(store, group=group).Q, small_model().system.quadratic
    )
    solved = results.where(results.status == "converged", drop=True)
    for case in (int(solved.case[-1]), 6):
        repeated = cli("rerun", store, case)
        assert (repeated.exit_code, "identical" in repeated.output) == (0, True)
    assert cli("export", store, int(solved.case[-1]), "--out", tmp_path / "m.mat").exit_code == 0
    expected = solved.lyapdist.reduced_model(int(solved.case[-1])).system
    np.testing.assert_array_equal(ld.load_model(tmp_path / "m.mat").system.linear, expected.linear)


def test_rerun_notices_a_changed_value(copy):
    stored = zarr.open_array(copy / "study.zarr" / "xi", mode="r+")
    stored[70] = 0.123
    repeated = cli("rerun", copy / "study.zarr", 70)
    assert (repeated.exit_code, "1 of" in repeated.output) == (1, True)


def test_only_new_answers_are_computed(tmp_path, client):
    ld.register_stabilizer(counting(log := tmp_path / "log"))

    def run(grid, **datasets):
        log.write_text("")
        spec = write_spec(tmp_path, f'stabilizer = "counting"\n{grid}', **datasets)
        return ld.run_study(spec, client=client), len(log.read_text().splitlines())

    first, solves = run("n_modes = 2\nn_basis = 4\nperturbation = [0, 1]\nseed = [0, 1, 2]")
    assert (first.sizes["case"], solves) == (6, 4)
    assert run("n_modes = 2\nn_basis = 4\nperturbation = [0, 1]\nseed = [0, 1]")[1] == 0
    wider = "n_modes = [2, 3]\nn_basis = [4, 16]\nperturbation = [0, 1]\nseed = [0, 1, 2, 3]"
    both = 'small = "small.npz"\n"=twin/2" = "small.npz"'
    grown, solves = run(wider, datasets=both)
    assert (grown.sizes["case"], solves) == (64, 2 * 4 * 5 - 4)
    np.testing.assert_array_equal(grown.seconds[:6], first.seconds)
    assert_same_cases(grown, ld.run_study(tmp_path / "study.toml", tmp_path / "new.zarr", client))


@pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
def test_changed_data_or_settings_are_refused_by_name(copy):
    before = (copy / "study.zarr" / ".zmetadata").read_bytes()
    for rest, words in [
        ("[simulation]\nmembers = 4", "members was 8 and is now 4"),
        ("[output]\narrays = false", "arrays was"),
    ]:
        refused = cli("run", write_spec(copy, GRID, rest))
        assert (refused.exit_code, words in refused.output) == (2, True)
    model = small_model()
    ld.save_model(replace(model, times=2 + model.times), copy / "small.npz")
    with pytest.raises(ld.LyapdistError, match=r"'small' differs in t\."):
        ld.run_study(write_spec(copy, GRID, ""))
    assert (copy / "study.zarr" / ".zmetadata").read_bytes() == before


def test_what_has_no_cases_yet_may_still_change(tmp_path, client):
    both = 'small = "small.npz"\nother = "other.npz"'
    ld.save_model(small_model(8), tmp_path / "other.npz")
    study = ld.load_study(write_spec(tmp_path, "n_modes = 2\nn_basis = 12", datasets=both))
    with pytest.raises(ld.LyapdistError, match="not a scheduler file"):
        fill_store(
            study, tmp_path / "study.zarr", Placement(scheduler=str(study.path)), Reporter(False)
        )
    spec = write_spec(tmp_path, "n_modes = 2\nn_basis = 12", "[output]\narrays = false", both)
    assert set(ld.run_study(spec, client=client).dims) == {"case"}
    ld.save_model(small_model(12), tmp_path / "other.npz")
    assert ld.run_study(spec, client=client).dataset.values.tolist() == ["small", "other"]


def test_bad_input_leaves_no_store(tmp_path):
    xr.Dataset({"p": ("x", [1.0])}).to_netcdf(tmp_path / "fields.nc")
    (tmp_path / "empty.npz").touch()
    for spec, words in [
        ({"grid": "n_modes = 4\nn_basis = [2, 99]"}, "no case can exist"),
        ({"grid": "n_modes = 2\nn_basis = 4\ntolerance = 5"}, "tolerance is 5"),
        ({"grid": "n_modes = 2", "datasets": 'a = "empty.npz"'}, "is empty"),
        ({"grid": "n_modes = 2", "datasets": 'a = {snapshots="fields.nc", reynolds=1}'}, "'a': "),
    ]:
        refused = cli("run", write_spec(tmp_path, **spec))
        assert (refused.exit_code, words in refused.output) == (2, True)
    assert not (tmp_path / "study.zarr").exists()


@pytest.mark.usefixtures("inline_plan")
def test_plan_and_status_describe_the_study(copy):
    planned = cli("plan", write_spec(copy, GRID.replace("[0, 1]", "[0, 1, 2]"), "")).output
    assert "120 cases, 44 distinct" in planned
    assert "24 with N < n and 48 with N above" in planned
    required = ld.required_basis(small_model(), [2, 5])
    assert ["small", str(required[2]), str(required[5])] in map(str.split, planned.splitlines())
    assert "has 80 of them; 40 remain" in planned
    status = cli("status", copy / "study.zarr", "--verify")
    assert (status.exit_code, "80 of 80 cases, complete" in status.output) == (0, True)


@pytest.mark.slow
def test_plan_says_when_its_sample_did_not_finish(tmp_path):
    rest = "[simulation]\nduration = 1e8\nsample_interval = 1e4\n[limits]\ncase_seconds = 1"
    assert (
        "lower bounds"
        in cli("plan", write_spec(tmp_path, "n_modes = 4\nn_basis = 16", rest)).output
    )


def test_swept_options_are_coordinates_and_arrays_can_be_dropped(tmp_path, client):
    grid = 'n_modes = 4\nn_basis = 16\nstabilizer = ["newton", "max_xi"]\nmu = [0, 30]\n'
    rest = "[simulation]\nduration = 0\n[output]\narrays = false"
    spec = write_spec(tmp_path, f"{grid}tolerance = [1e-3, 1e-10]", rest)
    results = ld.run_study(spec, client=client)
    assert (results.sizes["case"], set(results.dims)) == (6, {"case"})
    cube = results.lyapdist.grid().squeeze()
    direct = ld.stabilize(small_model(), 4, 16, "max_xi", mu=30)
    assert cube.xi.sel(stabilizer="max_xi", mu=30, solver_tolerance=1e-10) == direct.xi
    assert (cube.xi.sel(stabilizer="newton").diff("mu") == 0).all()
    assert "max_xi (mu=30, solver_tolerance=0.001)" in results.lyapdist.convergence().stabilizer


def test_tuned_and_relaxed_cases_are_stored_whole(tmp_path, client):
    grid = 'n_modes = 4\nn_basis = 16\nstabilizer = ["newton", "eddy_viscosity"]\nalpha = [0, 1]'
    results = ld.run_study(
        write_spec(tmp_path, grid, "[simulation]\nenergy_scale = 9"), client=client
    )
    free, relaxed = (results.sel(case=results.alpha == alpha).tke_error.item() for alpha in (0, 1))
    assert free > 4 and abs(relaxed) < 0.3
    tuned = results.sel(case=results.stabilizer == "eddy_viscosity")
    assert np.isfinite(tuned.tuned_nu).all()
    assert cli("rerun", tmp_path / "study.zarr", tuned.case.item()).exit_code == 0


def test_settings_of_the_run_share_one_solve(tmp_path, client):
    ld.register_stabilizer(replace(counting(log := tmp_path / "log"), conservative=True))
    grid = 'n_modes = 2\nn_basis = 8\nstabilizer = ["counting", "newton"]\nenergy_scale = [1, 2]\n'
    for alphas, cases in [("[0, 1, 2]", 12), ("[0, 1, 2, 3]", 16)]:
        spec = write_spec(tmp_path, f"{grid}alpha = {alphas}", "[simulation]\nduration = 20")
        results = ld.run_study(spec, client=client)
        assert (results.sizes["case"], len(log.read_text().splitlines())) == (cases, 1)
    direct = ld.stabilize(model := small_model(), 2, 8, "newton")
    for case in results.case[results.stabilizer == "newton"]:
        row = results.sel(case=case)
        stated = {name: float(row[name]) for name in ("alpha", "energy_scale")}
        scores = ld.simulate(model, direct, ld.SimulationSettings(duration=20, **stated)).scores
        np.testing.assert_array_equal([row[name] for name in scores], list(scores.values()))


def test_a_plugins_options_keep_their_values_whatever_their_names(tmp_path, client):
    names = ["alpha", "energy_scale", "row", "xi", "tolerance", "solver_tolerance", "sample"]
    names += ["basis_ratio", "option_xi", "tuned_row", "dataset"]

    def solve(problem):
        return ld.Solution(problem.start, status="baseline", parameters=problem.options)

    options = {name: -1.0 - number for number, name in enumerate(names)}
    ld.register_stabilizer("own", solve, options=options, parameters=names, conservative=True)
    grid = (
        'n_modes = 2\nbasis_ratio = 2\nstabilizer = "own"\nalpha = [-5, 5]\noption_basis_ratio = 7'
    )
    spec = write_spec(tmp_path, grid, "[simulation]\nduration = 5\nalpha = 0.25")
    ld.run_study(spec, client=client)
    results = ld.run_study(spec, client=client).sortby("tuned_alpha")
    columns = json.loads(results.attrs["stabilizers"])["own"]["columns"]
    for name, value in (options | {"alpha": [-5, 5], "basis_ratio": 7}).items():
        np.testing.assert_array_equal(results[f"tuned_{name}"], value)
        np.testing.assert_array_equal(results[columns[name]], value)
    assert results.alpha.values.tolist() == [0.25, 0.25]


def test_the_summary_counts_far_centres_and_shows_the_covariance_error(tmp_path, client):
    spec = write_spec(
        tmp_path,
        'n_modes = 4\nn_basis = [6, 7, 12]\nstabilizer = "newton"',
        "[simulation]\nduration = 20",
    )
    results, printed = ld.run_study(spec, client=client), cli("status", tmp_path / "study.zarr")
    newton = results.where(results.status == "converged")
    row = next(line.split() for line in printed.output.splitlines() if " newton " in line)
    assert int(row[4]) == (newton.center_ratio > 0.3).sum() > 0
    assert float(row[-1]) == pytest.approx(float(newton.covariance_error.median()), abs=5e-4)
    assert "Raise n_basis, or use max_xi" in printed.output


@pytest.mark.slow
def test_a_recipe_is_built_and_studied_in_one_run(tmp_path, client, monkeypatch):
    monkeypatch.setenv("LYAPDIST_CACHE", str(tmp_path / "cache"))
    recipe = "modes = 20, resolution = 40, spin_up = 150, n_snapshots = 200, spatial_modes = true"
    datasets = f'cav = {{ flow = "cavity", reynolds = [14000], {recipe} }}'
    spec = write_spec(tmp_path, "n_modes = 4\nn_basis = 20", "", datasets)
    assert "to build" in cli("plan", spec).output
    with pytest.warns(ld.LyapdistWarning, match="cav_re14000.*settle"):
        results = ld.run_study(spec, client=client)
    assert (results.dataset.item(), results.reynolds.item()) == ("cav_re14000", 14000)
    assert (results.status.item(), results.bounded.item()) == ("converged", True)
    assert len(list((tmp_path / "cache" / "models").glob("*.npz"))) == 1
    assert cli("export", tmp_path / "study.zarr", 0, "--out", tmp_path / "m.nc").exit_code == 0
    with xr.open_dataset(tmp_path / "m.nc") as exported:
        assert exported.spatial_modes.shape == (4, 2, exported.grid_x.size, exported.grid_y.size)
    assert ld.load_model(tmp_path / "m.nc").n_modes == 4
    shutil.rmtree(tmp_path / "cache")
    assert "to build" not in cli("plan", spec).output
    spec.write_text(spec.read_text().replace("spin_up = 150", "spin_up = 160"))
    assert "spin_up was 150.0 and is now 160.0" in cli("run", spec).output


def test_a_public_model_without_eigenvalues_is_studied(shared_data, tmp_path, client):
    datasets = f"open = '{shared_data / 'public/pysindy/cavityGalerkin.mat'}'"
    spec = write_spec(tmp_path, "n_modes = [6, 10]\nn_basis = [60, 64]", "", datasets)
    ran = cli("run", spec, "--scheduler", client.scheduler.address)
    assert "ξ is missing for open: it has no POD eigenvalues" in ran.output
    assert "initial_energy" in ran.output
    status = ld.open_results(tmp_path / "study.zarr").lyapdist.grid().status.squeeze()
    assert status.sel(n_modes=6, n_basis=60) == status.sel(n_modes=10, n_basis=64) == "converged"


def test_a_store_grows_although_it_is_older_than_a_setting(copy, client):
    path = copy / "study.zarr" / ".zmetadata"
    metadata = json.loads(path.read_text())
    attributes = metadata["metadata"][".zattrs"]
    settings = json.loads(attributes["settings"])
    del settings["discard"]
    attributes["settings"] = json.dumps(settings)
    path.write_text(json.dumps(metadata))
    assert (
        "discard was 0.25" in cli("run", write_spec(copy, GRID, "[simulation]\ndiscard = 0")).output
    )
    assert (
        ld.run_study(
            write_spec(copy, GRID.replace("[0, 1]", "[0, 1, 2]").replace(", 0.2", ""), ""),
            client=client,
        ).sizes["case"]
        == 100
    )


def test_a_store_keeps_the_mean_flow_and_the_mesh_also_if_they_come_later(copy):
    model, draw = small_model(), np.random.default_rng(0)
    mesh = Mesh(np.eye(3), np.array([3, 0, 1, 2]), np.array([5]), True)
    shape = (len(mesh.axes), mesh.size)
    fields = {"spatial_modes": draw.random((16, *shape)), "mean_flow": draw.random(shape)}
    ld.save_model(replace(model, mesh=mesh, **fields), copy / "small.npz")
    ld.run_study(copy / "study.toml")
    kept = read_commit(copy / "study.zarr").read_model("small")
    np.testing.assert_array_equal(kept.mean_flow, fields["mean_flow"])
    np.testing.assert_array_equal(kept.mesh.cells, mesh.cells)
    group = json.loads(ld.open_results(copy / "study.zarr").attrs["datasets"])["small"]["group"]
    assert xr.open_zarr(copy / "study.zarr", group=group).mesh_points.shape == (3, 3)


def test_rows_that_share_a_solve_count_its_seconds_once(tmp_path, client):
    grid = "n_modes = 2\nn_basis = 8\nseed = { from = 1, to = %d }"
    ld.run_study(write_spec(tmp_path, grid % 5), client=client)
    seconds = ld.run_study(write_spec(tmp_path, grid % 9), client=client).seconds.values
    assert seconds[0] > 0 and seconds[1:].tolist() == [0] * 8


@pytest.mark.parametrize("name", ["small.npz", "study.toml", ".", "notes"])
def test_out_is_refused_at_what_is_no_store(tmp_path, name):
    spec = write_spec(tmp_path, "n_modes = 2\nn_basis = 8")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "draft.partial").write_text("mine")
    before = {one: one.is_file() and one.read_bytes() for one in tmp_path.rglob("*")}
    refused = cli("run", spec, "--out", tmp_path / name)
    assert (refused.exit_code, "not a lyapdist store" in refused.output) == (2, True)
    assert {one: one.is_file() and one.read_bytes() for one in tmp_path.rglob("*")} == before
