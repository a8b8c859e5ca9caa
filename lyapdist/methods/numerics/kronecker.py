"""The Jacobian of the stability conditions, never formed. For large n that saves a factor of n.

With D the change of Xᵀ, an equation sees D through the shift's change hᵀD + X dh, and through
one or two rows of D: sym(A)_ij through D_i·g_j + D_j·g_i, and f_i through D_i·g_n.
"""

import numpy as np
from scipy.linalg.blas import dsyr2k, dsyrk

from lyapdist.galerkin.arrays import Array
from lyapdist.kernels.jacobians import fill_pairs
from lyapdist.methods.numerics.conditions import Conditions, triangle


class KroneckerJacobian:
    """A `Jacobian` at `point`, whose W is `inverse_metric` (n, n) and 1 / `center_weight`."""

    def __init__(self, point: Conditions, inverse_metric: Array, center_weight: float) -> None:
        self._center = point.center
        self._metric = inverse_metric
        self._weight = center_weight
        n = len(point.center)
        (rows, forcing) = point.shift_gradients
        i, j, weights = triangle(n)
        self._i = np.r_[i, np.arange(n)]
        self._j = np.r_[j, np.full(n, n)]
        self._weights = np.r_[weights, np.ones(n)]
        self._inside = rows @ point.modes
        self._outside = rows - self._inside @ point.modes.T
        self._slopes = point.outside(np.vstack([point.growth_modes.T, forcing]))

    def normal(self) -> Array:
        i = self._i
        j = self._j
        pull = np.append(self._metric @ self._center, 0.0)
        mixed = (self._weights * pull[i])[:, None] * self._slopes[j]
        mixed += (self._weights * pull[j])[:, None] * self._slopes[i]
        mixed += (pull[:-1] @ self._center / 2) * self._outside
        normal = np.zeros((len(i), len(i)))
        gram = self._slopes @ self._slopes.T
        fill_pairs(normal, i, j, self._weights, np.pad(self._metric, (0, 1)), gram)
        # BLAS sees the transpose, so its upper triangle is this lower one.
        dsyr2k(1.0, self._outside.T, mixed.T, 1.0, normal.T, trans=1, overwrite_c=1)
        dsyrk(1 / self._weight, self._inside.T, 1.0, normal.T, trans=1, overwrite_c=1)
        return normal

    def raised(self, vector: Array) -> Array:
        n = len(self._center)
        change = self._metric @ vector[:-n].reshape(n, -1)
        pairs = np.zeros((n + 1, n + 1))
        pairs[:n] = change @ self._slopes.T
        direct = self._weights * (pairs + pairs.T)[self._i, self._j]
        shifted = self._outside @ (self._center @ change)
        return direct + shifted + self._inside @ vector[-n:] / self._weight

    def lowered(self, multipliers: Array) -> Array:
        n = len(self._center)
        pairs = np.zeros((n + 1, n + 1))
        pairs[self._i, self._j] = self._weights * multipliers
        by_mode = (pairs + pairs.T)[:n] @ self._slopes
        by_mode += self._center[:, None] * (multipliers @ self._outside)
        return np.concatenate([by_mode.ravel(), multipliers @ self._inside])

    def step(self, multipliers: Array) -> Array:
        n = len(self._center)
        vector = self.lowered(multipliers)
        by_mode = self._metric @ vector[:-n].reshape(n, -1)
        return np.concatenate([by_mode.ravel(), vector[-n:] / self._weight])
