"""Fitting damping and noise to data, and correcting them from the statistics of trial runs.

States are in units of the data's rms size, and times in units of its sampling interval.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.symmetry import Symmetry, average
from lyapdist.galerkin.system import GalerkinSystem, preserving_part, turns
from lyapdist.simulation.samples import Sample, kinetic_energy

LEAST_DAMPING = 0.002  # of the data's rms frequency: every β is at least this
# The shares of the misfits of the moments, and of the TKE's variance, that a correction removes.
GAIN = 0.6
VARIANCE_GAIN = 0.3
STEERING = 0.3  # of a mode's rms frequency: the rate at which it answers to a correction
# A memory decays this many times as fast as its mode is damped, plus a share of the mean damping.
MEMORY_DECAY = 3.0
MEMORY_FLOOR = 0.4
PERIODIC_SHARE = 0.2  # a flow counts as periodic if its steps need less than this share of D
_RCOND = 1e-10
RIDGE = 0.2  # the change in the third moments that a unit δQ must buy, over the rms frequency
_ITERATIONS = 20


def inverse(moments: Array) -> Array:
    """Of second moments (n, n), leaving out the directions that the data never takes."""
    return np.asarray(np.linalg.pinv(moments, _RCOND, hermitian=True), np.float64)


def square_root(matrix: Array) -> Array:
    """Of the positive part of sym(`matrix`)."""
    values, vectors = np.linalg.eigh(symmetric_part(matrix))
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


class Evidence:
    """The data's `records` (time, n), none of which has a gap, and all their shifts."""

    def __init__(self, records: list[Array], symmetry: Symmetry | None = None) -> None:
        self.symmetry = symmetry
        self.average = partial(average, symmetry)
        self.records = [record for record in records if len(record) > 1]
        self.states = states = np.concatenate(records)
        self.sample = Sample.of_data(states, None, 1.0, symmetry)
        self.moments = self.sample.second_moments
        self.precision = inverse(self.moments)
        self.squares = 2 * self.sample.tke[0, :, None]
        steps = np.concatenate([np.diff(record, axis=0) for record in records])
        self._step_moments = self.average(steps.T @ steps / len(steps))
        mean_square = (steps**2).sum(axis=1).mean()
        if symmetry is not None:
            # A streak that hardly moves can hold most of the energy, so all modes count alike.
            mean_square = np.mean(self.whitened(self._step_moments).diagonal())
        self.frequency = max(math.sqrt(mean_square), 1e-6)

    def whitened(self, moments: Array) -> Array:
        """Second moments (n, n), in coordinates in which those of the data are I."""
        whiten = square_root(self.precision)
        return whiten @ moments @ whiten

    @cached_property
    def mode_frequencies(self) -> Array:
        """The matrix (n, n) of the rms frequency of each whitened direction."""
        return square_root(self.whitened(self._step_moments))

    @cached_property
    def _cubic_slopes(self) -> Array:
        moments = (self.squares * self.states).T @ self.states / len(self.states)
        return self.average(moments) @ self.precision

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

    def changed(self, constant: Array, linear: Array, quadratic: Array | float = 0.0) -> Self:
        old = self.system
        terms = old.constant + constant, old.linear + linear, old.quadratic + quadratic
        return replace(self, system=GalerkinSystem(*terms))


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
    _average_blocks(products, data)
    sizes = np.sqrt(data.moments.diagonal()).clip(1e-7)
    sizes = np.concatenate([[1.0], sizes, sizes])
    matrix, right = products[:, :-n] / np.outer(sizes, sizes), products[:, -n:] / sizes[:, None]

    affine = np.empty((n, n + 1))
    damping = np.empty(n)
    for i, own in enumerate(range(n + 1, 2 * n + 1)):
        used = [*range(n + 1), own]
        free = np.linalg.lstsq(matrix[np.ix_(used, used)], right[used, i], _RCOND)[0]
        fitted = max(free[-1] / sizes[own], LEAST_DAMPING * data.frequency)
        damping[i] = stated * data.frequency if stated else fitted
        rest = right[: n + 1, i] - damping[i] * sizes[own] * matrix[: n + 1, own]
        affine[i] = np.linalg.lstsq(matrix[: n + 1, : n + 1], rest, _RCOND)[0] / sizes[: n + 1]

    system = GalerkinSystem(affine[:, 0], affine[:, 1:], quadratic)
    return ClosureFit(system, damping, _diffusion(data, system, damping))


def _average_blocks(products: Array, data: Evidence) -> None:
    """In place, for `products` whose rows and columns are 1 and then some vectors of n modes."""
    n = len(data.moments)
    rows, columns = ([np.s_[at : at + n] for at in range(1, size, n)] for size in products.shape)
    for row in rows:
        products[row, 0] = data.average(products[row, 0])
    for column in columns:
        products[0, column] = data.average(products[0, column])
        for row in rows:
            products[row, column] = data.average(products[row, column])


