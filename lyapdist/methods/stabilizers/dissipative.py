"""Modes on which the data is in balance, apart from one tuned rate of energy loss ε.

`dissipative` solves mean(f) = 0 and mean(a_i f_i) = −ε s mean(a_i²), which certify nothing.

`trapping` finds a shift m with sym(A(m)) ⪯ −γsI too, so that a ball about m attracts every orbit.
It solves that as sym(A(m)) + γI + ZZᵀ = 0, with a slack Z. Alone that lets the TKE collapse, so
it keeps the balance, summed over the modes.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.trapping import MAX_DEFECT, trapping_region
from lyapdist.methods.numerics.conditions import Conditions, ScaledSystem, retract, triangle
from lyapdist.methods.numerics.trust_region import levenberg_marquardt
from lyapdist.methods.numerics.tuning import TUNING_LIMITS, TUNING_OPTIONS, tune_damping
from lyapdist.methods.problem import Problem, Solution, Status, more_room
from lyapdist.methods.stabilizer import SOLVER_LIMITS, Stabilizer, solver_limits, solver_options

# Steps in m cost less than steps in X, since only X loses energy.
SHIFT_FREEDOM = 3.0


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


class DissipativeIterate:
    """The residual (2n,) at `modes`. `weights` (n,) evens out the modes' energies."""

    def __init__(
        self, system: ScaledSystem, snapshots: Array, weights: Array, epsilon: float, modes: Array
    ) -> None:
        self.fixed = (system, snapshots, weights, epsilon)
        self.weights = weights
        self.epsilon = epsilon
        self.modes = modes
        self.balance = balance = Balance(system, snapshots, modes)
        loss = weights * (balance.power + epsilon * balance.energy)
        self.residual = np.concatenate([balance.force, loss])
        self.norm = float(np.linalg.norm(self.residual))

    def jacobian(self) -> Array:
        loss = self.weights[:, None, None] * self.balance.power_gradients(self.epsilon)
        return np.concatenate([self.balance.force_gradients(), loss]).reshape(2 * len(loss), -1)

    def moved(self, step: Array) -> Self:
        return type(self)(*self.fixed, retract(self.modes + step.reshape(self.modes.T.shape).T))


def _dissipative(problem: Problem) -> Solution:
    system = ScaledSystem(problem)
    snapshots = scaled_snapshots(problem)
    weights = 1 / (((snapshots @ problem.start) ** 2).mean(axis=0) + 1e-6)

    def balanced(epsilon: float) -> Solution:
        start = DissipativeIterate(system, snapshots, weights, epsilon, problem.start)
        point, status, history = levenberg_marquardt(start, *solver_limits(problem, 1.0))
        failure = f"No modes balance the data. {more_room(problem)}"
        message = "" if status == Status.CONVERGED else failure
        return Solution(point.modes, status=status, history=history, message=message)

    return tune_damping(problem, "epsilon", balanced)


DISSIPATIVE = Stabilizer(
    "dissipative",
    _dissipative,
    "Modes that lose energy on the data at one rate, tuned to the data's mean TKE.",
    solver_options() | TUNING_OPTIONS,
    SOLVER_LIMITS | TUNING_LIMITS,
    parameters=("epsilon",),
    tuned=True,
)


class TrappingIterate:
    """The residual at `point` (X and m) and `slack` (n, n). Without `snapshots`, no balance."""

    def __init__(
        self, snapshots: Array | None, gamma: float, epsilon: float, point: Conditions, slack: Array
    ) -> None:
        self.fixed = (snapshots, gamma, epsilon)
        self.epsilon = epsilon
        self.point = point
        self.slack = slack
        i, j, weights = triangle(len(slack))
        excess = point.growth + gamma * np.eye(len(slack)) + slack @ slack.T
        self.residual = excess[i, j] * weights
        self.balance = None if snapshots is None else Balance(point.system, snapshots, point.modes)
        if self.balance is not None:
            loss = self.balance.power.sum() + epsilon * self.balance.energy.sum()
            self.residual = np.concatenate([self.residual, self.balance.force, [loss]])
        self.norm = float(np.linalg.norm(self.residual))

    def jacobian(self) -> Array:
        """In Xᵀ, m and Z."""
        size, n = self.point.modes.shape
        i, j, weights = triangle(n)
        pairs = np.arange(len(i))
        by_slack = np.zeros((len(i), n, n))
        by_slack[pairs, i] = weights[:, None] * self.slack[j]
        by_slack[pairs, j] += weights[:, None] * self.slack[i]
        jacobian = np.zeros((len(self.residual), n * (size + 1 + n)))
        jacobian[pairs] = np.hstack([self.point.jacobian()[pairs], by_slack.reshape(len(i), -1)])
        jacobian[:, n * size : n * size + n] *= SHIFT_FREEDOM
        if self.balance is not None:
            jacobian[len(i) : -1, : n * size] = self.balance.force_gradients().reshape(n, -1)
            jacobian[-1, : n * size] = self.balance.power_gradients(self.epsilon).sum(0).ravel()
        return jacobian

    def moved(self, step: Array) -> Self:
        n = len(self.slack)
        outer = step[: -n * n].copy()
        outer[-n:] *= SHIFT_FREEDOM
        slack = self.slack + step[-n * n :].reshape(n, n)
        return type(self)(*self.fixed, self.point.moved(outer), slack)


def _trapping(problem: Problem) -> Solution:
    options = problem.options
    snapshots = scaled_snapshots(problem)
    gamma = options["gamma"] + 2 * options["tolerance"]  # what the residual may take back
    start = Conditions(ScaledSystem(problem), problem.start, np.zeros(problem.n_modes))
    growth, axes = np.linalg.eigh(start.growth)
    slack = axes * np.sqrt(np.maximum(-growth - gamma, 0.01 * np.abs(growth).max()))

    def trapped(epsilon: float, data: Array | None = snapshots) -> Solution:
        iterate = TrappingIterate(data, gamma, epsilon, start, slack)
        iterate, status, history = levenberg_marquardt(iterate, *solver_limits(problem, 1.0))
        point = iterate.point
        return Solution(point.modes, problem.radius * point.center, status, history=history)

    solution = tune_damping(problem, "epsilon", trapped)
    if solution.status not in (Status.CONVERGED, Status.NO_BALANCE):
        message = "No trapped model balances the data, so this one is not tuned."
        solution = replace(trapped(0.0, None), status=Status.NO_BALANCE, message=message)

    reduced = problem.system.reduce(np.asarray(solution.transform))
    if reduced.energy_defect > MAX_DEFECT:  # the reduced Q is nothing but rounding
        reduced = replace(reduced, quadratic=np.zeros_like(reduced.quadratic))
    region = trapping_region(reduced, solution.center)
    if region is None or region.decay_rate < options["gamma"] * problem.rate:
        message = f"No certificate was found, which a lower gamma may cure. {more_room(problem)}"
        return replace(solution, status=Status.NO_CERTIFICATE, message=message)
    ball = f" The ball has {region.tight_radius / problem.radius:.3g} times the data's radius."
    return replace(solution, message=solution.message + ball)


TRAPPING = Stabilizer(
    "trapping",
    _trapping,
    "Modes with a globally attracting ball, tuned to the data's mean TKE.",
    solver_options(gamma=0.01) | TUNING_OPTIONS,
    SOLVER_LIMITS | TUNING_LIMITS | {"gamma": (1e-9, 1e3)},
    parameters=("epsilon",),
    tuned=True,
)
