"""Modes on which the data is in balance, apart from one tuned rate of energy loss.

The equations are mean(f) = 0 and mean(a_i f_i) = −ε s mean(a_i²). They certify nothing.
"""

from typing import Self

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.methods.advice import more_room
from lyapdist.methods.numerics.balance import Balance, scaled_snapshots
from lyapdist.methods.numerics.conditions import ScaledSystem, retract
from lyapdist.methods.numerics.levenberg import levenberg_marquardt
from lyapdist.methods.numerics.tuning import TUNING_LIMITS, TUNING_OPTIONS, tune_damping
from lyapdist.methods.problem import Problem
from lyapdist.methods.result import Solution, Status
from lyapdist.methods.stabilizer import SOLVER_LIMITS, Stabilizer, solver_options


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


def _solve(problem: Problem) -> Solution:
    system = ScaledSystem(problem)
    snapshots = scaled_snapshots(problem)
    options = problem.options
    weights = 1 / (((snapshots @ problem.start) ** 2).mean(axis=0) + 1e-6)

    def balanced(epsilon: float) -> Solution:
        point, status, history = levenberg_marquardt(
            DissipativeIterate(system, snapshots, weights, epsilon, problem.start),
            options["tolerance"],
            int(options["max_iterations"]),
        )
        failure = f"No modes balance the data. {more_room(problem)}"
        message = "" if status == Status.CONVERGED else failure
        return Solution(point.modes, status=status, history=history, message=message)

    return tune_damping(problem, "epsilon", balanced)


DISSIPATIVE = Stabilizer(
    "dissipative",
    _solve,
    "Modes that lose energy on the data at one rate, tuned to the data's mean TKE.",
    solver_options() | TUNING_OPTIONS,
    SOLVER_LIMITS | TUNING_LIMITS,
    parameters=("epsilon",),
    tuned=True,
)
