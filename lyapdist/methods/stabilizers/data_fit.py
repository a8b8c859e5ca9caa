"""Stable modes that trade some of ξ for the data's covariance and spectrum.

From the `max_xi` solution, the cost gains a misfit to the data whose weight grows in stages. Each
stage's model is run, and the one that scores best on the tuning data is kept.
"""

import math
from dataclasses import astuple, replace
from functools import partial

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.methods.advice import explain
from lyapdist.methods.numerics.balance import scaled_snapshots
from lyapdist.methods.numerics.conditions import Conditions
from lyapdist.methods.numerics.misfit import DataMoments, Misfit, Weights
from lyapdist.methods.numerics.trust_region import minimize
from lyapdist.methods.numerics.tuning import TUNING_LIMITS, TUNING_OPTIONS, trial_settings
from lyapdist.methods.problem import Problem
from lyapdist.methods.result import Solution, Status
from lyapdist.methods.stabilizer import Stabilizer
from lyapdist.methods.stabilizers.max_xi import (
    MAX_XI,
    LostOptimality,
    find_optimum,
    principal_axes,
    scaled_moments,
)
from lyapdist.methods.stabilizers.newton import MARGIN
from lyapdist.simulation.statistics import simulate
from lyapdist.times import data_interval, gapless_records

WEIGHTS = Weights(nonlinearity=50.0, invariance=16.0, correlation=300.0, derivative=5.0)
WEIGHT_RANGE = (0.1, 3.0)
STAGE_ITERATIONS = 6
STAGE_PRODUCTS = 25
# The scores judge a model only on its own modes, so poor modes must not be able to win.
LEAST_XI_KEPT = 0.8
TRIAL_MEMBERS = 24  # with fewer, the luck of the starts picks the stage
SPECTRUM_WEIGHT = 8.0  # about the ratio of the oscillator's two errors
_DIFFERENCE = 1e-7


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
    scores = simulate(problem.model, solution.reduced_model(problem), settings).scores
    if math.isnan(scores["covariance_error"]):
        return math.inf
    return scores["covariance_error"] + SPECTRUM_WEIGHT * np.nan_to_num(scores["spectrum_error"])


def _solve(problem: Problem) -> Solution:
    options = problem.options
    moments = scaled_moments(problem)
    times = problem.model.times
    tolerance = MARGIN * options["tolerance"]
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

    def left() -> int:
        return int(options["max_iterations"]) + 1 - len(history)

    if status != Status.CONVERGED:
        return current()
    candidates = [current(0.0, optimality)]
    least_xi = -LEAST_XI_KEPT * LostOptimality(moments, 0.0, point).value

    assert times is not None
    interval = data_interval(times)
    records = gapless_records(scaled_snapshots(problem), times, interval)
    data = DataMoments(records, interval * problem.rate, problem.n_modes)
    for weight in np.geomspace(*WEIGHT_RANGE, int(options["tuning_runs"]) - 1):
        weights = Weights(*(weight * one for one in astuple(WEIGHTS)))
        cost = partial(FittedCost, moments, mu, data, weights)
        steps = min(STAGE_ITERATIONS, left())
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
