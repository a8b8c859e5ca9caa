"""The figures that the methods must reach on the reference flows."""

from functools import cache

import numpy as np
import pytest

from lyapdist import SimulationSettings, integrate, load_model, simulate, stabilize

CAVITY, MIXING = "cavity_re30000", "mixing_layer_re500"
load = cache(load_model)


@pytest.fixture
def model(shared_data, flow):
    return load(shared_data / "computed" / f"{flow}.npz")


@pytest.mark.parametrize("name", ["paper", "newton"])
@pytest.mark.parametrize(("flow", "low", "high"), [(CAVITY, 0.89, 0.91), (MIXING, 0.77, 1)])
def test_the_papers_case(model, name, low, high):
    result = stabilize(model, 10, 100, name)
    assert result.status == "converged" and low <= result.xi <= high
    assert abs(simulate(model, result).scores["tke_error"]) < 0.25
    starts = model.coefficients[::250, :100] @ result.transform
    states = integrate(result.system, starts, np.linspace(0, 2000, 201)).states
    lyapunov = ((states - result.center) ** 2).sum(2)
    assert np.abs(lyapunov / lyapunov[:, :1] - 1).max() < 1e-9


@pytest.mark.parametrize("flow", [CAVITY, MIXING])
def test_pod_blows_up(model):
    assert simulate(model, stabilize(model, 10, 100, "pod")).status == "blew_up"


@pytest.mark.parametrize("flow", [CAVITY, MIXING])
def test_newton_converges_for_every_n(model):
    results = [stabilize(model, n, ratio * n) for n in range(4, 13) for ratio in (3, 10)]
    assert {result.status for result in results} == {"converged"}


@pytest.mark.parametrize("flow", ["cavity_transient"])
def test_newton_solves_the_hard_case_that_paper_cannot(model):
    assert stabilize(model, 10, 50).status == "converged"
    assert stabilize(model, 10, 50, "paper").status != "converged"


@pytest.mark.parametrize(("flow", "least"), [(CAVITY, 0.955), (MIXING, 0.97)])
def test_max_xi_beats_paper(model, least):
    result = stabilize(model, 10, 100, "max_xi")
    assert result.status == "converged" and result.xi >= least and result.center_ratio <= 0.1
    ours, papers = (
        simulate(model, one).scores for one in (result, stabilize(model, 10, 100, "paper"))
    )
    assert ours["covariance_error"] < papers["covariance_error"]
    assert ours["spectrum_error"] < papers["spectrum_error"]


@pytest.mark.parametrize("flow", [CAVITY])
def test_dissipative_holds_the_energy_on_unseen_data(model):
    result = stabilize(model, 10, 100, "dissipative")
    scores = simulate(model, result, SimulationSettings(held_out=True)).scores
    assert result.status == "converged" and result.xi >= 0.95 and abs(scores["tke_error"]) < 0.2
