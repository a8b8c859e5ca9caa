import fcntl
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner

import lyapdist as ld
from lyapdist import build_model, lock
from lyapdist.building.builds import build_cached
from lyapdist.building.cache import cache_folder, cached_model_path
from lyapdist.building.recipes import parse_recipe
from lyapdist.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::lyapdist.LyapdistWarning")
TINY = {
    "flow": "cavity",
    "reynolds": 1000,
    "modes": 4,
    "resolution": 20,
    "spin_up": 5,
    "n_snapshots": 30,
}
UNSTEADY = TINY | {
    "reynolds": 14000,
    "modes": 20,
    "resolution": 40,
    "spin_up": 150,
    "n_snapshots": 200,
}


def test_a_built_model_follows_its_data_and_records_how_it_was_made():
    with pytest.warns(ld.LyapdistWarning, match="not settled"):
        model = build_model(**UNSTEADY, spatial_modes=True)
    facts = model.metadata
    assert parse_recipe(facts["recipe"]) == parse_recipe(UNSTEADY | {"spatial_modes": True})
    assert facts["rhs_misfit"] < 0.05 and model.system.energy_defect < 1e-14
    assert facts["captured_energy"] == pytest.approx(
        model.pod_eigenvalues.sum() / 2 / model.tke.mean()
    )
    cell = np.diff(facts["grid"]["x"])[0] * np.diff(facts["grid"]["y"])[0]
    modes = model.spatial_modes.reshape(20, -1)
    np.testing.assert_allclose(modes @ modes.T * cell, np.eye(20), atol=0.03)


def test_xi_of_dmd_modes_uses_the_whole_covariance():
    model = build_model(**UNSTEADY, basis="dmd")
    covariance = np.cov(model.coefficients.T, bias=True)
    np.testing.assert_allclose(model.covariance, covariance, atol=1e-14)
    np.testing.assert_allclose(model.pod_eigenvalues, build_model(**UNSTEADY).pod_eigenvalues)
    assert model.metadata["rhs_misfit"] < 0.05

    result = ld.stabilize(model, n_modes=4, n_basis=20)
    whole, diagonal = (
        np.sum(np.diag(result.transform.T @ moments @ result.transform) ** 2)
        / np.sum(model.pod_eigenvalues[:4] ** 2)
        for moments in (covariance, np.diag(np.diag(covariance)))
    )
    assert result.xi == pytest.approx(whole, rel=1e-3)
    assert result.xi != pytest.approx(diagonal, rel=1e-3)


def test_builds_are_cached_and_other_modes_reuse_the_simulation(tmp_path):
    def stages(**changes):
        seen = set()
        build_cached(parse_recipe(TINY | changes), tmp_path, lambda stage, _: seen.add(stage))
        return seen

    projecting = {
        "Correlating the snapshots",
        "Finding the modes",
        "Forming the modes",
        "Projecting",
    }
    assert stages() == {"Spinning up", "Recording", *projecting}
    assert stages() == stages(reynolds=1000.0) == set()
    assert stages(modes=3) == stages(basis="dmd") == projecting
    assert "Recording" in stages(reynolds=1000.0001)


def test_a_second_builder_waits_for_the_first(tmp_path):
    recipe, building, waiting = parse_recipe(TINY), threading.Event(), threading.Event()
    second_stages = set()

    def first(stage, done):
        building.set()
        assert waiting.wait(30)

    def second(stage, done):
        second_stages.add(stage.split()[0])
        waiting.set()

    with ThreadPoolExecutor(1) as pool:
        ahead = pool.submit(build_cached, recipe, tmp_path, first)
        assert building.wait(30)
        assert build_cached(recipe, tmp_path, second) == ahead.result()
    assert second_stages == {"Waiting"}


