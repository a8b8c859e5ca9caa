import tomllib
from pathlib import Path

import numpy as np
import pytest
from galerkin.systems import rhs_misfit

import lyapdist as ld
from lyapdist.building.recipes import parse_recipe
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import schedule_for
from lyapdist.formats.loading import bundled_names

RECIPE_FILE = Path(__file__).parents[2] / "studies" / "recipes" / "bundled.toml"
RECIPES = tomllib.loads(RECIPE_FILE.read_text(encoding="utf-8"))["datasets"]


def test_every_bundled_model_has_a_recipe():
    assert sorted(bundled_names()) == sorted(RECIPES)


@pytest.mark.parametrize("name", RECIPES)
def test_bundled_model_matches_its_recipe_and_its_data(name):
    model, recipe = ld.load_model(f"bundled:{name}"), parse_recipe(RECIPES[name])
    simulation, schedule = model.metadata["simulation"], schedule_for(recipe)
    assert parse_recipe(model.metadata["recipe"]) == recipe
    assert simulation["resolution"] == schedule.main.resolution
    assert simulation["time_step"] == schedule.spacing / schedule.main.steps_per_sample
    assert simulation["settled"] and simulation["spectral_tail"] < FLOWS[recipe.flow].tail_limit
    assert model.coefficients.shape == (schedule.n_snapshots, recipe.modes)
    # In turbulence the modes that are left out drive the others, and its model says so.
    misfit = {"kolmogorov": 0.35, "couette": 0.5}.get(recipe.flow, 0.05)
    assert rhs_misfit(model.system, model.coefficients, model.times) < misfit
    assert not model.metadata["warnings"]
    assert model.system.energy_defect < 1e-7  # single precision


def test_turbulence_has_the_energy_of_an_independent_fft_solver():
    model = ld.load_model("bundled:kolmogorov_re40")
    assert model.tke.mean() == pytest.approx(0.39, rel=0.15)
    shares = np.cumsum(model.pod_eigenvalues)[[9, 49, 99]] / 2 / model.tke.mean()
    assert shares == pytest.approx([0.40, 0.71, 0.82], abs=0.04)


def test_cavity_gives_the_papers_xi():
    model = ld.load_model("bundled:cavity_re30000")
    result = ld.stabilize(model, n_modes=10, n_basis=100, stabilizer="paper")
    assert result.status == "converged" and result.xi == pytest.approx(0.9014, abs=0.05)


def test_cavity_agrees_with_an_independent_simulation(shared_data):
    ours = ld.load_model("bundled:cavity_re30000")
    theirs = ld.load_model(shared_data / "computed" / "cavity_re30000.npz")
    assert ours.tke.mean() == pytest.approx(theirs.tke.mean(), rel=0.15)
    shares = [model.pod_eigenvalues[:10].sum() / 2 / model.tke.mean() for model in (ours, theirs)]
    assert shares[0] == pytest.approx(shares[1], abs=0.05)
