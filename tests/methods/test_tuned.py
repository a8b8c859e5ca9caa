from dataclasses import replace

import numpy as np
import pytest
from galerkin.systems import bundled, in_other_units, linear_system
from numpy.testing import assert_allclose, assert_array_equal

from lyapdist import (
    FlowModel,
    GalerkinSystem,
    SimulationSettings,
    integrate,
    simulate,
    stabilize,
    trapping_region,
)

TUNED = ["dissipative", "eddy_viscosity", "trapping", "data_fit"]
QUICK = {"simulation": SimulationSettings(duration=100.0), "tuning_runs": 3}


def first_half(model):
    half = len(model.times) // 2
    return replace(model, coefficients=model.coefficients[:half], times=model.times[:half])


@pytest.mark.parametrize("name", TUNED)
def test_the_second_half_is_never_seen(name):
    model = bundled()
    spoiled = np.array(model.coefficients)
    spoiled[len(spoiled) // 2 :] *= -3
    plain = stabilize(model, 4, 30, name, **QUICK)
    other = stabilize(replace(model, coefficients=spoiled), 4, 30, name, insist=True, **QUICK)
    assert plain.parameters == other.parameters and plain.parameters
    assert_array_equal(plain.system.linear, other.system.linear)


@pytest.mark.parametrize("name", TUNED[:3])
def test_dampings_have_no_units(name):
    plain = stabilize(bundled(), 4, 30, name, tuning_runs=1)
    scaled = stabilize(in_other_units(bundled(), 50, 1e3), 4, 30, name, tuning_runs=1)
    assert_allclose(scaled.transform, plain.transform, atol=1e-8)
    assert_allclose(scaled.system.linear * 50, plain.system.linear, atol=1e-8)


def test_dissipative_loses_energy_at_its_rate():
    model, result = first_half(bundled()), stabilize(bundled(), 6, 40, "dissipative", **QUICK)
    states = model.coefficients @ result.transform
    rates, rate = result.system.rhs(states), np.linalg.norm(model.system.linear) / 40**0.5
    assert_allclose(rates.mean(0), 0, atol=1e-10)
    loss = -(states * rates).mean(0) / (states**2).mean(0)
    assert_allclose(loss, result.parameters["epsilon"] * rate, rtol=1e-6)


def wake(growth):
    """A mean-field model whose limit cycle has radius² `growth`, with data of `growth` 0.1."""
    quadratic = np.zeros((3, 3, 3))
    quadratic[0, 0, 2], quadratic[1, 1, 2], quadratic[2, 0, 0], quadratic[2, 1, 1] = -1, -1, 1, 1
    linear = [[growth, -1, 0], [1, growth, 0], [0, 0, -1]]
    times = np.arange(800) / 4
    data = np.c_[0.1**0.5 * np.cos(times), 0.1**0.5 * np.sin(times), np.full(800, 0.1)]
    return FlowModel(GalerkinSystem(np.zeros(3), linear, quadratic), None, data, times)


@pytest.mark.parametrize("growth", [0.3, 0.05])
def test_eddy_viscosity_finds_the_known_balance(growth):
    model = wake(growth)
    result = stabilize(model, 3, 3, "eddy_viscosity")
    damping = result.parameters["nu"] * np.linalg.norm(model.system.linear) / 3**0.5
    energy = (growth - damping) * (1 + damping) + (growth - damping) ** 2
    assert result.status == "converged" and energy == pytest.approx(0.11, rel=0.03)


def test_a_tuning_without_balance_says_so():
    model = replace(wake(0.1), system=linear_system(0.3 * np.eye(3)))  # all or nothing
    result = stabilize(model, 3, 3, "eddy_viscosity", tuning_runs=6, insist=True)
    assert result.status == "no_balance" and "nu" in result.message


@pytest.mark.parametrize("gamma", [0.005, 0.02])
def test_trapping_returns_a_ball_that_traps(gamma):
    result = stabilize(bundled(), 5, 40, "trapping", gamma=gamma, **QUICK)
    linear, rate = result.centered_system.linear, np.linalg.norm(bundled().system.linear) / 40**0.5
    assert result.status in ("converged", "no_balance")
    assert np.linalg.eigvalsh(linear + linear.T)[-1] / 2 <= -gamma * rate
    radius = trapping_region(result.system, result.center).tight_radius
    times = np.linspace(0, 5 / (gamma * rate), 50)
    states = integrate(result.centered_system, 3 * radius * np.eye(5), times).states
    inside = np.linalg.norm(states, axis=2) <= radius
    assert inside[:, -1].all() and (inside[:, 1:] >= inside[:, :-1]).all()


def test_trapping_says_when_it_has_no_certificate():
    model = replace(wake(0.1), system=linear_system(np.diag([1.0, 1, -1])))
    assert stabilize(model, 2, 3, "trapping", insist=True, **QUICK).status == "no_certificate"


def test_data_fit_is_stable_and_keeps_most_of_xi():
    model = bundled("mixing_layer_re500")
    fitted, plain = stabilize(model, 4, 40, "data_fit"), stabilize(model, 4, 40, "max_xi")
    assert fitted.status == "converged" and fitted.residual <= 1e-10
    assert fitted.parameters["weight"] > 0 and 0.8 * plain.xi <= fitted.xi < plain.xi
    seen = SimulationSettings(held_out=False)
    scores = [simulate(first_half(model), one, seen).scores for one in (fitted, plain)]
    assert scores[0]["covariance_error"] < scores[1]["covariance_error"]
