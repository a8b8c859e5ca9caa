"""What a stabilizer is compared with: plain POD, POD with a tuned damping, and two null models."""

from dataclasses import replace

import numpy as np

from lyapdist.methods.numerics.tuning import TUNING_LIMITS, TUNING_OPTIONS, tune_damping
from lyapdist.methods.problem import Problem, Solution, Status
from lyapdist.methods.stabilizer import Stabilizer


def _pod(problem: Problem) -> Solution:
    return Solution(problem.start, status=Status.BASELINE, quadratic_as_given=True)


def _skew(problem: Problem) -> Solution:
    linear = problem.system.linear
    constant, skew = np.zeros(len(linear)), 0.5 * (linear - linear.T)
    return Solution(problem.start, status=Status.BASELINE, constant=constant, linear=skew)


def _oscillator(problem: Problem) -> Solution:
    return replace(_skew(problem), quadratic=False)


POD = Stabilizer(
    "pod", _pod, "The first n POD modes, unchanged.", rotates=False, version=2, allows_defect=True
)
SKEW = Stabilizer(
    "skew",
    _skew,
    "Null model: POD modes with C = 0 and only the skew part of L.",
    rotates=False,
    conservative=True,
)
OSCILLATOR = Stabilizer(
    "oscillator",
    _oscillator,
    "Null model: POD modes with only the skew part of L, and neither C nor Q.",
    rotates=False,
    conservative=True,
    allows_defect=True,
)


def _eddy_viscosity(problem: Problem) -> Solution:
    def damped(viscosity: float) -> Solution:
        linear = problem.system.linear - viscosity * problem.rate * np.eye(problem.n_modes)
        return Solution(problem.start, linear=linear, quadratic_as_given=True)

    return tune_damping(problem, "nu", damped)


EDDY_VISCOSITY = Stabilizer(
    "eddy_viscosity",
    _eddy_viscosity,
    "POD modes plus a uniform damping, tuned to the data's mean TKE.",
    TUNING_OPTIONS,
    TUNING_LIMITS,
    parameters=("nu",),
    rotates=False,
    tuned=True,
    version=2,
    allows_defect=True,
)
