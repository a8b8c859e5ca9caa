"""Scores of a flow with a homogeneous axis, against those of all its shifted copies."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lyapdist as ld
from lyapdist.simulation.ensemble import run_ensemble

WAVES = np.array([1, -1, 0, 2, -2, 1, -1])
SHIFTS = 8
SETTINGS = ld.SimulationSettings(duration=100.0, held_out=True)


@pytest.fixture(scope="module")
def model():
    noise = np.random.default_rng(0).standard_normal((200, 7))
    states = signal.lfilter([1], [1, -0.7], noise, axis=0) + np.array([2, 1, 0, 1, 0, 0, 0])
    turning = np.diag([1.0, 0, 0, 0.5, 0, 0.3], 1)
    system = ld.GalerkinSystem(np.zeros(7), turning - turning.T, np.zeros((7, 7, 7)))
    angles = 2 * np.pi * WAVES[:, None] / SHIFTS
    return ld.FlowModel(system, np.ones(7), states, np.arange(200.0), shift_angles=angles)


def copies(states):
    """(..., time, mode) -> (shift, ..., time, mode)."""
    moved = np.stack([states] * SHIFTS)
    for shift, copy in enumerate(moved):
        for first in (one for one in (0, 3, 5) if one < states.shape[-1]):
            turned = copy[..., first] + 1j * copy[..., first + 1]
            turned *= np.exp(2j * np.pi * WAVES[first] * shift / SHIFTS)
            copy[..., first], copy[..., first + 1] = turned.real, turned.imag
    return moved


def moments(states):
    flat = states.reshape(-1, states.shape[-1])
    return flat.T @ flat / len(flat), np.einsum("ti,tj,tk->ijk", flat, flat, flat) / len(flat)


def errors(states, reference):
    pairs = zip(moments(states), moments(reference), strict=True)
    return [np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) for ours, theirs in pairs]


@pytest.mark.parametrize(
    ("n", "stabilizer", "perturbation", "keeps_symmetry"),
    [(5, "oscillator", 0, True), (4, "oscillator", 0, False), (3, "newton", 1, False)],
)
def test_scores_and_floors_are_those_of_all_copies_of_each_half(
    model, n, stabilizer, perturbation, keeps_symmetry
):
    reduced = ld.stabilize(model, n, 7, stabilizer, perturbation)
    first, second = np.split(copies(model.coefficients) @ reduced.transform, 2, axis=1)
    run, scores = (
        run_ensemble(model, reduced, SETTINGS),
        ld.simulate(model, reduced, SETTINGS).scores,
    )
    states = run.states[:, run.first_kept :]

    floors = [scores["covariance_error_floor"], scores["third_moment_error_floor"]]
    assert floors == pytest.approx(errors(first, second), rel=1e-9)
    expected = errors(copies(states) if keeps_symmetry else states, second)
    assert [scores["covariance_error"], scores["third_moment_error"]] == pytest.approx(expected)
    power = signal.welch(second, nperseg=32, axis=1)[1].mean(axis=0).sum(axis=1)
    np.testing.assert_allclose(run.data.spectrum(32), power, rtol=1e-9)


def test_a_run_whose_equations_break_the_symmetry_is_not_averaged(model):
    linear = model.system.linear + np.diag([0, 0.4, 0, 0, 0, 0], 1)
    broken = replace(model, system=replace(model.system, linear=linear))
    run = run_ensemble(broken, ld.stabilize(broken, 5, 5, "oscillator"), SETTINGS)
    np.testing.assert_allclose(run.settled.second_moments, moments(run.settled.states)[0])
