import numpy as np
import pytest
from galerkin.systems import linear_system, lorenz, random_modes, random_system, rhs_misfit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lyapdist import FlowModel, LyapdistError
from lyapdist.galerkin.arrays import pack_quadratic, unpack_quadratic
from lyapdist.times import time_derivative

seeds, sizes = st.integers(0, 10**6), st.integers(2, 9)


def states(seed, n):
    return np.random.default_rng(seed + 1).normal(size=(5, n))


@given(seeds, sizes)
def test_rhs_and_jacobian_follow_their_definitions(seed, n):
    system, a = random_system(seed, n), states(seed, n)
    quadratic = np.einsum("ijk,tj,tk->ti", system.quadratic, a, a)
    assert_allclose(system.rhs(a), system.constant + a @ system.linear.T + quadratic, atol=1e-12)
    differences = (system.rhs(a[0] + np.eye(n)) - system.rhs(a[0] - np.eye(n))).T / 2
    assert_allclose(system.jacobian(a[0]), differences, atol=1e-12)


@given(seeds, sizes, st.integers(0, 4), st.integers(0, 2))
def test_reduction_is_a_galerkin_projection(seed, n, extra, unused):
    system, modes = random_system(seed, n + extra + unused), random_modes(seed, n + extra, n)
    padded, a = np.pad(modes, ((0, unused), (0, 0))), states(seed, n)
    assert_allclose(system.reduce(modes).rhs(a), system.rhs(a @ padded.T) @ padded, atol=1e-11)


@given(seeds, sizes)
def test_a_shift_keeps_the_dynamics(seed, n):
    system, a = random_system(seed, n), states(seed, n)
    assert_allclose(system.shift(a[0]).rhs(a - a[0]), system.rhs(a), atol=1e-11)


@given(seeds, sizes)
def test_the_energy_projection_is_orthogonal_and_survives_reduction(seed, n):
    system = random_system(seed, n + 1)
    kept, a = system.energy_preserving(), states(seed, n + 1)
    assert_allclose(np.einsum("ijk,ti,tj,tk->t", kept.quadratic, a, a, a), 0, atol=1e-11)
    assert_allclose(kept.energy_preserving().quadratic, kept.quadratic, atol=1e-14)
    symmetric = (system.quadratic + system.quadratic.swapaxes(1, 2)) / 2
    removed = symmetric - kept.quadratic
    assert np.vdot(removed, kept.quadratic) == pytest.approx(0, abs=1e-11)
    assert system.energy_defect == pytest.approx(
        np.linalg.norm(removed) / np.linalg.norm(symmetric)
    )
    assert kept.reduce(random_modes(seed, n + 1, n)).energy_defect < 1e-12


@given(seeds, st.integers(1, 5), st.integers(1, 5), st.integers(0, 3))
def test_inertia_counts_signs_in_any_basis(seed, positive, negative, zero):
    signs = np.repeat([2.0, -0.5, 0.0], [positive, negative, zero])
    axes, spin = random_modes(seed, len(signs), len(signs)), random_system(seed, len(signs)).linear
    system = linear_system(axes * signs @ axes.T + spin - spin.T)
    assert system.inertia == (positive, negative, zero)
    assert system.inertia_margin(2) == min(positive, negative) + zero - 2


@given(seeds, sizes)
def test_packing_keeps_the_quadratic_form(seed, n):
    quadratic, a = random_system(seed, n).quadratic, states(seed, n)[0]
    packed = pack_quadratic(quadratic)
    products = [a[j] * a[k] for j in range(n) for k in range(j + 1)]
    assert_allclose(packed @ products, quadratic @ a @ a, atol=1e-11)
    assert_allclose(unpack_quadratic(packed), (quadratic + quadratic.swapaxes(1, 2)) / 2)


@given(seeds)
def test_the_derivative_is_exact_for_quartics_on_uneven_times(seed):
    rng = np.random.default_rng(seed)
    times, quartic = (
        np.cumsum(rng.uniform(0.1, 0.3, 12)),
        np.polynomial.Polynomial(rng.normal(size=5)),
    )
    values, rates = time_derivative(quartic(times)[:, None], times)
    assert_allclose(values[:, 0], quartic(times[2:-2]))
    assert_allclose(rates[:, 0], quartic.deriv()(times[2:-2]), atol=1e-9)


def test_the_misfit_measures_a_wrong_frequency():
    times = np.linspace(0, 10, 1001)
    circle = np.c_[np.cos(times), np.sin(times)]
    assert rhs_misfit(linear_system([[0, -1.1], [1.1, 0]]), circle, times) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"pod_eigenvalues": [1, 1]}, "shape"),
        ({"pod_eigenvalues": [1, -1, 1]}, "negative"),
        ({"coefficients": [[0, np.nan, 0]]}, "NaN"),
        ({"coefficients": np.ones((2, 3)), "times": [1, 1]}, "increase"),
    ],
)
def test_a_model_refuses_bad_parts(parts, cause):
    with pytest.raises(LyapdistError, match=cause):
        FlowModel(lorenz(), **parts)
