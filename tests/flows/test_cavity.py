import numpy as np
import pytest
from scipy import optimize

from lyapdist.flows.cavity import Cavity
from lyapdist.flows.clamped_basis import ClampedBasis, StokesSolver


def stream_function(cavity, x, y):
    """∫ u dy from the floor, by a quadrature that is exact for the cavity's polynomials."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    heights = (y + 1) * (nodes + 1) / 2 - 1
    u = cavity.velocity(cavity.coordinates()[None], np.array([x]), heights)[0, 0, 0]
    return u @ weights * (y + 1) / 2


@pytest.mark.parametrize(
    ("reynolds", "resolution", "duration", "least_psi", "energy"),
    [
        (100, 24, 60, -0.0836916, 0.01882491),
        (400, 24, 150, -0.0858975, 0.02131536),
        (1000, 32, 450, -0.0871985, 0.02276686),
    ],
)
def test_steady_flow_matches_reference_values_to_five_digits(
    reynolds, resolution, duration, least_psi, energy
):
    cavity = Cavity(reynolds, resolution, time_step=0.025)
    cavity.advance(duration * 40)
    found = optimize.minimize(
        lambda point: stream_function(cavity, *point),
        [0.1, 0.2],
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    )
    # The reference values are for the unit square, which is half as wide.
    assert found.fun / 2 == pytest.approx(least_psi, rel=5e-6)
    assert cavity.energy() / 4 == pytest.approx(energy, rel=5e-6)


def test_time_stepping_is_third_order():
    start = Cavity(1000, 24, 0.02)
    start.advance(250)

    def flow_after(steps):
        cavity = Cavity(1000, 24, 1 / steps, below=start)
        cavity.advance(steps)
        return cavity.coordinates()

    flows = [flow_after(steps) for steps in (50, 100, 200, 400)]
    changes = np.linalg.norm(np.diff(flows, axis=0), axis=1)
    np.testing.assert_allclose(np.log2(changes[:-1] / changes[1:]), 3, atol=0.1)


def test_walls_are_at_rest_and_the_lid_moves():
    cavity = Cavity(500, 16, 0.02)
    cavity.advance(100)
    line = np.linspace(-1, 1, 9)
    velocity = cavity.velocity(cavity.coordinates()[None], line, line)[0]
    assert np.abs(velocity[:, 1:-1, 1:-1]).max() > 0.01
    velocity[0, :, -1] -= (1 - line**2) ** 2
    velocity[:, 1:-1, 1:-1] = 0
    np.testing.assert_allclose(velocity, 0, atol=1e-11)


def test_a_finer_cavity_takes_over_the_same_flow():
    coarse = Cavity(500, 16, 0.02)
    coarse.advance(100)
    fine = Cavity(900, 26, 0.01, below=coarse)
    line = np.linspace(-1, 1, 11)
    flows = [one.velocity(one.coordinates()[None], line, line) for one in (fine, coarse)]
    np.testing.assert_allclose(*flows, atol=1e-13)


@pytest.mark.parametrize(("size", "viscosity"), [(12, 1.0), (88, 2 / 30000), (256, 2e-5)])
def test_stokes_solve_inverts_the_operator_assembled_by_quadrature(size, viscosity):
    basis, rate = ClampedBasis(size), 300.0
    nodes, weights = np.polynomial.legendre.leggauss(size + 4)
    mass, stiffness, bending = (
        basis.values(nodes, order).swapaxes(1, 2) * weights @ basis.values(nodes, order)
        for order in range(3)
    )
    psi = np.random.default_rng(0).normal(size=basis.laplacian.shape) / basis.laplacian

    def both_ways(first, second):
        return first[:, None] @ psi @ second + second[:, None] @ psi @ first

    load = rate * both_ways(stiffness, mass)
    load += viscosity * (both_ways(bending, mass) + both_ways(stiffness, stiffness))
    error = StokesSolver(basis, rate, viscosity).solve(load) - psi
    assert np.linalg.norm(error) < 1e-7 * np.linalg.norm(psi)
