"""The usual rival: POD modes with a tuned, uniform damping."""

import numpy as np

from lyapdist.methods.numerics.tuning import TUNING_LIMITS, TUNING_OPTIONS, tune_damping
from lyapdist.methods.problem import Problem
from lyapdist.methods.result import Solution
from lyapdist.methods.stabilizer import Stabilizer


def _solve(problem: Problem) -> Solution:
    def damped(viscosity: float) -> Solution:
        damping = viscosity * problem.rate * np.eye(problem.n_modes)
        return Solution(
            problem.start, linear=problem.system.linear - damping, quadratic_as_given=True
        )

    return tune_damping(problem, "nu", damped)


EDDY_VISCOSITY = Stabilizer(
    "eddy_viscosity",
    _solve,
    "POD modes plus a uniform damping, tuned to the data's mean TKE.",
    TUNING_OPTIONS,
    TUNING_LIMITS,
    parameters=("nu",),
    rotates=False,
    tuned=True,
    version=2,
    allows_defect=True,
)
