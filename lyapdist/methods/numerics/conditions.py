"""The stability conditions sym(A) = 0 and f(h) = 0 as functions of (X, h), without units.

With m = Xh, and because Q preserves energy,

    sym(A) = Xᵀ (sym L − M) X,   f(h) = Xᵀ (C + L m − 2 M m),   M = Q(m; ·, ·),

so the residual takes one pass over Q. A step is an (n·N + n,) vector: the change of Xᵀ, which is
orthogonal to X, and then that of h.

Steps are measured in a metric whose inverse W is a matrix (n, n) on the rows of dXᵀ, and a number
on dh.
"""

import math
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.arrays import Array
from lyapdist.methods.problem import Problem

# From this n on, using the Jacobian's structure saves more than its extra calls cost.
STRUCTURED_MODES = 13


class ScaledSystem:
    """The N-mode system with states in units of r, and rates in units of s."""

    def __init__(self, problem: Problem) -> None:
        self.basis = problem.basis
        self.constant = problem.system.constant / (problem.radius * problem.rate)
        self.linear = problem.system.linear / problem.rate
        self.growth = problem.basis.growth / problem.rate
        self.quadratic_scale = problem.radius / problem.rate


@cache
def triangle(n: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """The entries i ≥ j of a symmetric matrix, and weights that keep its Frobenius norm."""
    i, j = np.tril_indices(n)
    return i, j, np.where(i == j, 1.0, math.sqrt(2))


def gram_eigensystem(matrix: Array) -> tuple[Array, Array]:
    """The singular values (n,) and right singular vectors (n, n) of a well-conditioned (N, n)."""
    from scipy.linalg.lapack import dsyev

    values, vectors, _ = dsyev(matrix.T @ matrix)
    return np.sqrt(np.maximum(values, 1e-300)), vectors


def retract(matrix: Array) -> Array:
    """The polar factor of X + step."""
    lengths, vectors = gram_eigensystem(matrix)
    modes = matrix @ (vectors / lengths @ vectors.T)
    if lengths[-1] > 10 * lengths[0]:  # a long step costs accuracy, which a second pass restores
        lengths, vectors = gram_eigensystem(modes)
        modes = modes @ (vectors / lengths @ vectors.T)
    return modes


class Conditions:
    """The residual [sym(A); f(h)] (n(n+3)/2,) at `modes` X (N, n) and `center` h (n,)."""

    def __init__(self, system: ScaledSystem, modes: Array, center: Array) -> None:
        self.system = system
        self.modes = modes
        self.center = center
        self.shift = modes @ center
        self.planes = system.basis.weighted_planes(system.quadratic_scale * self.shift)
        self.plane_modes = self.planes @ modes
        self.growth_modes = system.growth @ modes - self.plane_modes
        self.affine = system.constant + system.linear @ self.shift
        self.growth = modes.T @ self.growth_modes
        self.rates = self.affine @ modes - 2 * (self.shift @ self.plane_modes)
        i, j, weights = triangle(len(center))
        self.residual = np.concatenate([self.growth[i, j] * weights, self.rates])
        self.norm = math.sqrt(self.residual @ self.residual)

    @cached_property
    def forms(self) -> Array:
        """G[i, j] = Q(·; x_i, x_j): (n, n, N)."""
        return self.system.quadratic_scale * self.system.basis.pair_forms(self.modes)

    @cached_property
    def mode_planes(self) -> Array:
        """The unscaled U (N, n, N) of `Basis.mode_planes`. If read first, it gives `forms` too."""
        forms, planes = self.system.basis.mode_planes(self.modes)
        self.forms = self.system.quadratic_scale * forms
        return planes

    def moved(self, step: Array) -> Self:
        size, n = self.modes.shape
        modes = retract(self.modes + step[:-n].reshape(n, size).T)
        return type(self)(self.system, modes, self.center + step[-n:])

    def outside(self, rows: Array) -> Array:
        """The part of `rows` (..., N) that is orthogonal to X."""
        return rows - rows @ self.modes @ self.modes.T

    @cached_property
    def shift_gradients(self) -> tuple[Array, Array]:
        """Each equation's gradient in m at a fixed X (equation, N), and the N-mode f(m) (N,)."""
        i, j, weights = triangle(len(self.center))
        centered = self.center @ self.forms
        rate_rows = self.modes.T @ self.system.linear - 2 * (centered + self.plane_modes.T)
        rows = np.concatenate([self.forms[i, j] * -weights[:, None], rate_rows])
        return rows, self.affine + self.center @ centered

    def linearised(self, inverse_metric: Array | None = None, weight: float = 1.0) -> "Jacobian":
        """The Jacobian, with W made of `inverse_metric` (n, n) and 1 / `weight`, or else I."""
        n = len(self.center)
        if n >= STRUCTURED_MODES:
            metric = np.eye(n) if inverse_metric is None else inverse_metric
            return KroneckerJacobian(self, metric, weight)
        matrix = self.jacobian()
        if inverse_metric is None:
            return DenseJacobian(matrix)
        weighted = np.empty_like(matrix)
        by_mode, out = (one[:, :-n].reshape(len(matrix), n, -1) for one in (matrix, weighted))
        np.matmul(inverse_metric, by_mode, out=out)
        weighted[:, -n:] = matrix[:, -n:] / weight
        return DenseJacobian(matrix, weighted)

    def jacobian(self) -> Array:
        """(equation, n·N + n)."""
        size, n = self.modes.shape
        i, j, weights = triangle(n)
        rows, forcing = self.shift_gradients
        jacobian = np.empty((len(rows), n * size + n))
        jacobian[:, -n:] = inside = rows @ self.modes
        by_mode = jacobian[:, :-n].reshape(len(rows), n, size)
        np.multiply((rows - inside @ self.modes.T)[:, None], self.center[:, None], out=by_mode)
        growth = self.outside(self.growth_modes.T)
        pairs = np.arange(len(i))
        by_mode[pairs, i] += weights[:, None] * growth[j]
        by_mode[pairs, j] += weights[:, None] * growth[i]
        by_mode[np.arange(len(i), len(rows)), np.arange(n)] += self.outside(forcing)
        return jacobian


class DenseJacobian:
    """`matrix` is J (equation, unknown), and `weighted` is J W, or J itself.

    `normal` gives at least the lower triangle of J W Jᵀ. `raised` multiplies by J W, `lowered` by
    Jᵀ, and `step` by W Jᵀ.
    """

    def __init__(self, matrix: Array, weighted: Array | None = None) -> None:
        self._matrix = matrix
        self._weighted = matrix if weighted is None else weighted

    def normal(self) -> Array:
        return self._weighted @ self._matrix.T

    def raised(self, vector: Array) -> Array:
        return self._weighted @ vector

    def lowered(self, multipliers: Array) -> Array:
        return multipliers @ self._matrix

    def step(self, multipliers: Array) -> Array:
        return multipliers @ self._weighted


class KroneckerJacobian:
    """The same products at `point` without forming J, which for large n saves a factor of n.

    With D the change of Xᵀ, an equation sees D through the shift's change hᵀD + X dh, and through
    one or two rows of D: sym(A)_ij through D_i·g_j + D_j·g_i, and f_i through D_i·g_n.
    """

    def __init__(self, point: Conditions, inverse_metric: Array, center_weight: float) -> None:
        self._center = point.center
        self._metric = inverse_metric
        self._weight = center_weight
        n = len(point.center)
        rows, forcing = point.shift_gradients
        i, j, weights = triangle(n)
        self._i = np.r_[i, np.arange(n)]
        self._j = np.r_[j, np.full(n, n)]
        self._weights = np.r_[weights, np.ones(n)]
        self._inside = rows @ point.modes
        self._outside = rows - self._inside @ point.modes.T
        self._slopes = point.outside(np.vstack([point.growth_modes.T, forcing]))

    def normal(self) -> Array:
        from scipy.linalg.blas import dsyr2k, dsyrk

        from lyapdist.kernels.contraction import fill_pairs

        i, j = self._i, self._j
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


Jacobian = DenseJacobian | KroneckerJacobian
