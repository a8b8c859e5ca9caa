"""Seeds, and records that go on beyond the snapshots."""

import numpy as np
import pytest

from lyapdist import LyapdistError, load_model
from lyapdist.building.builds import build_cached
from lyapdist.building.recipes import parse_recipe
from lyapdist.flows import simulation
from lyapdist.flows.recipe import FlowRecipe, schedule_for
from lyapdist.flows.simulation import Simulation

SMALL = {"spin_up": 6, "n_snapshots": 20, "modes": 4, "spacing": 0.25}
RECIPES = [
    SMALL | {"flow": "cavity", "reynolds": 1000, "resolution": 16},
    SMALL | {"flow": "mixing_layer", "reynolds": 200, "resolution": 64},
    SMALL | {"flow": "kolmogorov", "reynolds": 40, "resolution": 12},
]
each_flow = pytest.mark.parametrize("table", RECIPES, ids=lambda table: table["flow"])


def built(recipe, cache, progress=None):
    """The model is not kept, so that the next build has only the simulation to go by."""
    path = build_cached(recipe, cache, progress)
    model = load_model(path)
    path.unlink()
    return model


def fields(folder, **table):
    run = Simulation(schedule_for(FlowRecipe(**table)), folder)
    run.run()
    return run.snapshots.read()


@each_flow
def test_a_seed_fixes_the_run_and_another_changes_it(table, tmp_path):
    first, again, other = (
        fields(tmp_path / str(index), **table, seed=seed) for index, seed in enumerate([1, 1, 2])
    )
    assert (first == again).all()
    assert np.linalg.norm(first - other) > 1e-3 * np.linalg.norm(first)


@each_flow
def test_later_samples_are_projected_on_the_modes_of_the_first(table, tmp_path):
    model = built(FlowRecipe(**table, n_samples=70), tmp_path / "long")
    short = built(FlowRecipe(**table), tmp_path / "short")
    assert (model.system.quadratic == short.system.quadratic).all()
    assert (model.pod_eigenvalues == short.pod_eigenvalues).all()

    every = fields(tmp_path / "every", **table | {"n_snapshots": 70})
    every -= every[:20].mean(axis=0)
    expected = every @ np.linalg.svd(every[:20], full_matrices=False)[2][:4].T
    expected *= np.sign(expected[0] * model.coefficients[0])
    np.testing.assert_allclose(model.coefficients, expected, atol=1e-5 * np.abs(expected).max())
    np.testing.assert_allclose(model.tke, np.sum(every**2, axis=1) / 2, rtol=1e-4)
    np.testing.assert_allclose(model.times, 0.25 * np.arange(70))
    share = np.sum(expected[20:] ** 2) / np.sum(every[20:] ** 2)
    assert model.metadata["held_out_energy"] == pytest.approx(share, rel=1e-3)
    assert next(tmp_path.glob("long/work/*/snapshots.f32")).stat().st_size == every[:20].size * 4


def test_an_interrupted_record_goes_on_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "CHECKPOINT_SECONDS", 0)
    recipe, shares = FlowRecipe(**RECIPES[2], n_samples=100), []

    def interrupt(stage, done):
        if stage == "Recording coefficients":
            shares.append(done)
            raise KeyboardInterrupt

    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            built(recipe, tmp_path / "parts", interrupt)
    assert shares == [0.4, 0.8, 1.0]
    whole = built(recipe, tmp_path / "whole").fingerprint
    assert built(recipe, tmp_path / "parts").fingerprint == whole
    next((tmp_path / "parts").glob("work/*/record-*.f64")).write_bytes(b"cut short")
    assert built(recipe, tmp_path / "parts").fingerprint == whole


def test_spatial_modes_of_the_box_are_orthonormal(tmp_path):
    model = built(FlowRecipe(**RECIPES[2], spatial_modes=True), tmp_path)
    assert model.spatial_modes.shape == (4, 3, 32, 32, 32)
    assert list(model.metadata["grid"]) == ["x", "y", "z"]
    modes = model.spatial_modes.reshape(4, -1)
    np.testing.assert_allclose(modes @ modes.T / 32**3, np.eye(4), atol=1e-6)


def test_a_record_cannot_be_shorter_than_its_snapshots():
    with pytest.raises(LyapdistError, match="less than the 4000 snapshots"):
        parse_recipe({"flow": "cavity", "reynolds": 20000, "n_samples": 100})
