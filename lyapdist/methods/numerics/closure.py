"""Fitting damping and noise to data, and correcting them from the statistics of trial runs.

States are in units of the data's rms size, and times in units of its sampling interval.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.simulation.samples import Sample, kinetic_energy

LEAST_DAMPING = 0.002  # of the data's rms frequency: every β is at least this
# The shares of the misfits of the moments, and of the TKE's variance, that a correction removes.
GAIN, VARIANCE_GAIN = 0.6, 0.3
# A memory decays this many times as fast as its mode is damped, plus a share of the mean damping.
MEMORY_DECAY, MEMORY_FLOOR = 3.0, 0.1
PERIODIC_SHARE = 0.2  # a flow counts as periodic if its steps need less than this share of D
_RCOND = 1e-10


def inverse(moments: Array) -> Array:
    """Of second moments (n, n), leaving out the directions that the data never takes."""
    return np.asarray(np.linalg.pinv(moments, _RCOND, hermitian=True), np.float64)


def square_root(matrix: Array) -> Array:
    """Of the positive part of sym(`matrix`)."""
    values, vectors = np.linalg.eigh(symmetric_part(matrix))
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


class Evidence:
    """The data's `records` (time, n), none of which has a gap."""

    def __init__(self, records: list[Array]) -> None:
        self.records = [record for record in records if len(record) > 1]
        self.states = states = np.concatenate(records)
        self.sample = Sample.of_data(states, None, 1.0)
        self.moments = self.sample.second_moments
        self.precision = inverse(self.moments)
        self.squares = 2 * self.sample.tke[0, :, None]
        steps = np.concatenate([np.diff(record, axis=0) for record in records])
        self.frequency = max(math.sqrt((steps**2).sum(axis=1).mean()), 1e-6)

    @cached_property
    def _cubic_slopes(self) -> Array:
        return (self.squares * self.states).T @ self.states / len(self.states) @ self.precision

    def linearised(self, quadratic: Array, damping: Array) -> Array:
        """The matrix (n, n) that does on the data what Q(a, a) − |a|² β∘a does, by regression."""
        transfer = np.tensordot(quadratic, self.sample.third_moments, 2) @ self.precision
        return transfer - damping[:, None] * self._cubic_slopes


@dataclass(frozen=True)
class ClosureFit:
    """The drift's `system` and `damping` β (n,), and the `diffusion` D = σσᵀ/2 (n, n)."""

    system: GalerkinSystem
    damping: Array
    diffusion: Array

    def effective_linear(self, data: Evidence) -> Array:
        """The whole drift as one matrix (n, n)."""
        return self.system.linear + data.linearised(self.system.quadratic, self.damping)

    def changed(
        self, constant: Array, linear: Array, quadratic: Array | float = 0.0
    ) -> "ClosureFit":
        old = self.system
        new = GalerkinSystem(
            old.constant + constant, old.linear + linear, old.quadratic + quadratic
        )
        return replace(self, system=new)


def first_fit(data: Evidence, quadratic: Array, lag: int, stated: float = 0.0) -> ClosureFit:
    """Make a(t + lag) − a(t) − ∫ drift uncorrelated with 1, a(t) and |a|² a_i at t.

    Least squares on derivatives would leave no dissipation for the noise to balance. If β is
    `stated`, in units of the data's rms frequency, it is not fitted.
    """
    n = len(quadratic)
    nonlinear = GalerkinSystem(np.zeros(n), np.zeros((n, n)), quadratic).rhs
    products = np.zeros((2 * n + 1, 3 * n + 1))
    for a in (record for record in data.records if len(record) > lag):
        terms = np.hstack([np.ones((len(a), 1)), a, -(a**2).sum(axis=1, keepdims=True) * a])
        integrals = np.hstack([_integral(terms), a - _integral(nonlinear(a))])
        products += terms[:-lag].T @ (integrals[lag:] - integrals[:-lag])
    sizes = np.sqrt(data.moments.diagonal()).clip(1e-7)
    sizes = np.concatenate([[1.0], sizes, sizes])
    matrix, right = products[:, :-n] / np.outer(sizes, sizes), products[:, -n:] / sizes[:, None]

    affine, damping = np.empty((n, n + 1)), np.empty(n)
    for i, own in enumerate(range(n + 1, 2 * n + 1)):
        used = [*range(n + 1), own]
        free = np.linalg.lstsq(matrix[np.ix_(used, used)], right[used, i], _RCOND)[0]
        fitted = max(free[-1] / sizes[own], LEAST_DAMPING * data.frequency)
        damping[i] = stated * data.frequency or fitted
        rest = right[: n + 1, i] - damping[i] * sizes[own] * matrix[: n + 1, own]
        affine[i] = np.linalg.lstsq(matrix[: n + 1, : n + 1], rest, _RCOND)[0] / sizes[: n + 1]

    system = GalerkinSystem(affine[:, 0], affine[:, 1:], quadratic)
    return ClosureFit(system, damping, _diffusion(data, system, damping))