def _diffusion(data: Evidence, system: GalerkinSystem, damping: Array) -> Array:
    """D (n, n), which supplies the second moments that the drift takes away."""

    def drift(a: Array) -> Array:
        return system.rhs(a) - 2 * kinetic_energy(a)[:, None] * damping * a

    root = square_root(data.average(-drift(data.states).T @ data.states / len(data.states)))
    # On a nearly periodic flow, most of that only says at which phases the records end. What the
    # drift leaves unexplained in each step then gives the noise.
    if records := [a for a in data.records if len(a) > 3]:
        misses = np.concatenate([np.diff(a - _integral(drift(a)), axis=0)[1:-1] for a in records])
        middles = np.concatenate([(a[1:-2] + a[2:-1]) / 2 for a in records])
        by_step = square_root(data.average(misses.T @ middles / len(misses)))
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
    offset = data.average(run.states.mean(axis=(0, 1)) - data.states.mean(axis=0))
    if data.symmetry is None:
        constant = -GAIN * diffusion @ data.precision @ offset
        linear = GAIN * diffusion @ (inverse(run.second_moments) - data.precision)
    else:
        constant, linear = _steered(diffusion, data, offset, run.second_moments)
    linear -= data.linearised(np.zeros_like(fit.system.quadratic), damping - fit.damping)
    return replace(fit, damping=damping).changed(constant, linear)


def _steered(
    diffusion: Array, data: Evidence, offset: Array, moments: Array
) -> tuple[Array, Array]:
    """The changes of C and L for a flow with homogeneous axes, from a run's mean and `moments`.

    There Q drives the weak modes far more than the noise does, so they answer at their own
    frequency and not at the rate of D. A run may also settle far from the data, with most of its
    energy in the mean profile, so no misfit counts for more than a factor e or one rms.
    """
    root, whiten = square_root(data.moments), square_root(data.precision)
    rates = data.whitened(diffusion) + STEERING * data.mode_frequencies
    ratios, axes = np.linalg.eigh(data.whitened(moments))
    excess = axes * np.log(ratios.clip(1 / math.e, math.e)) @ axes.T
    offset = whiten @ offset
    offset /= max(1.0, float(np.linalg.norm(offset)))
    return -GAIN * root @ rates @ offset, -GAIN * root @ rates @ excess @ whiten


def memory_terms(first: ClosureFit, data: Evidence) -> dict[str, Array]:
    """Let the damping and the noise of a `first` fit act through n hidden states, with a delay.

    The hidden states turn with the modes and obey fluctuation–dissipation, so a linear model keeps
    its covariance, while its spectral peaks lose their broad tails. They take over the damping
    that balanced D, so L must gain D times the data's precision.
    """
    n = len(first.damping)
    root, whiten = square_root(data.moments), square_root(data.precision)
    turning = whiten @ first.effective_linear(data) @ root
    loss = data.whitened(first.diffusion)
    mean_loss = max(first.diffusion.trace(), 1e-9 * data.frequency)
    decay = MEMORY_DECAY * (loss + MEMORY_FLOOR * mean_loss * np.eye(n))
    coupling = square_root(loss @ decay)
    size = n**-0.5
    return {
        "noise": np.zeros((n, n)),
        "memory_gain": root @ coupling / size,
        "memory_feedback": -size * coupling @ whiten,
        "memory_linear": (turning - turning.T) / 2 - decay,
        "memory_noise": size * square_root(2 * decay),
    }


class TriadResponse:
    """Corrects Q, without letting it change the energy, until the third moments T match the data's.

    Near a Gaussian with covariance B and drift A a (`linear`), whose mean is held at 0, A acting on
    each index of δT cancels 2 δQ_iab B_aj B_bk, summed over the three turns of (i, j, k). Inverting
    that map with a ridge spends the change on the triads near resonance.
    """

    def __init__(self, linear: Array, data: Evidence) -> None:
        rates, self._axes = np.linalg.eig(linear)
        self._duals = np.linalg.pinv(self._axes)
        self._data = data
        rates = rates.real.clip(max=-LEAST_DAMPING * data.frequency) + 1j * rates.imag
        self._lifetimes = -1 / (rates[:, None, None] + rates[:, None] + rates)

    def _settled(self, tensor: Array, into: Array, back: Array) -> Array:
        modal = self._lifetimes * (into @ np.tensordot(into, tensor, 1) @ into.T)
        return np.real(back @ np.tensordot(back, modal, 1) @ back.T)

    def forward(self, change: Array) -> Array:
        moments = self._data.moments
        change = preserving_part(change.reshape(self._lifetimes.shape))
        forcing = 2 * turns(moments @ change @ moments)
        return self._settled(forcing, self._duals, self._axes).ravel()

    def backward(self, misfit: Array) -> Array:
        """The transpose of `forward`."""
        moments = self._data.moments
        misfit = misfit.reshape(self._lifetimes.shape)
        forcing = 2 * turns(self._settled(misfit, self._axes.T, self._duals.T))
        return preserving_part(moments @ forcing @ moments).ravel()

    def corrected(self, fit: ClosureFit, galerkin: Array, run: Sample) -> ClosureFit:
        """Step towards the ridge's best Q. C and L make up for what that does on the data."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        data = self._data
        so_far = (fit.system.quadratic - galerkin).ravel()
        wanted = (data.sample.third_moments - run.third_moments).ravel() + self.forward(so_far)
        response = LinearOperator((len(wanted),) * 2, self.forward, self.backward, dtype=float)
        best = lsqr(response, wanted, RIDGE / data.frequency, iter_lim=_ITERATIONS)[0]
        step = GAIN * (best - so_far).reshape(galerkin.shape)
        linear = data.linearised(step, np.zeros(len(step)))
        return fit.changed(-np.tensordot(step, data.moments, 2), -linear, step)
