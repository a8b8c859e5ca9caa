"""Every hand-written derivative against central differences."""

import numpy as np
import pytest
from galerkin.systems import bundled, random_modes, random_system
from numpy.testing import assert_allclose
from scipy.linalg import expm

from lyapdist import SimulationSettings, stabilize
from lyapdist.galerkin.basis import Basis, basis_of
from lyapdist.methods import Problem
from lyapdist.methods.numerics import conditions, trust_region
from lyapdist.methods.numerics.conditions import (
    Conditions,
    KroneckerJacobian,
    ScaledSystem,
    triangle,
)
from lyapdist.methods.numerics.trust_region import LostOptimality, join, lagrangian_hessian
from lyapdist.methods.stabilizers.data_fit import (
    DataMoments,
    FittedCost,
    Weights,
    correlation,
    invariance,
)
from lyapdist.methods.stabilizers.dissipative import (
    Balance,
    DissipativeIterate,
    TrappingIterate,
    scaled_snapshots,
)
from lyapdist.methods.stabilizers.newton import scaled_moments
from lyapdist.methods.stabilizers.paper import PaperIterate

SIZE, N_MODES = 19, 5
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def problem():
    basis, start = basis_of(bundled().system, SIZE), random_modes(0, SIZE, N_MODES)
    return Problem(bundled(), basis, start, False, {}, SimulationSettings())


@pytest.fixture
def point(problem):
    return Conditions(ScaledSystem(problem), problem.start, RNG(1).normal(size=N_MODES) / 3)


def tangent(point, seed=2):
    rng = RNG(seed)
    return join(point.outside(rng.normal(size=(N_MODES, SIZE))), rng.normal(size=N_MODES))


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize(("size", "n"), [(1, 1), (5, 2), (16, 4), (17, 5), (35, 9)])
def test_the_packed_contractions(size, n):
    basis, modes = Basis(random_system(0, size).energy_preserving()), random_modes(0, size, n)
    quadratic = basis.system.quadratic
    forms = np.einsum("rpq,pi,qj->ijr", quadratic, modes, modes, optimize=True)
    assert_allclose(basis.pair_forms(modes), forms, atol=1e-12)
    assert_allclose(basis.mode_planes(modes)[0], forms, atol=1e-12)
    assert_allclose(basis.mode_planes(modes)[1], (quadratic @ modes).transpose(1, 2, 0), atol=1e-12)
    assert_allclose(basis.weighted_planes(modes[:, 0]), quadratic.T @ modes[:, 0], atol=1e-12)


def test_the_residual_is_that_of_the_reduced_system(problem, point):
    centered = problem.system.reduce(point.modes).shift(problem.radius * point.center)
    assert_allclose(point.growth * problem.rate, (centered.linear + centered.linear.T) / 2)
    assert_allclose(point.rates * problem.rate * problem.radius, centered.constant)


def test_newtons_jacobian(point):
    step = tangent(point)
    expected = slope(lambda t: point.moved(t * step).residual)
    assert_allclose(point.jacobian() @ step, expected, atol=1e-7)


def test_the_structured_jacobian_is_the_dense_one(point):
    root = RNG(4).normal(size=(N_MODES, N_MODES))
    dense, structured = (
        point.linearised(root @ root.T, 3.0),
        KroneckerJacobian(point, root @ root.T, 3.0),
    )
    assert_allclose(np.tril(structured.normal()), np.tril(dense.normal()), atol=1e-10)
    for name, vector in [
        ("raised", tangent(point)),
        ("lowered", point.residual),
        ("step", point.residual),
    ]:
        assert_allclose(getattr(structured, name)(vector), getattr(dense, name)(vector), atol=1e-10)


def test_both_jacobians_lead_to_the_same_optimum(monkeypatch):
    structured = stabilize(bundled(), 13, 40, "max_xi")
    for module in (conditions, trust_region):
        monkeypatch.setattr(module, "STRUCTURED_MODES", 99)
    dense = stabilize(bundled(), 13, 40, "max_xi")
    assert structured.status == "converged" and structured.optimality < 1e-5
    assert_allclose(structured.transform, dense.transform, atol=1e-6)


