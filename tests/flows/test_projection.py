"""A complete basis must give back the solver's own time derivative."""

import numpy as np
import pytest
from flows.layers import layer_with

from lyapdist.flows.cavity import Cavity
from lyapdist.flows.couette import Couette
from lyapdist.flows.kolmogorov import Kolmogorov
from lyapdist.flows.mixing_layer import MixingLayer
from lyapdist.flows.solver import rotational_sums, rotational_system


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda step: Cavity(2000, 20, step), 1e-6),
        (lambda step: layer_with(noise=0.0)(80, 96, step), 1e-4),
        (lambda step: Kolmogorov(40, 12, step), 1e-5),
        (lambda step: Couette(500, 12, step), 1e-5),
    ],
    ids=["cavity", "mixing_layer", "kolmogorov", "couette"],
)
def test_projection_gives_the_solvers_time_derivative(make, tolerance):
    step = 0.002
    solver = make(step)
    if isinstance(solver, MixingLayer):
        noisy = layer_with(noise=0.1)(80, 96, 0.25)
        noisy.advance(300)
        solver.restore(noisy.state())
    flows = []
    for steps in (300, 100, 100, 100, 100, 1, 1, 1, 1):
        solver.advance(steps)
        flows.append(solver.coordinates())
    mean, now = np.mean(flows[:4], axis=0), flows[-3]
    rate = np.array([1, -8, 0, 8, -1]) @ flows[-5:] / (12 * step)
    # The present flow lies in the span, so nothing is truncated in the modes' equations.
    modes = np.linalg.qr((np.array([*flows[:3], now]) - mean).T)[0].T
    rows = np.vstack([mean, modes])
    patches = [*solver.patches(rows, slice(0, None, 2)), *solver.patches(rows, slice(1, None, 2))]
    system = rotational_system(*rotational_sums(patches, 5, solver.viscosity))

    error = system.rhs(modes @ (now - mean)) - modes @ rate
    assert np.linalg.norm(error) < tolerance * np.linalg.norm(modes @ rate)
    assert system.energy_defect < 1e-14
