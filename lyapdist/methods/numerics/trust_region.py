"""Reaching the stable (X, h) by Levenberg–Marquardt, and optimising over them in a trust region.

The latter solves the quadratic model, with the Lagrangian's exact Hessian, by projected conjugate
gradients (Steihaug), and pulls each step back onto the manifold.

Vectors are laid out like the steps of `Conditions`: the change of Xᵀ (n, N), then that of h.
"""

import math
from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.methods.numerics.conditions import (
    STRUCTURED_MODES,
    Conditions,
    DenseJacobian,
    Jacobian,
    triangle,
)
from lyapdist.methods.problem import Status

_MAX_CORRECTIONS = 12
OPTIMALITY_TOLERANCE = 1e-6
_INITIAL_RADIUS = 0.3
_SMALLEST_RADIUS = 1e-7
_METRIC_FLOOR = 0.3
# Dampings are in units of the mean diagonal of JJᵀ. A low start would land far from POD.
INITIAL_DAMPING = 1.0
_LOWEST_DAMPING = 1e-15
_HIGHEST_DAMPING = 1e4
# A solve has stalled when this many iterations have lowered the residual by less than this share.
STALL_WINDOW = 10
STALL_PROGRESS = 0.01


def split(vector: Array, n: int) -> tuple[Array, Array]:
    """Views of a vector's parts (n, N) and (n,)."""
    return vector[:-n].reshape(n, -1), vector[-n:]


def join(by_mode: Array, by_center: Array) -> Array:
    """Undo `split`."""
    return np.concatenate([by_mode.ravel(), by_center])


class Chart:
    """Coordinates about `point`, with the norm |v|² = tr(Dᵀ `metric` D) + `center_weight` |dh|²."""

    def __init__(self, point: Conditions, metric: Array, center_weight: float) -> None:
        from scipy.linalg.lapack import dpotrf, dtrtri

        self.point = point
        self.n = len(point.center)
        self.inverse_metric = np.asarray(np.linalg.inv(metric), np.float64)
        self.center_weight = center_weight
        self.jacobian = point.linearised(self.inverse_metric, center_weight)
        normal = self.jacobian.normal()
        # The shift lets equations depend on each other, as they do in symmetric systems.
        normal.flat[:: len(normal) + 1] += 1e-13 * normal.trace() + 1e-100
        factor = dtrtri(dpotrf(normal, lower=True)[0], lower=True)[0]
        self.inverse_normal = factor.T @ factor

    def multipliers(self, gradient: Array) -> Array:
        """The y (equation,) that makes `gradient` + Jᵀy smallest."""
        return -(self.inverse_normal @ (self.jacobian.raised(gradient)))

    def project(self, gradient: Array) -> tuple[Array, Array]:
        """`gradient` + Jᵀy, and the tangent direction in which it rises fastest."""
        reduced = gradient + self.jacobian.lowered(self.multipliers(gradient))
        by_mode, by_center = split(reduced, self.n)
        return reduced, join(self.inverse_metric @ by_mode, by_center / self.center_weight)

    def restore(self, step: Array, tolerance: float) -> Conditions | None:
        """The stable point above the tangent `step`, by Broyden's method; None if that fails."""
        inverse = self.inverse_normal
        residual = self.point.residual
        step = step - self.jacobian.step(inverse @ residual)
        trial = self.point.moved(step)
        for _ in range(_MAX_CORRECTIONS):
            if trial.norm <= tolerance:
                return trial
            change = -(inverse @ trial.residual)
            step = step + self.jacobian.step(change)
            before = trial
            trial = self.point.moved(step)
            if not trial.norm < 0.8 * before.norm:
                break
            gain = trial.residual - before.residual
            inverse = inverse + np.outer(change - inverse @ gain, gain / (gain @ gain))
        return trial if trial.norm <= tolerance else None


