"""Reusing solves and rows, and filling in scores."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from study_helpers import assert_same_cases, cli, small_model
from study_plugins import counting

import lyapdist as ld
from lyapdist.methods import get_stabilizer

GRID = {"n_modes": [2, 3], "n_basis": [4, 12], "seed": [0, 1], "stabilizer": ["counting", "skew"]}


def counted_newton(log):
    def solve(problem):
        counting(log).solve(problem)
        return get_stabilizer("newton").solve(problem)

    return replace(get_stabilizer("newton"), name="counting", solve=solve)


@pytest.fixture(scope="module")
def first(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("first")
    ld.save_model(small_model(), folder / "small.npz")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lyapdist.methods.stabilization.STABILIZERS.registered", {})
        patch.chdir(folder)
        ld.register_stabilizer(counted_newton(folder / "log"))
        ld.run_study(spec(), "first.zarr", client)
    return folder


@pytest.fixture
def solves(first, tmp_path, monkeypatch):
    """Moves into a copy of the first study's folder, and counts the solves from then on."""
    monkeypatch.chdir(shutil.copytree(first, tmp_path / "copy"))
    (log := tmp_path / "log").touch()
    ld.register_stabilizer(counted_newton(log))
    return lambda: len(log.read_text().splitlines())


def spec(**changes):
    plain = {"datasets": {"small": "small.npz"}, "grid": GRID, "simulation": {"duration": 20}}
    return plain | changes


def contents(store):
    return {path: path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}


@pytest.mark.usefixtures("inline_plan")
def test_scoring_again_solves_nothing_and_equals_a_fresh_run(solves, client):
    longer = spec(simulation={"duration": 30, "members": 3}, datasets={"renamed": "small.npz"})
    with pytest.raises(ld.LyapdistError, match=r'reuse = \[".*first.zarr"\]'):
        ld.run_study(longer, "first.zarr", client)
    planned = ld.plan_study(longer | {"reuse": ["first.zarr"]})
    assert (planned.reused_solves, planned.remaining_solves, planned.copied) == (6, 0, 0)
    sampled, before = solves(), contents("first.zarr")
    again = ld.run_study(longer | {"reuse": ["first.zarr"]}, "again.zarr", client)
    assert (solves(), contents("first.zarr")) == (sampled, before)
    origins = ld.open_results("first.zarr").isel(case=again.reused_case.values.astype(int))
    np.testing.assert_array_equal(origins.xi, again.xi)
    assert json.loads(again.attrs["reused"]) == [str(Path("first.zarr").absolute())]
    shutil.rmtree("first.zarr")
    assert_same_cases(again, ld.run_study(longer, "fresh.zarr", client))
    assert cli("rerun", "again.zarr", 15).exit_code == 0