def _diffusion(data: Evidence, system: GalerkinSystem, damping: Array) -> Array:
    """D (n, n), which supplies the second moments that the drift takes away."""

    def drift(a: Array) -> Array:
        return system.rhs(a) - 2 * kinetic_energy(a)[:, None] * damping * a

    root = square_root(-drift(data.states).T @ data.states / len(data.states))
    # On a nearly periodic flow, most of that only says at which phases the records end. What the
    # drift leaves unexplained in each step then gives the noise.
    if records := [a for a in data.records if len(a) > 3]:
        misses = np.concatenate([np.diff(a - _integral(drift(a)), axis=0)[1:-1] for a in records])
        middles = np.concatenate([(a[1:-2] + a[2:-1]) / 2 for a in records])
        by_step = square_root(misses.T @ middles / len(misses))
        root = by_step if (by_step**2).sum() < PERIODIC_SHARE * (root**2).sum() else root
    return root @ root


def _integral(values: Array) -> Array:
    """From the first sample to each: (time, k) -> (time, k), to fourth order."""
    steps = (values[1:] + values[:-1]) / 2
    steps[1:-1] = (13 * (values[1:-2] + values[2:-1]) - values[:-3] - values[3:]) / 24
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(steps, axis=0)])


def corrected(fit: ClosureFit, data: Evidence, run: Sample) -> ClosureFit:
    """Move the mean, the covariance and the TKE's variance from those of `run` towards the data's.

    Adding D ∇Φ to the drift multiplies the density of states by about exp(Φ).
    """
    diffusion = fit.diffusion
    tightness = [
        one.mean() ** 2 / (one.var() + 1e-4 * one.mean() ** 2) for one in (data.sample.tke, run.tke)
    ]
    damping = fit.damping + 2 * VARIANCE_GAIN * (tightness[0] - tightness[1]) * diffusion.diagonal()
    damping = damping.clip(LEAST_DAMPING * data.frequency)
    offset = run.states.mean(axis=(0, 1)) - data.states.mean(axis=0)
    linear = GAIN * diffusion @ (inverse(run.second_moments) - data.precision)
    linear -= data.linearised(np.zeros_like(fit.system.quadratic), damping - fit.damping)
    return replace(fit, damping=damping).changed(
        -GAIN * diffusion @ data.precision @ offset, linear
    )


def white_noise(fit: ClosureFit) -> tuple[GalerkinSystem, dict[str, Array]]:
    """The system and the closure of a model without memory."""
    return fit.system, {"damping": fit.damping, "noise": square_root(2 * fit.diffusion)}


class Memory:
    """Lets the damping and the noise of a `first` fit act through n hidden states, with a delay.

    The hidden states turn with the modes and obey fluctuation–dissipation, so a linear model keeps
    its covariance, while its spectral peaks lose their broad tails.
    """

    def __init__(self, first: ClosureFit, data: Evidence) -> None:
        n, root = len(first.damping), square_root(data.moments)
        whiten = square_root(data.precision)
        turning, loss = (
            whiten @ first.effective_linear(data) @ root,
            whiten @ first.diffusion @ whiten,
        )
        mean_loss = max(first.diffusion.trace(), 1e-9 * data.frequency)
        decay = MEMORY_DECAY * (loss + MEMORY_FLOOR * mean_loss * np.eye(n))
        coupling, size = square_root(loss @ decay), n**-0.5
        self._undamping = first.diffusion @ data.precision
        self._terms = {
            "noise": np.zeros((n, n)),
            "memory_gain": root @ coupling / size,
            "memory_feedback": -size * coupling @ whiten,
            "memory_linear": (turning - turning.T) / 2 - decay,
            "memory_noise": size * square_root(2 * decay),
        }

    def __call__(self, fit: ClosureFit) -> tuple[GalerkinSystem, dict[str, Array]]:
        system = replace(fit.system, linear=fit.system.linear + self._undamping)
        return system, {"damping": fit.damping, **self._terms}
