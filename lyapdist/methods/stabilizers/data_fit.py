"""Stable modes that trade some of ξ for the data's covariance and spectrum.

From the `max_xi` solution, the cost gains a misfit to the data whose weight grows in stages. Each
stage's model is run, and the one that scores best on the tuning data is kept.

The misfit treats z as Gaussian with the data's covariance B = XᵀΣX, so it needs no run. Each of its
terms returns its value and its gradients in the small matrices, which `Misfit` carries back to X.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.system import turns
from lyapdist.methods.numerics.conditions import Conditions, ScaledSystem
from lyapdist.methods.numerics.trust_region import LostOptimality, minimize
from lyapdist.methods.numerics.tuning import TUNING_LIMITS, TUNING_OPTIONS, trial_settings
from lyapdist.methods.problem import Problem, Solution, Status, explain
from lyapdist.methods.stabilizer import Stabilizer, solver_limits
from lyapdist.methods.stabilizers.dissipative import scaled_snapshots
from lyapdist.methods.stabilizers.newton import MAX_XI, find_optimum, principal_axes, scaled_moments
from lyapdist.simulation.ensemble import run_ensemble
from lyapdist.simulation.scores import covariance_error, spectrum_error
from lyapdist.times import STENCIL, data_interval, gapless_records, time_derivative

_LAGS = 8
_PHASE_PER_LAG = 0.7  # radians at the data's rms frequency
_RIDGE = 1e-5  # keeps B invertible where the data leaves a mode empty
WEIGHT_RANGE = (0.1, 3.0)
STAGE_ITERATIONS = 6
STAGE_PRODUCTS = 25
# The scores judge a model only on its own modes, so poor modes must not be able to win.
LEAST_XI_KEPT = 0.8
TRIAL_MEMBERS = 24  # with fewer, the luck of the starts picks the stage
SPECTRUM_WEIGHT = 8.0  # about the ratio of the oscillator's two errors
_DIFFERENCE = 1e-7


class Weights(NamedTuple):
    """The weight of each term of the misfit."""

    nonlinearity: float = 0.0
    invariance: float = 0.0
    correlation: float = 0.0
    derivative: float = 0.0


class DataMoments:
    """Second moments (N, N) of `records` (time, N), sampled every `interval`, without units.

    `lagged` (lag, N, N) holds the symmetric part of mean(a(t + lag) a(t)ᵀ) at `lags`, and
    `frequency` is the rms frequency of the first `n` modes.
    """

    def __init__(self, records: list[Array], interval: float, n: int) -> None:
        count = max(map(len, records))
        parts = [
            time_derivative(one, interval * np.arange(len(one), dtype=np.float64))
            for one in records
            if len(one) >= min(STENCIL, count)
        ]
        states, rates = map(np.concatenate, zip(*parts, strict=True))
        self.states = states.T @ states / len(states)
        self.cross = rates.T @ states / len(states)
        self.rates = rates.T @ rates / len(states)
        energy = self.states[:n, :n].trace() + _RIDGE
        self.frequency = math.sqrt(self.rates[:n, :n].trace() / energy) or 1.0
        stride = round(_PHASE_PER_LAG / (self.frequency * interval))
        shifts = max(min(stride, count // (2 * _LAGS)), 1) * np.arange(1, min(_LAGS + 1, count))
        self.lags = interval * shifts.astype(np.float64)
        lagged = [
            sum(one[k:].T @ one[:-k] for one in records) / sum(len(one[k:]) for one in records)
            for k in shifts
        ]
        self.lagged = symmetric_part(np.array(lagged))


def nonlinearity(quadratic: Array, covariance: Array) -> tuple[float, Array, Array]:
    """The variance of Q(z, z), which is what moves energy between a model's frequencies.

    Gradients in Q and B.
    """
    weighted = quadratic @ covariance
    by_quadratic = 4 * covariance @ weighted
    by_covariance = 4 * (weighted @ quadratic).sum(axis=0)
    return float((by_quadratic * quadratic).sum()) / 2, by_quadratic, by_covariance


def invariance(
    linear: Array, quadratic: Array, covariance: Array
) -> tuple[float, Array, Array, Array]:
    """The mean of (∂ log p/∂t)² for p = N(0, B): zero if the model keeps that density.

    In whitened coordinates its Hermite parts are the drifts of the first three moments.
    Gradients in A, Q and B.
    """
    n = len(linear)
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root)
    a = inverse @ linear @ root
    q = root.T @ (inverse @ quadratic.reshape(n, -1)).reshape(n, n, n) @ root
    first = q.trace(axis1=1, axis2=2)
    second = symmetric_part(a)
    third = turns(q) / 3
    value = float(first @ first + 2 * (second**2).sum() + 6 * (third**2).sum())
    by_a = 4 * second
    by_q = 12 * third + 2 * first[:, None, None] * np.eye(n)
    by_root = a.T @ by_a - by_a @ a.T - by_q.reshape(n, -1) @ q.reshape(n, -1).T
    by_root += 2 * q.reshape(-1, n).T @ by_q.reshape(-1, n)
    return (
        value,
        inverse.T @ by_a @ root.T,
        root @ (inverse.T @ by_q.reshape(n, -1)).reshape(n, n, n) @ root.T,
        0.5 * inverse.T @ symmetric_part(by_root) @ inverse,
    )


def correlation(
    linear: Array, covariance: Array, lags: Array, observed: Array
) -> tuple[float, Array, Array, Array]:
    """∫ (gap/τ)² dτ for the gap between tr(exp(Aτ) B) and the `observed` autocorrelation.

    That is a squared distance between the cumulative spectra. Gradients in A, B and `observed`.
    """
    frequencies, axes = np.linalg.eigh(-0.5j * (linear - linear.T))
    energies = axes.conj().T @ covariance @ axes
    phases = np.exp(1j * np.outer(lags, frequencies))
    gaps = (phases @ energies.diagonal()).real - observed
    by_gap = 2 * lags[0] * gaps / lags**2
    # The derivative of a matrix function has the divided differences of exp(iωτ).
    tau = lags[:, None, None]
    omega = frequencies[:, None]
    differences = tau * np.exp(0.5j * tau * (omega + omega.T))
    differences *= np.sinc(tau * (omega - omega.T) / (2 * np.pi))
    by_skew = (axes @ (np.tensordot(by_gap, differences, 1) * energies) @ axes.conj().T).real
    by_covariance = (axes * (by_gap @ phases) @ axes.conj().T).real
    return float(by_gap @ gaps) / 2, 0.5 * (by_skew.T - by_skew), by_covariance, -by_gap


class Misfit:
    """The weighted terms at `modes` and `center`, given the scaled `forms` G (n, n, N).

    Each is relative to the modes' energy tr B, so that empty modes gain nothing.
    """

    def __init__(
        self,
        system: ScaledSystem,
        data: DataMoments,
        weights: Weights,
        modes: Array,
        center: Array,
        forms: Array,
    ) -> None:
        self.system = system
        self.data = data
        self.modes = modes
        self.center = center
        self.forms = forms
        n = len(center)
        self.quadratic = quadratic = np.ascontiguousarray((forms @ modes).transpose(2, 0, 1))
        linear = modes.T @ system.linear @ modes + 2 * quadratic @ center
        self.states = modes.T @ data.states
        self.lagged = modes.T @ data.lagged
        self.rates = modes.T @ data.rates
        cross = modes.T @ data.cross @ modes
        covariance = self.states @ modes + _RIDGE * np.eye(n)
        energy = covariance.trace()
        square = data.frequency**2

        weight = weights.nonlinearity / (square * energy)
        value, by_quadratic, by_covariance = nonlinearity(quadratic, covariance)
        self.value = weight * value
        self.by_quadratic = weight * by_quadratic
        self.by_covariance = weight * by_covariance
        by_energy = -weight * value / energy

        weight = weights.invariance / (square * n)
        value, by_linear, by_quadratic, by_covariance = invariance(linear, quadratic, covariance)
        self.value += weight * value
        self.by_linear = weight * by_linear
        self.by_quadratic += weight * by_quadratic
        self.by_covariance += weight * by_covariance

        weight = weights.correlation / (data.frequency * energy**2)
        observed = self.lagged.reshape(len(data.lags), -1) @ modes.T.ravel()
        value, by_linear, by_covariance, by_observed = correlation(
            linear, covariance, data.lags, observed
        )
        self.value += weight * value
        self.by_linear += weight * by_linear
        self.by_covariance += weight * by_covariance
        self.by_observed = weight * by_observed
        by_energy = by_energy - 2 * weight * value / energy

        # mean |da/dt − A a|², which favours modes whose motion the model can follow.
        self.by_rates = weight = weights.derivative / (square * energy)
        value = (self.rates * modes.T).sum() + (linear * (linear @ covariance - 2 * cross)).sum()
        self.value += weight * value
        self.by_linear += 2 * weight * (linear @ covariance - cross)
        self.by_cross = -2 * weight * linear
        by_energy = by_energy - weight * value / energy
        self.by_covariance += weight * linear.T @ linear + by_energy * np.eye(n)

    def gradient(self, planes: Array) -> tuple[Array, Array]:
        """In Xᵀ (n, N) and in h (n,), given the unscaled `planes` U of `Basis.mode_planes`."""
        system = self.system
        modes = self.modes
        by_linear = self.by_linear
        size, n = modes.shape
        by_quadratic = symmetric_part(self.by_quadratic + 2 * by_linear[:, :, None] * self.center)
        crossed = (planes @ modes).reshape(size, n * n)  # [p, (k, i)] = Q(x_i; e_p, x_k)
        by_mode = by_quadratic.reshape(n, -1) @ self.forms.reshape(-1, size)
        through_inputs = crossed @ by_quadratic.transpose(2, 0, 1).reshape(-1, n)
        by_mode += 2 * system.quadratic_scale * through_inputs.T
        for slopes, matrix in ((by_linear, system.linear), (self.by_cross, self.data.cross)):
            by_mode += slopes @ (matrix @ modes).T + slopes.T @ (modes.T @ matrix)
        by_mode += (self.by_covariance + self.by_covariance.T) @ self.states
        by_mode += 2 * (np.tensordot(self.by_observed, self.lagged, 1) + self.by_rates * self.rates)
        return by_mode, 2 * by_linear.ravel() @ self.quadratic.reshape(n * n, n)


WEIGHTS = Weights(nonlinearity=50.0, invariance=16.0, correlation=300.0, derivative=5.0)


class FittedCost(LostOptimality):
    """The cost of `max_xi` plus the misfit, whose Hessian is a difference of exact gradients."""

    def __init__(
        self, moments: Array, mu: float, data: DataMoments, weights: Weights, point: Conditions
    ) -> None:
        super().__init__(moments, mu, point)
        self.point = point
        self.misfit_at = partial(Misfit, point.system, data, weights)
        self.misfit = self.misfit_at(point.modes, point.center, point.forms)
        self.value += self.misfit.value

    def gradient(self) -> tuple[Array, Array]:
        self.slopes = self.misfit.gradient(self.point.mode_planes)
        by_mode, by_center = super().gradient()
        return by_mode + self.slopes[0], by_center + self.slopes[1]

    def hessian(self, change: Array, drift: Array) -> tuple[Array, Array]:
        system = self.point.system
        step = _DIFFERENCE / (math.hypot(np.linalg.norm(change), np.linalg.norm(drift)) or 1.0)
        modes = self.point.modes + step * change.T
        forms, planes = system.basis.mode_planes(modes)
        misfit = self.misfit_at(modes, self.center + step * drift, system.quadratic_scale * forms)
        slopes = misfit.gradient(planes)
        by_mode, by_center = super().hessian(change, drift)
        return (
            by_mode + (slopes[0] - self.slopes[0]) / step,
            by_center + (slopes[1] - self.slopes[1]) / step,
        )


def _score(problem: Problem, solution: Solution) -> float:
    """The covariance and spectrum errors on the tuning data, as one number."""
    settings = trial_settings(problem)
    settings = replace(settings, members=max(settings.members, TRIAL_MEMBERS))
    run = run_ensemble(problem.model, solution.reduced_model(problem), settings)
    if run.status != "completed" or run.data is None:
        return math.inf
    samples = run.settled, run.data, run.segment
    return covariance_error(*samples) + SPECTRUM_WEIGHT * np.nan_to_num(spectrum_error(*samples))


def _solve(problem: Problem) -> Solution:
    options = problem.options
    moments = scaled_moments(problem)
    tolerance, most = solver_limits(problem)
    point, status, history, optimality, mu = find_optimum(problem)

    def current(weight: float = math.nan, optimality: float = math.nan) -> Solution:
        return Solution(
            *principal_axes(point.modes, problem.radius * point.center, moments),
            status,
            history=tuple(history),
            optimality=optimality,
            parameters={"weight": weight},
            message=explain(problem, status),
        )

    if status != Status.CONVERGED:
        return current()
    candidates = [current(0.0, optimality)]
    least_xi = -LEAST_XI_KEPT * LostOptimality(moments, 0.0, point).value

    times = problem.model.times
    assert times is not None
    interval = data_interval(times)
    records = gapless_records(scaled_snapshots(problem), times, interval)
    data = DataMoments(records, interval * problem.rate, problem.n_modes)
    for weight in np.geomspace(*WEIGHT_RANGE, int(options["tuning_runs"]) - 1):
        weights = Weights(*(weight * one for one in WEIGHTS))
        cost = partial(FittedCost, moments, mu, data, weights)
        steps = min(STAGE_ITERATIONS, most + 1 - len(history))
        point, optimality, more = minimize(cost, point, tolerance, steps, 1e-3, STAGE_PRODUCTS)
        history += more
        if not steps or -LostOptimality(moments, 0.0, point).value < least_xi:
            break
        candidates.append(current(weight, optimality))

    return min(candidates, key=partial(_score, problem))


DATA_FIT = Stabilizer(
    "data_fit",
    _solve,
    "Stable modes that trade some of ξ for the data's covariance and spectrum.",
    {**MAX_XI.options, **TUNING_OPTIONS},
    {**MAX_XI.limits, **TUNING_LIMITS},
    parameters=("weight",),
    tuned=True,
    conservative=True,
    needs=("times",),
)
