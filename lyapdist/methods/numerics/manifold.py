"""The manifold of stable (X, h) near one of its points: tangents, curvature and the way back.

Vectors are laid out like the steps of `Conditions`: the change of Xᵀ (n, N), then that of h.
"""

from collections.abc import Callable

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.methods.numerics.conditions import STRUCTURED_MODES, Conditions, triangle

_MAX_CORRECTIONS = 12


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
        from lyapdist.kernels.jacobians import both_products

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