@pytest.mark.parametrize("size", [1, 8, 19])
def test_the_compiled_projection_of_q_is_the_plain_one(size):
    system = random_system(0, 20)
    plain = system.truncate(size).energy_preserving()
    assert np.array_equal(basis_of(system, size).system.quadratic, plain.quadratic)


def test_the_papers_surrogate_jacobian(point):
    iterate = PaperIterate(point.system, point.modes + 0.1 * RNG(0).normal(size=(SIZE, N_MODES)))
    step, (i, j, weights) = RNG(1).normal(size=SIZE * N_MODES), triangle(N_MODES)

    def surrogate(t):
        modes = iterate.moved(t * step).modes
        return (modes.T @ point.system.growth @ modes)[i, j] * weights

    assert_allclose(iterate.jacobian() @ step, slope(surrogate), atol=1e-8)


def test_the_balance_is_a_mean_over_the_data(problem, point):
    balance = Balance(point.system, scaled_snapshots(problem), point.modes)
    states = problem.model.coefficients[:, :SIZE] @ point.modes
    rates = problem.system.reduce(point.modes).rhs(states) / (problem.rate * problem.radius)
    assert_allclose(balance.force, rates.mean(0))
    assert_allclose(balance.power, (rates * states).mean(0) / problem.radius)


def test_the_tuned_stabilizers_jacobians(problem, point):
    snapshots, step = scaled_snapshots(problem)[:300], tangent(point)
    slack = RNG(3).normal(size=(N_MODES, N_MODES))
    weights = np.arange(1.0, N_MODES + 1)
    for iterate, direction in (
        (DissipativeIterate(point.system, snapshots, weights, 0.3, point.modes), step[:-N_MODES]),
        (TrappingIterate(snapshots, 0.1, 0.3, point, slack), np.append(step, slack.T)),
    ):
        expected = slope(lambda t, at=iterate, along=direction: at.moved(t * along).residual)
        assert_allclose(iterate.jacobian() @ direction, expected, atol=1e-6)


@pytest.mark.parametrize("weights", [None, *np.eye(4)])
def test_the_gradient_and_hessian_of_the_lagrangian(problem, point, weights):
    moments, data = scaled_moments(problem), DataMoments([scaled_snapshots(problem)], 0.5, N_MODES)
    multipliers, step, other = (
        RNG(4).normal(size=len(point.residual)),
        tangent(point),
        tangent(point, 5),
    )

    def cost_at(where):
        if weights is None:
            return LostOptimality(moments, 3.0, where)
        return FittedCost(moments, 3.0, data, Weights(*weights), where)

    def lagrangian(move):
        moved = point.moved(move)
        return cost_at(moved).value + multipliers @ moved.residual

    cost = cost_at(point)
    gradient = cost.gradient()
    expected = slope(lambda t: cost_at(point.moved(t * step)).value)
    assert join(*gradient) @ step == pytest.approx(expected, rel=1e-6)
    hessian = lagrangian_hessian(point, multipliers, gradient[0], cost.hessian)
    expected = slope(lambda s: slope(lambda t: lagrangian(s * step + t * other), 1e-5), 1e-5)
    assert other @ hessian(step) == pytest.approx(expected, rel=1e-4)


def test_the_invariance_term_is_the_mean_square_of_liouvilles_residual():
    system, root = random_system(0, 3).energy_preserving(), RNG(0).normal(size=(3, 3))
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)  # exact for this sextic
    points = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3) @ root.T
    weights = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    residuals = [
        system.jacobian(z).trace()
        - (system.rhs(z) - system.constant) @ np.linalg.solve(root @ root.T, z)
        for z in points
    ]
    value = invariance(system.linear, system.quadratic, root @ root.T)[0]
    assert value == pytest.approx(np.average(np.square(residuals), weights=weights))


def test_the_correlation_term_vanishes_on_the_models_own_autocorrelation():
    spin, root, lags = RNG(0).normal(size=(5, 5)), RNG(1).normal(size=(5, 5)), np.arange(1, 5) / 3
    own = np.array([(expm((spin - spin.T) * lag) @ root @ root.T).trace() for lag in lags])
    assert correlation(spin - spin.T, root @ root.T, lags, own)[0] < 1e-24
    assert correlation(spin - spin.T, root @ root.T, lags, own + lags)[0] == pytest.approx(4 / 3)
