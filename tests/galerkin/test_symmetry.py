import itertools

import numpy as np
import pytest

import lyapdist as ld
from lyapdist.galerkin.symmetry import Symmetry, splits_pair

# On a grid of 8 × 6: pairs, modes that no shift changes, and one that changes its sign.
WAVES = [
    (0, 1),
    (0, -1),
    (0, 0),
    (1, 1),
    (-1, -1),
    (1, 0),
    (-1, 0),
    (4, 0),
    (0, 1),
    (0, -1),
    (0, 0),
]
ANGLES = 2 * np.pi * np.array(WAVES) / [8, 6]
STATES = 0.3 + np.random.default_rng(0).standard_normal((20, len(WAVES)))


def shifted_copies(states):
    copies = []
    for steps in itertools.product(range(8), range(6)):
        turns, copy = ANGLES @ steps, states.copy()
        for first in (0, 3, 5, 8):
            turned = (states[:, first] + 1j * states[:, first + 1]) * np.exp(1j * turns[first])
            copy[:, first], copy[:, first + 1] = turned.real, turned.imag
        copy[:, 7] *= np.cos(turns[7])
        copies.append(copy)
    return np.concatenate(copies)


def third(states):
    return np.einsum("ti,tj,tk->ijk", states, states, states) / len(states)


def test_averages_are_those_over_all_shifted_copies():
    symmetry, copies = Symmetry.of_modes(ANGLES), shifted_copies(STATES)
    np.testing.assert_allclose(symmetry.average(STATES.mean(0)), copies.mean(0), atol=1e-13)
    np.testing.assert_allclose(symmetry.average(third(STATES)), third(copies), atol=1e-13)
    transform = np.linalg.qr(STATES[:4].T)[0]
    np.testing.assert_allclose(
        symmetry.third_moments(STATES, transform), third(copies @ transform), atol=1e-13
    )


def test_modes_keep_the_symmetry_only_if_no_shift_leads_out_of_their_span():
    symmetry, modes = Symmetry.of_modes(ANGLES), np.eye(len(WAVES))
    mixed = np.hstack([0.6 * modes[:, :2] + 0.8 * modes[:, 8:10], modes[:, 2:8]])
    mixed = mixed @ np.linalg.qr(STATES[:8, :8])[0]
    np.testing.assert_allclose(
        symmetry.within(mixed).average(third(STATES @ mixed)),
        third(shifted_copies(STATES) @ mixed),
        atol=1e-13,
    )
    assert symmetry.within(modes[:, :4]) is None


def test_an_n_that_splits_a_pair_is_known():
    size = len(WAVES)
    system = ld.GalerkinSystem(np.zeros(size), -np.eye(size), np.zeros(3 * [size]))
    model = ld.FlowModel(system, shift_angles=ANGLES)
    assert [splits_pair(model.shift_angles, n) for n in (3, 4, 5)] == [False, True, False]
    with pytest.raises(ld.LyapdistError, match="pairs of opposite sign"):
        ld.FlowModel(system, shift_angles=ANGLES[[0, 2, 1, *range(3, size)]])
