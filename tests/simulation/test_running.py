"""`integrate` runs every term of a reduced model, in a, at the user's own times."""

import pickle
import warnings

import numpy as np
import pytest
from galerkin.systems import bundled, conservative_system, langevin, linear_system, with_closure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import lyapdist as ld
from lyapdist.galerkin.reduced import assemble
from lyapdist.simulation.ensemble import run_ensemble

UNEVEN = np.array([-3.0, -2.99, -2.5, -1.0, -0.95, 4.0])


def test_a_centred_model_runs_in_a():
    reduced = assemble(np.eye(4), np.array([0.5, -1, 2, 0]), conservative_system(0, 4), {})
    start = np.array([0.3, -0.7, 2.1, 0.1])
    run = ld.integrate(reduced, start, UNEVEN)
    exact = solve_ivp(
        lambda _, a: reduced.system.rhs(a), (-3, 4), start, t_eval=UNEVEN, rtol=1e-12, atol=1e-13
    )
    assert_allclose(run.states[0], exact.y.T, atol=1e-8)
    assert_array_equal(run.states[0, 0], start)


def test_without_a_seed_every_term_but_the_noise_runs_to_the_tolerance():
    reduced = langevin(memory=True)
    terms, n = reduced.closure, len(reduced.center)

    def drift(_, state):
        a, r = state[:n], state[n:]
        da = reduced.system.rhs(a) - a @ a * terms["damping"] * a + terms["memory_gain"] @ r
        return np.r_[da, terms["memory_feedback"] @ a + terms["memory_linear"] @ r]

    start = bundled().coefficients[0, :n]
    exact = solve_ivp(drift, (-3, 4), np.pad(start, (0, n)), t_eval=UNEVEN, rtol=1e-11, atol=1e-14)
    run = ld.integrate(reduced, start, UNEVEN, seed=None)
    assert_allclose(run.states[0], exact.y[:n].T, atol=1e-7 * np.abs(start).max())


def test_the_noise_has_its_exact_variance_at_uneven_times():
    reduced = with_closure(linear_system([[-0.5]]), damping=np.zeros(1), noise=np.full((1, 1), 2.0))
    states = ld.integrate(reduced, np.zeros((20_000, 1)), UNEVEN, seed=3).states[..., 0]
    exact = 4 * (1 - np.exp(-(UNEVEN + 3)))
    assert_allclose(states.var(axis=0), exact, rtol=0.12)
    assert_allclose(states.var(axis=0)[:3], exact[:3], rtol=0.03)


def test_it_is_the_run_that_a_study_scores():
    reduced = langevin(memory=True)
    scored = run_ensemble(bundled(), reduced, ld.SimulationSettings(duration=50))
    own = ld.integrate(reduced, scored.states[:, 0], scored.times)
    assert_array_equal(own.states, scored.states)
    other = ld.integrate(reduced, scored.states[:, 0], scored.times, seed=1)
    assert not np.allclose(other.states[:, -1], scored.states[:, -1])


def test_the_statistics_do_not_depend_on_how_often_states_are_asked_for():
    starts = bundled().coefficients[::250, :4]
    energies = [
        (ld.integrate(langevin(memory=True), starts, np.arange(0, 3000, step)).states ** 2).mean()
        for step in (0.25, 10.0)
    ]
    assert energies[0] == pytest.approx(energies[1], rel=0.05)


@pytest.mark.parametrize("name", ["system", "centered_system"])
def test_the_bare_system_of_a_model_with_a_closure_is_refused(name):
    bare = getattr(pickle.loads(pickle.dumps(langevin())), name)
    for derived in (bare, bare.truncate(3).energy_preserving().shift(np.ones(3))):
        with pytest.raises(ld.LyapdistError, match="without its damping"):
            ld.integrate(derived, np.zeros(derived.n_modes), [0, 1])
    with pytest.raises(ld.LyapdistError, match="without its damping"):
        ld.stabilize(bare, 4, 4, "pod")
    with warnings.catch_warnings(action="error"):
        ld.integrate(ld.stabilize(bundled(), 4, 12).system, np.zeros(4), [0, 1])


def test_one_time_gives_the_start_and_a_hopeless_run_ends():
    assert_array_equal(ld.integrate(langevin(), np.ones(4), [5.0]).states, np.ones((1, 1, 4)))
    run = ld.integrate(langevin(), np.zeros(4), [0, 1, 1e30], max_steps=1000)
    assert run.status == "step_budget"
    assert 100 < ld.integrate(langevin(), np.zeros(4), [0, 1e12], max_steps=1000).end_times[0] < 1e4
    assert np.isfinite(run.states[0]).all(axis=1).tolist() == [True, True, False]


def test_a_blow_up_is_stopped_within_few_steps():
    model = bundled()
    run = ld.integrate(ld.stabilize(model, 10, 10, "pod"), model.coefficients[0, :10], [0, 1e5])
    assert run.status == "blew_up" and run.steps[0] < 10_000


@pytest.mark.parametrize(("name", "held_out"), [("eddy_viscosity", True), ("skew", False)])
def test_a_fitted_model_is_scored_on_data_that_it_has_not_seen(name, held_out):
    short = ld.SimulationSettings(duration=5.0)
    options = {"tuning_runs": 1} if held_out else {}
    reduced = ld.stabilize(bundled(), 4, 4, name, simulation=short, **options)
    assert len(run_ensemble(bundled(), reduced, short).reference) == (2000 if held_out else 4000)
