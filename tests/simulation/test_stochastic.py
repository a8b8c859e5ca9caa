"""The stochastic integrator and its bounds, against exact solutions and SciPy."""

import numpy as np
import pytest
from galerkin.systems import linear_system, random_system
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_lyapunov

from lyapdist.galerkin.closure import stochastic_bounds
from lyapdist.simulation.integration import integrate_stochastic
from lyapdist.simulation.spectra import welch

MEMORY = ("memory_gain", "memory_feedback", "memory_linear", "memory_noise")


def random_closure(n, has_memory):
    rng = np.random.default_rng(n)
    closure = {"damping": rng.uniform(0.1, 1, n), "noise": rng.normal(size=(n, n))}
    if has_memory:
        closure |= {name: rng.normal(size=(n, n)) / n for name in MEMORY}
        closure["memory_linear"] -= 2 * np.eye(n)
    return closure


@pytest.mark.parametrize("has_memory", [False, True])
def test_an_ornstein_uhlenbeck_process_has_its_covariance_and_spectrum(has_memory):
    linear = np.array([[-0.2, -1.0, 0.3], [1.2, -0.1, 0], [0, 0.4, -0.5]])
    closure = random_closure(3, has_memory) | {"damping": np.zeros(3)}
    times = 0.2 * np.arange(30_000)
    run = integrate_stochastic(linear_system(linear), closure, np.zeros((12, 3)), times)
    states, noise = run.states[:, 500:], closure["noise"]
    if has_memory:
        gain, feedback, own, more = (closure[name] for name in MEMORY)
        linear, noise = np.block([[linear, gain], [feedback, own]]), np.vstack([noise, more])
    expected = solve_continuous_lyapunov(linear, -noise @ noise.T)[:3, :3]
    found = np.einsum("mti,mtj->ij", states, states) / states[..., 0].size
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)
    frequencies, power = (part[2:130] for part in welch(states, 0.2, 2048))
    response = np.linalg.inv(2j * np.pi * frequencies[:, None, None] * np.eye(len(linear)) - linear)
    exact = 2 * (np.abs(response[:, :3] @ noise) ** 2).sum(axis=(1, 2))
    assert_allclose(power.reshape(-1, 8).mean(1), exact.reshape(-1, 8).mean(1), rtol=0.1)


def test_a_double_well_has_its_exact_mean_energy():
    closure, times = {"damping": np.ones(1), "noise": np.ones((1, 1))}, 0.05 * np.arange(40_000)
    states = integrate_stochastic(linear_system([[1.0]]), closure, np.ones((8, 1)), times).states
    moments = [quad(lambda a, p=p: a**p * np.exp(a**2 - a**4 / 2), -5, 5)[0] for p in (2, 0)]
    assert (states**2).mean() == pytest.approx(moments[0] / moments[1], rel=0.02)


@pytest.mark.parametrize("size", [0.5, 30.0])
@pytest.mark.parametrize(("n", "has_memory"), [(1, False), (2, True), (4, False), (7, True)])
def test_the_drift_agrees_with_scipy(n, has_memory, size):
    system, closure = random_system(n, n).energy_preserving(), random_closure(n, has_memory)
    gain, feedback, own, _ = (closure.get(name, np.zeros((n, n))) for name in MEMORY)

    def drift(_, state):
        a, r = state[:n], state[n:]
        damped = system.rhs(a) - a @ a * closure["damping"] * a
        return np.r_[damped + gain @ r, feedback @ a + own @ r]

    starts, times = size * np.random.default_rng(0).normal(size=(9, n)), np.linspace(0, 0.5, 6)
    run = integrate_stochastic(system, closure, starts, times, seed=None)
    exact = solve_ivp(drift, (0, 0.5), np.pad(starts[8], (0, n)), t_eval=times, rtol=1e-9).y[:n].T
    assert np.abs(run.states[8] - exact)[1:].max() < 3e-3 * np.abs(exact[1:]).max()


def test_the_bounds_are_exact_where_they_can_be():
    ring = linear_system([[0.5, -1], [1, 0.5]])
    bounds = stochastic_bounds(ring, {"damping": np.full(2, 2.0), "noise": np.zeros((2, 2))})
    assert bounds == pytest.approx({"absorbing_radius": 0.5, "mean_tke_bound": 0.125})


@pytest.mark.parametrize("has_memory", [False, True])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_bounds_hold_from_far_away(n, has_memory):
    system, closure = random_system(n, n).energy_preserving(), random_closure(n, has_memory)
    starts, times = 100 * np.random.default_rng(0).normal(size=(8, n)), 0.05 * np.arange(4000)
    noisy, drift = (
        np.linalg.norm(
            integrate_stochastic(system, closure, starts, times, seed=seed).states, axis=2
        )
        for seed in (0, None)
    )
    bounds = stochastic_bounds(system, closure)
    assert drift[:, 1000:].max() <= bounds["absorbing_radius"] * (1 + 1e-6)
    assert (noisy[:, 200:] ** 2).mean() / 2 <= bounds["mean_tke_bound"] < 50


def test_a_run_is_repeatable_and_stops_at_its_limits():
    closure, times = random_closure(2, False) | {"damping": np.zeros(2)}, np.arange(200.0)

    def run(growth, **limits):
        system = linear_system(growth * np.eye(2))
        return integrate_stochastic(system, closure, np.ones((9, 2)), times, **limits)

    assert_array_equal(run(-1).states, run(-1).states)
    assert len(np.unique(run(-1).states[:, -1, 0])) == 9
    assert run(-1, max_steps=20).status == "step_budget"
    blown = run(1, max_energy=1e20)
    assert blown.status == "blew_up" and 20 < blown.blowup_time < 26
    assert np.isnan(blown.states[:, 30:]).all()
