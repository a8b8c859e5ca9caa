import numpy as np
import pytest
from galerkin.systems import conservative_system, linear_system, lorenz, random_system
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import jv

from lyapdist import GalerkinSystem, LyapdistError, integrate
from lyapdist.kernels.lanes import kernel

TANGENT = GalerkinSystem([1.0], [[0.0]], [[[1.0]]])


def scipy_states(rhs, start, times):
    solution = solve_ivp(
        lambda _, a: rhs(a), times[[0, -1]], start, "DOP853", times, rtol=1e-13, atol=1e-13
    )
    return solution.y.T


@pytest.mark.parametrize(("n", "members"), [(1, 1), (2, 3), (3, 8), (6, 9), (13, 17)])
def test_it_agrees_with_scipy(n, members):
    system, rng = random_system(n, n).energy_preserving(), np.random.default_rng(0)
    starts, times = rng.normal(size=(members, n)), 3 + np.sort(rng.uniform(0, 0.5, 20))
    run = integrate(system, starts, times)
    assert run.status == "completed" and run.states.shape == (members, 20, n)
    for member in {0, members // 2, members - 1}:
        expected = scipy_states(system.rhs, starts[member], times)
        assert_allclose(run.states[member], expected, atol=1e-9)


def test_the_error_follows_the_tolerance():
    times = np.linspace(0, 2, 5)
    expected = scipy_states(lorenz().rhs, [1, 2, 20], times)
    for tolerance in (1e-4, 1e-7, 1e-10):
        states = integrate(lorenz(), [1, 2, 20], times, tolerance=tolerance).states[0]
        assert np.abs(states - expected).max() < 300 * tolerance


@given(st.integers(0, 10**6), st.integers(2, 7))
def test_a_conservative_system_keeps_v(seed, n):
    starts = np.random.default_rng(seed).normal(size=(3, n))
    energy = (integrate(conservative_system(seed, n), starts, np.arange(50.0)).states ** 2).sum(-1)
    assert np.abs(energy / energy[:, :1] - 1).max() < 1e-9


@pytest.mark.parametrize(("time", "size"), [(1e-30, 1e20), (1e25, 1e-40)])
def test_units_do_not_matter(time, size):
    system, times, start = lorenz(), np.linspace(0, 1, 5), np.array([1.0, 2, 20])
    scaled = GalerkinSystem(system.constant, system.linear / time, system.quadratic / (time * size))
    states = integrate(scaled, start * size, times * time).states
    assert_allclose(states / size, integrate(system, start, times).states, rtol=1e-9)


def test_series_with_gaps_from_a_start_at_zero():
    times = np.linspace(0, 1.5, 7)
    assert_allclose(integrate(TANGENT, [0], times).states[0, :, 0], np.tan(times), rtol=1e-10)
    quadratic = np.zeros((2, 2, 2))
    quadratic[1] = np.eye(2)  # y' = t² + y², whose series has only every fourth term
    riccati = integrate(GalerkinSystem([1, 0], np.zeros((2, 2)), quadratic), [0, 0], [0, 1.5])
    exact = 1.5 * jv(0.75, 1.125) / jv(-0.25, 1.125)
    assert riccati.states[0, 1, 1] == pytest.approx(exact, rel=1e-10)


def test_rest_and_decay_past_underflow_complete():
    assert not integrate(lorenz(), np.zeros(3), [0, 1e6]).states.any()
    run = integrate(linear_system([[-1.0]]), [1], [0, 500, 2000])
    assert run.status == "completed"
    assert_allclose(run.states[0, :, 0], [1, np.exp(-500), 0], rtol=1e-6, atol=1e-250)


def test_a_blow_up_stops_only_its_own_member():
    times = np.linspace(0, 2, 21)
    run = integrate(TANGENT, [[0], [-10]], times, max_energy=1e50)
    assert run.outcomes == ("blew_up", "completed") and run.steps.max() < 1000
    assert run.blowup_time == pytest.approx(np.pi / 2)
    assert np.array_equal(np.isnan(run.states[0, :, 0]), times > np.pi / 2)
    assert_allclose(run.states[1, :, 0], np.tan(times - np.arctan(10)), rtol=1e-9)


def test_members_can_stop_together_at_an_energy():
    starts, times = [[-10]] * 9 + [[0]], np.linspace(0, 2, 21)
    run = integrate(TANGENT, starts, times, max_energy=200, stop_together=True)
    assert np.arctan(20) <= run.blowup_time < np.pi / 2
    assert np.isnan(run.states[:, 16:]).all() and np.isfinite(run.states[:, :16]).all()


def test_the_step_budget_is_a_status():
    run = integrate(lorenz(), [1, 2, 20], np.arange(100.0), max_steps=50)
    assert run.status == "step_budget" and run.steps[0] == 50 and np.isnan(run.blowup_time)
    assert np.array_equal(np.isnan(run.states[0, :, 0]), run.times > run.end_times[0])


def test_one_alpha_makes_v_logistic():
    starts, times = np.random.default_rng(0).normal(size=(4, 5)), np.linspace(0, 4, 9)
    run = integrate(conservative_system(0, 5), starts, times, relaxation=0.3, target_energy=2.0)
    first = (starts**2).sum(1)[:, None] / 2
    logistic = 2 / (1 + (2 / first - 1) * np.exp(-2 * 0.3 * 2 * times))
    assert_allclose((run.states**2).sum(-1) / 2, logistic, rtol=1e-10)


@pytest.mark.parametrize("system", [conservative_system(1, 3), linear_system(np.eye(3))])
def test_one_alpha_a_mode_agrees_with_scipy(system):
    alpha, start, times = np.array([0.1, 0.0, 0.7]), [1.0, -2, 0.5], np.linspace(0, 2, 9)
    expected = scipy_states(lambda z: system.rhs(z) + alpha * (1 - z @ z / 2) * z, start, times)
    run = integrate(system, start, times, relaxation=alpha, target_energy=1.0)
    assert_allclose(run.states[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"system": "lorenz"}, "GalerkinSystem"),
        ({"initial": [1, 2]}, "shape"),
        ({"initial": [[1, 2, 3], [1]]}, "ragged"),
        ({"initial": [1, 2, np.nan]}, "NaN"),
        ({"initial": [1e200, 0, 0]}, "units"),
        ({"times": [1, 0]}, "increase"),
        ({"times": []}, "nothing"),
        ({"initial": np.ones((1000, 3)), "times": np.arange(1e5)}, "limit"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_steps": 0.5}, "max_steps"),
        ({"relaxation": 1.0}, "target_energy"),
        ({"relaxation": [1.0, 2.0], "target_energy": 1}, "one a mode"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(LyapdistError, match=cause):
        integrate(**{"system": lorenz(), "initial": [1, 2, 3], "times": [0, 1]} | change)


def test_a_kernel_compiles_where_nothing_can_be_cached():
    assert kernel(eval("lambda x: 2 * x"))(21) == 42  # numba finds no cache folder for it