def test_stores_are_merged_without_a_cluster(solves, client):
    other = {"n_modes": 4, "n_basis": 16, "stabilizer": "counting"}
    ld.run_study(spec(grid=other), "other.zarr", client)
    both = spec(grid=[GRID | {"n_basis": 4}, other])
    reusing = both | {"reuse": ["other.zarr", "first.zarr"]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lyapdist.clusters.cluster.LocalCluster", None)
        merged = ld.run_study(reusing, "merged.zarr")
    assert (solves(), float(merged.seconds.sum())) == (1, 0)
    assert merged.reused_store.values.tolist() == [1] * 8 + [0]
    assert_same_cases(merged, ld.run_study(both, "fresh.zarr", client))


def test_names_alone_match_nothing(solves, client, tmp_path):
    one = spec(grid={"n_modes": 2, "n_basis": 12, "stabilizer": "counting"}, reuse="first.zarr")
    ld.save_model(small_model(name="cavity_re20000"), "other.npz")
    ld.run_study(one | {"datasets": {"small": "other.npz"}}, "data.zarr", client)
    ld.run_study(one | {"grid": one["grid"] | {"tolerance": 1e-6}}, "option.zarr", client)
    ld.register_stabilizer(replace(counted_newton(tmp_path / "log"), version=99))
    with pytest.warns(ld.LyapdistWarning, match="now has 99"):
        assert ld.run_study(one, "version.zarr", client).reused_case.isnull().all()
    assert solves() == 3


@pytest.mark.slow
def test_a_tuned_model_is_reused_with_its_terms_unless_its_trials_change(solves, client):
    grid = {"n_modes": [2, 3], "n_basis": 4, "stabilizer": "langevin", "tuning_runs": 2}
    tuned = spec(grid=grid | {"memory": [False, True], "fit_q": True})
    ld.run_study(tuned, "tuned.zarr", client)
    whole = tuned | {"simulation": {"duration": 20, "held_out": False}}
    again = ld.run_study(whole | {"reuse": "tuned.zarr"}, "again.zarr", client)
    assert again.reused_case.notnull().all() and again.damping[:, 0].notnull().all()
    assert_same_cases(again, ld.run_study(whole, "fresh.zarr", client))
    fewer = tuned | {"simulation": {"duration": 20, "members": 2}, "reuse": "tuned.zarr"}
    with pytest.warns(ld.LyapdistWarning, match="tuned with other"):
        assert ld.run_study(fewer, "fewer.zarr", client).reused_case.isnull().all()


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda: shutil.rmtree("first.zarr"), "no store at"),
        (lambda: Path("first.zarr/xi/0").unlink(), "xi/0 is missing or damaged"),
        (lambda: Path("first.zarr/center/0.0").write_bytes(b"?"), "0.0 is missing or damaged"),
        (lambda: _raise_version(Path("first.zarr/.zmetadata")), "Upgrade lyapdist"),
    ],
)
def test_a_bad_source_gets_one_message_and_no_store(solves, harm, words):
    harm()
    with pytest.raises(ld.LyapdistError, match=f"reuse: .*{words}"):
        ld.run_study(spec(reuse=["first.zarr"]), "new.zarr")
    assert not Path("new.zarr").exists()


def _raise_version(path):
    metadata = json.loads(path.read_text())
    metadata["metadata"][".zattrs"]["schema_version"] += 1
    path.write_text(json.dumps(metadata))


@pytest.mark.filterwarnings("ignore:Failed scores")
def test_a_new_score_is_filled_in_and_one_that_raises_spoils_nothing(solves, client, monkeypatch):
    def fragile(run):
        return 1 / (run.states.shape[-1] - 2)

    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "peak_score")
    import peak_score

    cloudpickle.register_pickle_by_value(peak_score)  # the workers do not have it installed
    ld.register_score(peak_score.PEAK)
    ld.register_score("fragile", fragile)
    before = ld.open_results("first.zarr").compute()
    scored = spec(output={"scores": ["peak", "fragile"]})
    narrower = scored | {"grid": GRID | {"n_modes": 3, "stabilizer": "skew"}}
    filled = ld.run_study(narrower, "first.zarr", client)
    assert solves() == 0
    changed = ["message", "score_set"]
    xr.testing.assert_equal(filled[list(before)].drop_vars(changed), before.drop_vars(changed))
    was_run = filled.simulation_status != "skipped"
    failed = filled.where(was_run & (filled.n_modes == 2), drop=True)
    assert failed.fragile.isnull().all() and failed.peak.notnull().all()
    assert all("fragile failed (ZeroDivisionError" in text for text in failed.message.values)
    assert (filled.fragile.where(was_run & (filled.n_modes == 3), 1) == 1).all()
    assert_same_cases(filled, ld.run_study(scored, "fresh.zarr", client))

    with pytest.MonkeyPatch.context() as patch:  # nothing is left to fill in, NaN or not
        patch.setattr("lyapdist.clusters.cluster.LocalCluster", None)
        ld.run_study(scored, "first.zarr")
    ld.register_score("fragile", lambda run: 7, version=2)
    mended = ld.run_study(spec(output={"scores": "fragile"}), "first.zarr", client)
    assert (mended.fragile.where(was_run, 7) == 7).all()
    np.testing.assert_array_equal(mended.message, before.message)
    np.testing.assert_array_equal(mended.peak, filled.peak)


def test_a_score_may_not_take_a_variables_name(solves):
    ld.register_score("xi", len)
    with pytest.raises(ld.LyapdistError, match="Rename the score"):
        ld.load_study(spec(output={"scores": ["xi"]}))
