import itertools
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import lyapdist as ld
from lyapdist.flows.clamped_basis import legendre_values
from lyapdist.flows.couette import LENGTH, WIDTH, Couette

Y, Y_WEIGHTS = np.polynomial.legendre.leggauss(20)
GRID = np.arange(12) / 12


def wall_shear(solver):
    """The mean of du/dy over both walls. It is also their power, over that in laminar flow."""
    at_walls = np.sqrt(2) * legendre_values(np.array([-1.0, 1.0]), len(solver._derivative))
    profile = solver._toroidal @ solver._states[0][solver._resolution :, 0, 0].real
    return 1 + float(np.mean(at_walls @ solver._derivative @ profile))


def enstrophy(solver):
    """The mean of |ω|², which is the dissipation over that in laminar flow."""
    return float(solver._squares(solver._series(solver._states[0])[3:]).sum())


def velocity(solver):
    """(3, x, y, z)."""
    return solver.velocity(solver.coordinates(), LENGTH * GRID, Y, WIDTH * GRID)[0]


def mean(field):
    return field.mean(axis=(-3, -1)) @ Y_WEIGHTS / 2


def test_a_viscous_flow_reaches_the_laminar_profile():
    solver = Couette(5, 12, 0.1)
    solver.advance(400)
    laminar = np.zeros((3, 12, 20, 12))
    laminar[0] = Y[:, None]
    np.testing.assert_allclose(velocity(solver), laminar, atol=1e-6)
    assert (wall_shear(solver), enstrophy(solver)) == pytest.approx((1, 1), abs=1e-5)


def test_rolls_and_streaks_decay_at_the_rates_of_stokes_modes():
    reynolds, k = 20, 2 * np.pi / WIDTH
    roll = brentq(lambda gamma: gamma * np.tan(gamma) + k * np.tanh(k), 1.6, np.pi)
    for function, component, gamma in [(0, 1, roll), (12, 0, np.pi / 2)]:
        solver = Couette(reynolds, 12, 0.02)
        start = np.zeros_like(solver.state()["states"])
        start[0, function, 0, 1] = 1e-3
        solver.restore({"states": start, "products": []})
        sizes = []
        for steps in (200, 50):
            solver.advance(steps)
            sizes.append(mean(velocity(solver)[component].std(axis=2, keepdims=True)))
        assert np.log(sizes[0] / sizes[1]) == pytest.approx((k**2 + gamma**2) / reynolds, rel=1e-3)


def test_the_energy_grows_by_the_walls_power_less_the_dissipation():
    solver, history = Couette(100, 20, 0.01), []
    solver.advance(100)
    for _ in range(101):
        solver.advance(2)
        history.append((solver.energy(), wall_shear(solver), enstrophy(solver)))
    energy, power, dissipation = np.transpose(history)
    gain = np.sum((power - dissipation)[1:] + (power - dissipation)[:-1]) * 0.01 / 100
    assert energy[-1] - energy[0] == pytest.approx(gain, abs=1e-3 * 2 * dissipation.mean() / 100)


def test_coordinates_have_the_norm_of_the_velocity_and_the_walls_hold_it():
    solver = Couette(500, 12, 0.05)
    solver.advance(40)
    departure = velocity(solver)
    departure[0] -= Y[:, None]
    assert mean(departure**2).sum() == pytest.approx(np.sum(solver.coordinates() ** 2), rel=1e-5)
    walls = solver.velocity(solver.coordinates(), GRID, np.array([-1.0, 1.0]), GRID)[0]
    walls[0] -= [[-1], [1]]
    assert np.abs(walls).max() < 1e-5


def test_steps_are_of_third_order():
    def after_a_time(steps):
        solver = Couette(100, 12, 0.4 / steps)
        # The first two steps are of lower order, so they are taken from a fine run.
        fine, states, products = Couette(100, 12, 0.4 / 256), [], []
        fine.advance(256 - 3 * 256 // steps)
        for _ in range(3):
            fine.advance(256 // steps)
            states.insert(0, fine.state()["states"][0])
            fine.advance(1)
            products.insert(0, fine.state()["products"][0])
            fine.restore({"states": fine.state()["states"][1:], "products": []})
        solver.restore({"states": states, "products": products[1:]})
        solver.advance(4 * steps)
        return solver.coordinates()

    coarse, middle, fine = map(after_a_time, (8, 16, 32))
    assert np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine) == pytest.approx(8, 0.2)


def test_a_restored_solver_goes_on_bit_for_bit_and_seeds_differ():
    solver, other = Couette(500, 12, 0.05, seed=0), Couette(500, 12, 0.05, seed=1)
    assert np.linalg.norm(solver.coordinates() - other.coordinates()) > 0.1
    solver.advance(5)
    other.restore(solver.state())
    solver.advance(5)
    other.advance(5)
    np.testing.assert_array_equal(solver.coordinates(), other.coordinates())


def test_a_flow_that_turns_laminar_stops_the_build(tmp_path):
    with pytest.raises(ld.LyapdistError, match=r"Re 30 turned laminar.*raise reynolds"):
        ld.build_model(
            flow="couette", reynolds=30, resolution=12, time_step=0.25, cache_dir=tmp_path
        )


@pytest.mark.parametrize("death", [15, 45, 75], ids=["spin-up", "snapshots", "further"])
def test_turbulence_that_dies_once_is_taken_back_without_a_break(tmp_path, monkeypatch, death):
    recipe = {"flow": "couette", "reynolds": 300, "resolution": 12, "spacing": 0.1, "modes": 6}
    recipe |= {"spin_up": 3, "n_snapshots": 30, "n_samples": 70, "homogeneous": []}
    monkeypatch.setattr("lyapdist.flows.simulation._MARK_INTERVAL", 0.2)
    advance, calls = Couette.advance, itertools.count(1)

    def dying(solver, steps):
        advance(solver, steps)
        if next(calls) == death:
            solver.restart(0 * solver.coordinates(), 0.0, [0])

    with warnings.catch_warnings(action="ignore", category=ld.LyapdistWarning):
        spared = ld.build_model(**recipe, cache_dir=tmp_path / "spared")
        monkeypatch.setattr(Couette, "advance", dying)
        monkeypatch.setattr("lyapdist.flows.simulation._BATCH", 4)
        rescued = ld.build_model(**recipe, cache_dir=tmp_path / "rescued")
    assert [one.metadata["simulation"]["rewinds"] for one in (spared, rescued)] == [0, 1]
    np.testing.assert_allclose(rescued.tke, spared.tke, rtol=0.01)


@pytest.mark.slow
def test_turbulence_has_three_times_the_laminar_shear_and_balances_its_power():
    solver, history = Couette(500, 24, 0.04), []
    solver.advance(2500)
    for _ in range(500):
        solver.advance(25)
        history.append((wall_shear(solver), enstrophy(solver), solver.energy()))
    shear, dissipation, energy = np.transpose(history)
    assert shear.mean() == pytest.approx(3.0, abs=0.3)
    assert shear.mean() - dissipation.mean() == pytest.approx(energy[-1] - energy[0], abs=0.01)


def test_the_projected_equations_hold_where_the_modes_span_the_snapshots():
    recipe = {"reynolds": 500, "resolution": 12, "spin_up": 20, "spacing": 0.08, "n_snapshots": 60}
    with warnings.catch_warnings(action="ignore"):  # it is neither settled nor resolved
        model = ld.build_model(flow="couette", homogeneous=[], modes=12, **recipe)
    assert model.metadata["rhs_misfit"] < 0.01
