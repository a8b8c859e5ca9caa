"""The mean forces on a reduced model when it is put on the data, and their gradients in X."""

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.methods.numerics.conditions import ScaledSystem, triangle
from lyapdist.methods.problem import Problem


def scaled_snapshots(problem: Problem) -> Array:
    """The data's first N coefficients in units of r: (time, N)."""
    assert problem.model.coefficients is not None
    return problem.model.coefficients[:, : problem.n_basis] / problem.radius


class Balance:
    """Means over the `snapshots` (time, N) projected on `modes` X (N, n).

    `force` (n,) is mean(f), `power` (n,) is mean(a_i f_i), and `energy` (n,) is mean(a_i²).
    """

    def __init__(self, system: ScaledSystem, snapshots: Array, modes: Array) -> None:
        self.system = system
        self.modes = modes
        size, n = modes.shape
        forms, planes = system.basis.mode_planes(modes)
        self.forms = system.quadratic_scale * forms
        # crossed[i, k] = Q(x_i; ·, x_k)
        self.crossed = system.quadratic_scale * (planes @ modes).transpose(2, 1, 0)
        self.constant = system.constant @ modes
        self.linear = modes.T @ system.linear @ modes
        self.quadratic = (self.forms @ modes).transpose(2, 0, 1)

        # Moments with one of the N modes and up to two of the n.
        states = modes.T @ snapshots.T
        j, k, _ = triangle(n)
        self.first = snapshots.mean(axis=0)
        self.second = states @ snapshots / len(snapshots)
        self.third = np.empty((n, n, size))
        self.third[j, k] = self.third[k, j] = (states[j] * states[k]) @ snapshots / len(snapshots)
        self.mean = self.first @ modes
        self.covariance = self.second @ modes
        self.skewness = self.third @ modes

        self.force = self.constant + self.linear @ self.mean
        self.force += (self.quadratic * self.covariance).sum(axis=(1, 2))
        self.power = self.constant * self.mean + (self.linear * self.covariance).sum(axis=1)
        self.power += (self.quadratic * self.skewness).sum(axis=(1, 2))
        self.energy = self.covariance.diagonal()

    def force_gradients(self) -> Array:
        """Of each mean(f_i), in Xᵀ: (n, n, N)."""
        n = len(self.mean)
        rows = self._through_tensors(
            np.ones(n), np.tile(self.mean, (n, 1)), np.tile(self.covariance, (n, 1, 1))
        )
        return self._outside(
            rows + self.linear[:, :, None] * self.first + 2 * self.quadratic @ self.second
        )

    def power_gradients(self, damping: float) -> Array:
        """Of each mean(a_i f_i) + `damping` mean(a_i²), in Xᵀ: (n, n, N)."""
        own = np.arange(len(self.mean))
        rows = self._through_tensors(self.mean, self.covariance, self.skewness)
        rows += self.linear[:, :, None] * self.second[:, None] + 2 * self.quadratic @ self.third
        rows[own, own] += np.outer(self.constant, self.first) + self.linear @ self.second
        rows[own, own] += np.tensordot(self.quadratic, self.third, 2) + 2 * damping * self.second
        return self._outside(rows)

    def _through_tensors(self, zeroth: Array, first: Array, second: Array) -> Array:
        """Gradients of zeroth_i C_i + first_ij L_ij + second_ijk Q_ijk, with fixed weights."""
        system = self.system
        own = np.arange(len(zeroth))
        rows = first[:, :, None] * (self.modes.T @ system.linear)[:, None]
        rows += 2 * second @ self.crossed
        rows[own, own] += np.outer(zeroth, system.constant) + first @ (system.linear @ self.modes).T
        rows[own, own] += np.tensordot(second, self.forms, 2)
        return rows

    def _outside(self, rows: Array) -> Array:
        return rows - rows @ self.modes @ self.modes.T
