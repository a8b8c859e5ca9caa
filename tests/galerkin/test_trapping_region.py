import numpy as np
import pytest
from galerkin.systems import conservative_system, linear_system, lorenz, random_modes, random_system
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from lyapdist import GalerkinSystem, LyapdistError, integrate, trapping_region


def planar():
    quadratic = np.zeros((2, 2, 2))
    quadratic[0, 0, 1], quadratic[1, 0, 0] = -1, 1
    return GalerkinSystem([0, 1], np.diag([-1, -4]), quadratic)


def hidden_trap(seed, n):
    """A system that has sym(A) = −0.1 I about some far point."""
    base, rng = conservative_system(seed, n), np.random.default_rng(seed)
    trapped = GalerkinSystem(rng.normal(size=n), base.linear - 0.1 * np.eye(n), base.quadratic)
    return trapped.shift(3 * rng.normal(size=n))


@pytest.mark.parametrize(
    ("system", "center", "radii"),
    [(lorenz(), [0, 0, 38], (101.333, 39.2462)), (planar(), [0, 0], (1, 0.288675))],
)
def test_the_published_radii(system, center, radii):
    for region in (trapping_region(system), trapping_region(system, center)):
        assert_allclose(region.center, center, atol=1e-6)
        assert (region.radius, region.tight_radius) == pytest.approx(radii, rel=5e-6)


def test_the_ball_turns_and_scales_with_the_system():
    axes = random_modes(0, 3, 3)
    turned = lorenz().reduce(axes)
    region = trapping_region(
        GalerkinSystem(np.zeros(3), turned.linear * 1e3, turned.quadratic * 1e8)
    )
    assert_allclose(axes @ region.center * 1e5, [0, 0, 38], atol=1e-3)
    assert region.tight_radius * 1e5 == pytest.approx(39.2462, rel=1e-5)


@given(st.integers(0, 10**6), st.integers(2, 8))
def test_a_hidden_centre_is_found(seed, n):
    system = hidden_trap(seed, n)
    region = trapping_region(system)
    jacobian = system.jacobian(region.center)
    assert np.linalg.eigvalsh(jacobian + jacobian.T)[-1] / 2 == pytest.approx(-region.decay_rate)
    assert region.decay_rate > 0.098 or not region.center.any()
    assert region.tight_radius <= region.radius * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_tight_radius_is_the_farthest_point_where_v_can_rise(seed):
    rng = np.random.default_rng(seed)
    root, forcing = rng.normal(size=(4, 4)), rng.normal(size=4)
    system = GalerkinSystem(forcing, -root @ root.T - 0.1 * np.eye(4), np.zeros((4, 4, 4)))

    def reach(u):
        return np.linalg.norm(u) * (forcing @ u) / (u @ system.linear @ u)

    farthest = -min(minimize(reach, start).fun for start in rng.normal(size=(6, 4)))
    assert trapping_region(system, np.zeros(4)).tight_radius == pytest.approx(farthest, rel=1e-6)


@pytest.mark.parametrize("system", [lorenz(), planar(), hidden_trap(0, 4)])
def test_orbits_from_far_away_enter_and_stay(system):
    region = trapping_region(system)
    directions = random_modes(0, 8, system.n_modes)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    starts = region.center + 20 * region.radius * directions
    states = integrate(system, starts, np.linspace(0, 30 / region.decay_rate, 2000)).states
    inside = np.linalg.norm(states - region.center, axis=2) <= region.tight_radius
    assert not inside[:, 0].any() and inside[:, -1].all()
    assert (inside[:, 1:] >= inside[:, :-1]).all()


def test_no_certificate():
    assert trapping_region(conservative_system(0, 4)) is None  # bounded all the same
    assert trapping_region(linear_system(np.diag([-1, 1e-3]))) is None
    assert trapping_region(lorenz(), center=[0, 0, 0]) is None


def test_q_must_preserve_energy():
    with pytest.raises(LyapdistError, match="energy_preserving"):
        trapping_region(random_system(0, 3))


@pytest.mark.parametrize("origin", [[5, -70, 200], [5e3, -7e3, 2e4]])
def test_a_far_origin_does_not_spoil_the_ball(origin):
    axes, origin = random_modes(0, 3, 3), np.array(origin, dtype=float)
    region = trapping_region(lorenz().shift(origin).reduce(axes))
    assert_allclose(axes @ region.center + origin, [0, 0, 38], atol=1e-3)
    assert (region.radius, region.tight_radius) == pytest.approx((101.333, 39.2462), rel=1e-5)
    here, there = (trapping_region(planar().shift(far)) for far in (origin[:2], -9 * origin[:2]))
    assert here.tight_radius == pytest.approx(there.tight_radius, rel=1e-5)
