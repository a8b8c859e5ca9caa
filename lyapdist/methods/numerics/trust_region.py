"""Minimising a cost over the stable (X, h): a feasible trust-region Newton method.

Each step solves the quadratic model, with the Lagrangian's exact Hessian, by projected conjugate
gradients (Steihaug), and is then pulled back onto the manifold.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.methods.numerics.conditions import Conditions
from lyapdist.methods.numerics.levenberg import levenberg_marquardt
from lyapdist.methods.numerics.manifold import Chart, join, lagrangian_hessian
from lyapdist.methods.result import Status

OPTIMALITY_TOLERANCE = 1e-6
_INITIAL_RADIUS = 0.3
_SMALLEST_RADIUS = 1e-7


class Cost(Protocol):
    """A cost at one point, which rotations inside the subspace must leave unchanged.

    Derivatives are in (Xᵀ, h), as if X were free. `metric` gives the weights of a `Chart`, and
    should resemble the Hessian.
    """

    value: float

    def gradient(self) -> tuple[Array, Array]: ...

    def hessian(self, change: Array, drift: Array) -> tuple[Array, Array]: ...

    def metric(self) -> tuple[Array, float]: ...


def minimize(
    cost_at: Callable[[Conditions], Cost],
    start: Conditions,
    tolerance: float,
    max_iterations: int,
    goal: float = OPTIMALITY_TOLERANCE,
    max_products: int = 100,
) -> tuple[Conditions, float, list[float]]:
    """From a stable `start`: the best stable point, its optimality, and each iterate's residual.

    The optimality is the norm of the cost's gradient along the manifold. The search ends when it
    reaches `goal`. A step takes at most `max_products` products with the Hessian.
    """
    point = start
    cost = cost_at(start)
    radius = _INITIAL_RADIUS
    history: list[float] = []
    while len(history) < max_iterations and radius > _SMALLEST_RADIUS:
        _ = point.mode_planes  # one pass over Q serves the Jacobian and the Hessian
        chart = Chart(point, *cost.metric())
        by_mode, by_center = cost.gradient()
        gradient = join(point.outside(by_mode), by_center)
        multipliers = chart.multipliers(gradient)
        if np.linalg.norm(gradient + chart.jacobian.lowered(multipliers)) <= goal:
            break
        hessian = lagrangian_hessian(point, multipliers, by_mode, cost.hessian)
        path = _conjugate_gradients(chart, gradient, hessian, radius, goal, max_products)
        while radius > _SMALLEST_RADIUS:
            step, length, predicted = _cut(path, radius)
            # The merit is the Lagrangian, so a small residual costs it only second order.
            slack = 0.01 * predicted / (1 + float(np.linalg.norm(multipliers)))
            trial = chart.restore(step, max(min(slack, 1e-4), tolerance, 1e-14))
            ratio = 0.0
            if trial is not None:
                trial_cost = cost_at(trial)
                gain = cost.value - trial_cost.value
                gain += float(multipliers @ (point.residual - trial.residual))
                ratio = (gain + 1e-15) / (predicted + 1e-15)
            if ratio < 0.25:
                radius = 0.5 * length
            elif ratio > 0.7:
                radius = max(radius, 1.5 * length)
            if trial is not None and ratio > 0.05:
                point = trial
                cost = trial_cost
                history.append(point.norm)
                break

    point, status, _ = levenberg_marquardt(point, tolerance, 20, damping=1e-8)
    if status != Status.CONVERGED or cost_at(point).value > cost_at(start).value:
        point = start
    if history:
        history[-1] = point.norm
    by_mode, by_center = cost_at(point).gradient()
    chart = Chart(point, np.eye(len(by_center)), 1.0)
    reduced, _ = chart.project(join(point.outside(by_mode), by_center))
    return point, float(np.linalg.norm(reduced)), history


# A leg of the path: its start, direction and extent; the inner products ⟨s, s⟩, ⟨s, d⟩ and ⟨d, d⟩
# in the chart's norm; and the model's fall at its start, its slope and its curvature.
Leg = tuple[Array, Array, float, float, float, float, float, float, float]


def _conjugate_gradients(
    chart: Chart,
    gradient: Array,
    hessian: Callable[[Array], Array],
    radius: float,
    goal: float,
    max_products: int,
) -> list[Leg]:
    """The path of the iterates, up to the model's minimum or the edge of the trust region."""
    residual, direction = chart.project(gradient)
    slope = float(residual @ direction)
    enough = max(slope * min(0.01, 10 * math.sqrt(slope)), 0.01 * goal * goal)
    step = np.zeros_like(gradient)
    direction = -direction
    ss = 0.0
    sd = 0.0
    dd = slope
    fall = 0.0
    path = []
    for _ in range(max_products):
        product = hessian(direction)
        curvature = float(direction @ product)
        extent = slope / curvature if curvature > 0 else math.inf
        path.append((step, direction, extent, ss, sd, dd, fall, slope, curvature))
        if curvature <= 0 or (ss := ss + extent * (2 * sd + extent * dd)) >= radius * radius:
            break
        step = step + extent * direction
        fall = fall + 0.5 * extent * slope
        residual, ascent = chart.project(residual + extent * product)
        before = slope
        slope = float(residual @ ascent)
        if slope <= enough:
            break
        beta = slope / before
        direction = beta * direction - ascent
        sd = beta * (sd + extent * dd)
        dd = slope + beta * beta * dd
    return path


def _cut(path: list[Leg], radius: float) -> tuple[Array, float, float]:
    """The step at which `path` ends or leaves `radius`, its length, and the model's fall."""
    for start, direction, extent, ss, sd, dd, fall, slope, curvature in path:  # noqa: B007
        edge = (math.sqrt(max(sd * sd + dd * (radius * radius - ss), 0.0)) - sd) / dd
        if edge <= extent:
            break
    t = min(edge, extent)
    length = math.sqrt(ss + t * (2 * sd + t * dd))
    return start + t * direction, length, fall + t * (slope - 0.5 * t * curvature)
