"""The inertia rule with a shift, against systems whose answer is known."""

import numpy as np
import pytest
from galerkin.systems import bundled, in_other_units, random_system

import lyapdist as ld
from lyapdist.galerkin.inertia import Centers, basis_bounds


def directions(system, center):
    """How many pairs of a growing and a decaying direction the Jacobian there has."""
    jacobian = system.truncate(len(center)).energy_preserving().jacobian(center)
    values = np.linalg.eigvalsh(jacobian + jacobian.T) / np.linalg.norm(jacobian)
    return min(np.sum(values > -1e-5), np.sum(values < 1e-5))


def test_a_shift_turns_a_decaying_direction_at_the_distance_that_theory_gives():
    # x' = −x − y², y' = −y + xy, z' = z. On the unit circle about the mean, the larger eigenvalue
    # of the first two modes is at most −1 + ρ, at (ρ, 0).
    quadratic = np.zeros((3, 3, 3))
    quadratic[0, 1, 1], quadratic[1, 0, 1] = -1, 1
    system = ld.GalerkinSystem(np.zeros(3), np.diag([-1.0, -1, 1]), quadratic)
    model = ld.FlowModel(system, [4.0, 1, 1])  # r = 2
    shifts = (0, 0.3, 0.499, 0.501)
    assert [ld.required_basis(model, 1, shift=one)[1] for one in shifts] == [3, 3, 3, 2]
    tight, loose = (basis_bounds(model, 1, shift)[1] for shift in (0.499, 0.501))
    assert tight.is_proved and loose.is_proved and np.linalg.norm(loose.center) <= 1.002 + 1e-12
    assert ld.required_basis(model, [3, 4], shift=0.3) == {3: None, 4: None}
    assert basis_bounds(model, 4)[4].is_proved


@pytest.mark.parametrize("seed", range(4))
def test_no_sampled_centre_beats_the_search_or_the_proof(seed):
    system = random_system(seed, 9)
    system = ld.GalerkinSystem(system.constant, system.linear - 0.8 * np.eye(9), system.quadratic)
    rng, n = np.random.default_rng(seed), 2
    for radius in (0.1, 0.4, 1.0):
        bound = basis_bounds(ld.FlowModel(system, np.full(9, 1 / n)), n, radius)[n]
        if bound.searched:
            assert np.linalg.norm(bound.center) <= radius * (1 + 1e-12)
            assert directions(system, bound.center) >= n and bound.proved <= bound.searched
        size = (bound.searched or 10) - 1
        draws = rng.standard_normal((300, size))
        draws *= radius / np.linalg.norm(draws, axis=1, keepdims=True)
        assert max(directions(system, center) for center in draws) < n


def test_the_proof_never_rules_out_what_the_search_finds():
    model, found, proved = bundled("kolmogorov_re40", 30), 0, 0
    for size in range(8, 30, 3):
        for radius in (0.05, 0.2, 0.8):
            centers = Centers(model.system, size, radius)
            is_found = centers.find(4, centers.random_starts(4)) is not None
            is_ruled_out = centers.is_ruled_out(4)
            assert not (is_found and is_ruled_out)
            found, proved = found + is_found, proved + is_ruled_out
    assert found > 5 and proved > 5


def test_the_bound_has_no_units_and_its_directions_are_neutral():
    model = bundled("mixing_layer_re500", 20)
    bound = basis_bounds(model, 6)[6]
    assert bound.searched == 11 < ld.required_basis(model, 6)[6]
    assert ld.required_basis(in_other_units(model, 1e3, 1e-2), 6, shift=0.3) == {6: 11}
    modes = Centers(model.system, 11, 1.0).neutral_directions(6, bound.center)
    jacobian = modes.T @ model.system.truncate(11).jacobian(bound.center) @ modes
    np.testing.assert_allclose(modes.T @ modes, np.eye(6), atol=1e-12)
    assert np.linalg.norm(jacobian + jacobian.T) < 1e-4 * np.linalg.norm(jacobian)


def test_a_negative_shift_is_refused():
    with pytest.raises(ld.LyapdistError, match="shift"):
        ld.required_basis(bundled(size=20), 2, shift=-0.1)
