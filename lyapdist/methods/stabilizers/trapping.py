"""Modes and a shift m with sym(A(m)) ⪯ −γsI, so that a ball about m attracts every orbit.

The inequality is solved as sym(A(m)) + γI + ZZᵀ = 0, for X, m and a slack Z. Alone it lets the TKE
collapse, so the data must be in balance too: mean(f) = 0 and mean(a·f) = −ε s mean(|a|²), with ε
tuned.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.trapping import MAX_DEFECT, trapping_region
from lyapdist.methods.advice import more_room
from lyapdist.methods.numerics.balance import Balance, scaled_snapshots
from lyapdist.methods.numerics.conditions import Conditions, ScaledSystem, triangle
from lyapdist.methods.numerics.levenberg import levenberg_marquardt
from lyapdist.methods.numerics.tuning import TUNING_LIMITS, TUNING_OPTIONS, tune_damping
from lyapdist.methods.problem import Problem
from lyapdist.methods.result import Solution, Status
from lyapdist.methods.stabilizer import SOLVER_LIMITS, Stabilizer, solver_options

# Steps in m cost less than steps in X, since only X loses energy.
SHIFT_FREEDOM = 3.0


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
        self.residual = (point.growth + gamma * np.eye(len(slack)) + slack @ slack.T)[
            i, j
        ] * weights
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


def _solve(problem: Problem) -> Solution:
    options = problem.options
    snapshots = scaled_snapshots(problem)
    gamma = options["gamma"] + 2 * options["tolerance"]  # what the residual may take back
    start = Conditions(ScaledSystem(problem), problem.start, np.zeros(problem.n_modes))
    growth, axes = np.linalg.eigh(start.growth)
    slack = axes * np.sqrt(np.maximum(-growth - gamma, 0.01 * np.abs(growth).max()))

    def trapped(epsilon: float, data: Array | None = snapshots) -> Solution:
        iterate, status, history = levenberg_marquardt(
            TrappingIterate(data, gamma, epsilon, start, slack),
            options["tolerance"],
            int(options["max_iterations"]),
        )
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
    _solve,
    "Modes with a globally attracting ball, tuned to the data's mean TKE.",
    solver_options(gamma=0.01) | TUNING_OPTIONS,
    SOLVER_LIMITS | TUNING_LIMITS | {"gamma": (1e-9, 1e3)},
    parameters=("epsilon",),
    tuned=True,
)
