import numpy as np
import pytest

from lyapdist.flows.kolmogorov import FORCE, Kolmogorov


def on_grid(solver, points):
    """The velocity, (3, x, y, z), and the points along an axis."""
    line = 2 * np.pi * np.arange(points) / points
    return solver.velocity(solver.coordinates(), line, line, line)[0], line


def spectrum_of(velocity):
    points = velocity.shape[-1]
    k = np.stack(np.meshgrid(*3 * [np.fft.fftfreq(points, 1 / points)], indexing="ij"))
    return np.fft.fftn(velocity, axes=(1, 2, 3), norm="forward"), k


def test_a_viscous_flow_reaches_the_laminar_profile_and_keeps_it():
    solver = Kolmogorov(2, 12, 0.1)
    for _ in range(2):
        solver.advance(500)
        velocity, y = on_grid(solver, 12)
        velocity[0] -= FORCE * 2 * np.sin(y)[:, None]
        assert np.abs(velocity).max() < 1e-6


def test_the_time_derivative_is_that_of_a_plain_fft_solver():
    solver, step = Kolmogorov(40, 16, 1 / 16), 0.01
    solver.advance(60)
    fine = Kolmogorov(40, 16, step)
    fine.restore(solver.state())
    flows = []
    for _ in range(5):
        fine.advance(1)
        flows.append(on_grid(fine, 16)[0])
    rate, _ = spectrum_of(np.tensordot([1, -8, 0, 8, -1], flows, 1) / (12 * step))

    u, (series, k) = flows[2], spectrum_of(flows[2])
    gradient = np.fft.ifftn(1j * k[:, None] * series, axes=(2, 3, 4), norm="forward").real
    force = -np.einsum("jxyz,jixyz->ixyz", u, gradient)
    force[0] += FORCE * np.sin(on_grid(fine, 16)[1])[:, None]
    k2, truth = np.sum(k**2, axis=0), spectrum_of(force)[0] * (np.abs(k).max(axis=0) <= 5)
    truth -= k * np.sum(k * truth, axis=0) / np.maximum(k2, 1) + k2 * series / 40
    assert np.linalg.norm(rate - truth) < 1e-5 * np.linalg.norm(truth)
    assert np.abs(np.sum(k * series, axis=0)).max() < 1e-12
    assert fine.energy() == pytest.approx(np.mean(np.sum(flows[-1] ** 2, axis=0)) / 2)


def test_the_order_in_time_is_four():
    ends = []
    for steps in (8, 16, 32):
        solver = Kolmogorov(40, 12, 1 / steps)
        solver.advance(steps)
        ends.append(solver.coordinates())
    coarse, fine = np.linalg.norm(np.diff(ends, axis=0), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_power_less_dissipation_is_the_gain_in_energy():
    solver, budget = Kolmogorov(40, 16, 1 / 8), []
    for _ in range(200):
        solver.advance(2)
        velocity, y = on_grid(solver, 12)
        series, k = spectrum_of(velocity)
        power = np.mean(FORCE * np.sin(y)[:, None] * velocity[0])
        dissipation = np.sum(np.sum(k**2, axis=0) * np.abs(series) ** 2) / 40
        budget.append((power, dissipation, solver.energy()))
    power, dissipation, energy = np.transpose(budget)
    gained = np.trapezoid(power - dissipation, dx=0.25)
    assert abs(gained - (energy[-1] - energy[0])) < 2e-3 * np.trapezoid(dissipation, dx=0.25)
