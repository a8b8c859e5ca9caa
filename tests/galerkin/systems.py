"""Systems and models that the numerical tests share."""

from functools import cache

import numpy as np

from lyapdist.formats import load_model
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel, assemble
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.methods import stabilize
from lyapdist.times import time_derivative


def random_system(seed, n):
    rng = np.random.default_rng(seed)
    return GalerkinSystem(rng.normal(size=n), rng.normal(size=(n, n)), rng.normal(size=(n, n, n)))


def conservative_system(seed, n):
    system = random_system(seed, n).energy_preserving()
    return GalerkinSystem(np.zeros(n), system.linear - system.linear.T, system.quadratic)


def random_modes(seed, size, n):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(size, n)))[0]


def linear_system(linear):
    n = len(linear)
    return GalerkinSystem(np.zeros(n), linear, np.zeros((n, n, n)))


def lorenz():
    quadratic = np.zeros((3, 3, 3))
    quadratic[1, 0, 2], quadratic[2, 0, 1] = -1, 1
    return GalerkinSystem(np.zeros(3), [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], quadratic)


def unreduced(system):
    n = system.n_modes
    return ReducedModel(np.eye(n), np.zeros(n), system, system)


@cache
def bundled(name="cavity_re30000", size=40):
    """The first `size` modes of a bundled model."""
    model = load_model(f"bundled:{name}")
    return FlowModel(
        model.system.truncate(size),
        model.pod_eigenvalues[:size],
        model.coefficients[:, :size],
        model.times,
    )


@cache
def langevin(**options):
    """A quick fit of four modes to `bundled()`."""
    return stabilize(bundled(), 4, 8, "langevin", tuning_runs=4, **options)


def with_closure(system, **closure):
    return assemble(np.eye(system.n_modes), np.zeros(system.n_modes), system, closure)


def in_other_units(model, time, velocity):
    """The same flow, with times multiplied by `time` and coefficients by `velocity`."""
    system = model.system
    return FlowModel(
        GalerkinSystem(
            system.constant * velocity / time,
            system.linear / time,
            system.quadratic / (velocity * time),
        ),
        model.pod_eigenvalues * velocity**2,
        model.coefficients * velocity,
        model.times * time,
    )


def rhs_misfit(system, coefficients, times):
    """‖f(a) − da/dt‖ / ‖da/dt‖, pooled over the first ten modes and all times."""
    states, rates = time_derivative(coefficients, times)
    quadratic = [np.sum(states @ plane * states, axis=1) for plane in system.quadratic[:10]]
    predicted = system.constant[:10] + states @ system.linear[:10].T + np.transpose(quadratic)
    error = predicted - rates[:, :10]
    return np.linalg.norm(error) / np.linalg.norm(rates[:, :10])