def lagrangian_hessian(
    point: Conditions,
    multipliers: Array,
    gradient: Array,
    cost_hessian: Callable[[Array, Array], tuple[Array, Array]],
) -> Callable[[Array], Array]:
    """The product with the exact Hessian of cost + multipliers · residual, along `point.moved`.

    `gradient` (n, N) is the cost's in Xᵀ, and `cost_hessian` maps (dXᵀ, dh) likewise, both as if
    X were free.
    """
    system = point.system
    modes = point.modes
    center = point.center
    size, n = modes.shape
    i, j, weights = triangle(n)
    growth_weights = np.zeros((n, n))
    growth_weights[i, j] = growth_weights[j, i] = 2 * multipliers[:-n] / weights
    rate_weights = multipliers[-n:]

    # Second derivatives with m = Xh as an unknown of its own: in (X, m), and in (m, m).
    planes = point.mode_planes
    scale = system.quadratic_scale
    basis_jacobian = system.linear + (2 * scale * center @ planes).T
    mixed = (-scale * growth_weights) @ planes
    mixed += rate_weights[:, None] * basis_jacobian[:, None]
    mixed = mixed.reshape(size * n, size)
    in_shift = system.basis.weighted_planes(2 * scale * (modes @ rate_weights))
    growth = system.growth - point.planes

    rows, forcing = point.shift_gradients
    pull = multipliers @ rows
    free_gradient = gradient + growth_weights @ point.growth_modes.T
    free_gradient += np.outer(rate_weights, forcing) + np.outer(center, pull)
    bending = symmetric_part(free_gradient @ modes)

    def products(matrix: Array, left: Array, right: Array) -> tuple[Array, Array]:
        if n < STRUCTURED_MODES:
            return left @ matrix, matrix @ right
        from lyapdist.kernels.contraction import both_products

        return both_products(matrix, left, right)

    def product(vector: Array) -> Array:
        change, drift = split(vector, n)
        shift = center @ change + modes @ drift
        tug, push = products(mixed, change.T.ravel(), shift)
        tug += in_shift @ shift
        by_mode, by_center = cost_hessian(change, drift)
        by_mode += growth_weights @ change @ growth + push.reshape(size, n).T
        by_mode += center[:, None] * tug + drift[:, None] * pull - bending @ change
        return join(point.outside(by_mode), by_center + tug @ modes + change @ pull)

    return product


class LostOptimality:
    """μ|h|² − ‖XᵀΛX‖_F², for `moments` Λ (N, N) in units of (Σ_{i≤n} λ_i²)^½.

    Derivatives are in (Xᵀ, h), as if X were free, and `metric` gives a `Chart` that resembles the
    Hessian. A subclass may add terms that rotations inside the subspace leave unchanged.
    """

    def __init__(self, moments: Array, mu: float, point: Conditions) -> None:
        self.moments = moments
        self.mu = mu
        self.center = point.center
        self.weighted = point.modes.T @ moments
        self.captured = self.weighted @ point.modes
        self.value = float(mu * (self.center @ self.center) - (self.captured**2).sum())

    def gradient(self) -> tuple[Array, Array]:
        return -4 * self.captured @ self.weighted, 2 * self.mu * self.center

    def hessian(self, change: Array, drift: Array) -> tuple[Array, Array]:
        half = change @ self.weighted.T
        by_mode = self.captured @ change @ self.moments + (half + half.T) @ self.weighted
        return -4 * by_mode, 2 * self.mu * drift

    def metric(self) -> tuple[Array, float]:
        n = len(self.center)
        return n * self.captured @ self.captured + _METRIC_FLOOR * np.eye(n), 1 + n * self.mu / 2


def minimize(
    cost_at: Callable[[Conditions], LostOptimality],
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


class Iterate(Protocol):
    """A point of a solve. `jacobian()` is (equation, unknown), and `moved` takes (unknown,)."""

    residual: Array
    norm: float

    def jacobian(self) -> Array: ...

    def moved(self, step: Array) -> Self: ...


Point = TypeVar("Point", bound=Iterate)


def levenberg_marquardt(
    point: Point,
    tolerance: float,
    max_iterations: int,
    column_scaling: bool = False,
    damping: float = INITIAL_DAMPING,
) -> tuple[Point, Status, list[float]]:
    """The last point, why it is the last, and the residual's norm at each point."""
    from scipy.linalg.lapack import dposv

    history = [point.norm]
    while point.norm > tolerance:
        if len(history) > max_iterations:
            return point, Status.MAX_ITERATIONS, history
        if len(history) > STALL_WINDOW and (
            point.norm > (1 - STALL_PROGRESS) * history[-1 - STALL_WINDOW]
        ):
            return point, Status.STALLED, history
        jacobian, weights = _linearised(point, column_scaling)
        normal = jacobian.normal()
        unit = normal.trace() / len(normal) * np.eye(len(normal))
        while True:
            # LAPACK reads the upper triangle of the transpose.
            _, multipliers, failed = dposv((normal + damping * unit).T, point.residual)
            if not failed:
                trial = point.moved(-jacobian.lowered(multipliers) * weights)
                if trial.norm < point.norm:
                    break
            damping *= 10
            if damping > _HIGHEST_DAMPING:
                return point, Status.STALLED, history
        point = trial
        damping = max(damping / 10, _LOWEST_DAMPING)
        history.append(point.norm)
    return point, Status.CONVERGED, history


def _linearised(point: Iterate, column_scaling: bool) -> tuple[Jacobian, Array | float]:
    """The Jacobian, and the factors (unknown,) by which its columns were scaled."""
    if isinstance(point, Conditions):
        return point.linearised(), 1.0
    matrix = point.jacobian()
    if not column_scaling:
        return DenseJacobian(matrix), 1.0
    lengths = np.linalg.norm(matrix, axis=0)
    weights = 1 / np.where(lengths > 1e-8 * lengths.max(), lengths, np.inf)
    return DenseJacobian(matrix * weights), weights