def test_nodes_that_share_no_flock_build_once(tmp_path, monkeypatch):
    recipe, node, stages = parse_recipe(TINY), threading.local(), {"a": set(), "b": set()}
    alone = ld.load_model(build_cached(recipe, tmp_path / "alone"))
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(socket, "gethostname", lambda: node.name)

    def build(name):
        node.name = name
        return build_cached(recipe, tmp_path, lambda stage, _: stages[name].add(stage))

    monkeypatch.setattr(lock.Lock, "_keep_beating", lambda self: None)  # its thread has no node
    with ThreadPoolExecutor(2) as pool:
        (path,) = set(pool.map(build, stages))
    assert sum("Recording" in seen for seen in stages.values()) == 1
    assert ld.load_model(path).fingerprint == alone.fingerprint


def test_a_build_that_lost_its_lock_caches_nothing(tmp_path):
    def take_over(stage, done):
        for token in tmp_path.glob("work/*.lock.tokens/held/*"):
            token.unlink(missing_ok=True)

    with pytest.raises(ld.LyapdistError, match="took over"):
        build_cached(parse_recipe(TINY), tmp_path, take_over)
    assert not list(tmp_path.glob("models/*"))


def test_rewritten_snapshots_are_built_again(cells, tmp_path):
    store = tmp_path / "flow.zarr"
    cells.to_zarr(store, zarr_format=2)
    recipe = parse_recipe({"snapshots": store, "modes": 2, "reynolds": 10})
    before = cached_model_path(recipe, tmp_path)
    assert cached_model_path(recipe, tmp_path) == before
    os.utime(store / "u" / "0.0.0", ns=(0, 0))
    assert cached_model_path(recipe, tmp_path) != before


def test_unusable_paths_are_named(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "notes.nc").write_text("not a NetCDF file")
    with pytest.raises(ld.LyapdistError, match=r"Cannot open .*notes\.nc"):
        build_model(snapshots=tmp_path / "notes.nc", reynolds=10)
    with pytest.raises(ld.LyapdistError, match=r"gone\.nc"):
        build_model(snapshots=tmp_path / "gone.nc", reynolds=10)
    with pytest.raises(ld.LyapdistError, match="holds no files"):
        build_model(snapshots=tmp_path / "empty", reynolds=10)
    with pytest.raises(ld.LyapdistError, match="LYAPDIST_CACHE"):
        build_model(**TINY, cache_dir=tmp_path / "notes.nc")


def test_the_cache_folder_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("LYAPDIST_CACHE", str(tmp_path / "mine"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "mine"
    monkeypatch.delenv("LYAPDIST_CACHE")
    assert cache_folder() == tmp_path / "lyapdist"


def datasets(*arguments):
    return CliRunner().invoke(main, ["datasets", *map(str, arguments)])


def test_a_bad_out_is_refused_before_the_build(tmp_path):
    options = [f"--{key.replace('_', '-')}={TINY[key]}" for key in TINY if key != "flow"]
    run = datasets("build", "cavity", *options, "--cache", tmp_path, "--out", tmp_path / "m.h5")
    assert run.exit_code == 2 and "names no format" in run.output
    assert not list(tmp_path.iterdir())


def test_command_line_builds_and_lists(tmp_path):
    options = [f"--{key.replace('_', '-')}={TINY[key]}" for key in TINY if key != "flow"]
    command = ["build", "cavity", *options, "--cache", tmp_path / "cache"]
    assert "on one core" in datasets(*command, "--dry-run").output
    assert not (tmp_path / "cache").exists()

    built = datasets(*command, "--out", tmp_path / "mine.npz")
    assert built.exit_code == 0 and "Recording: 100%" in built.output
    assert ld.load_model(tmp_path / "mine.npz").n_modes == 4
    assert "Already built" in datasets(*command).output
    listing = datasets("list", "--cache", tmp_path / "cache").output
    assert "bundled:cavity_re30000" in listing and "cavity_re1000-pod4" in listing


def test_command_line_builds_from_snapshots_and_keeps_them(cells, tmp_path):
    path = tmp_path / "flow.nc"
    cells.rename(u="a", v="b").to_netcdf(path)
    command = ["build", path, "--viscosity", 0.1, "--modes", 3, "--velocity", "a,b"]
    built = datasets(*command)
    assert built.exit_code == 0 and "Divergence" in built.output and "defect" in built.output
    refused = datasets(*command, "--out", path)
    assert refused.exit_code == 2 and "overwrite" in refused.output
