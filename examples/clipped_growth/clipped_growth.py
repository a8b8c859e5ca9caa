"""A user's stabilizer: POD modes whose growing directions are slowed."""

import numpy as np

from lyapdist import Problem, Solution, Stabilizer, Status


def clip_growth(problem: Problem) -> Solution:
    linear = problem.system.linear
    rates, axes = np.linalg.eigh((linear + linear.T) / 2)
    excess = (1 - problem.options["kept_growth"]) * rates.clip(min=0)
    return Solution(problem.start, linear=linear - axes * excess @ axes.T, status=Status.BASELINE)


CLIPPED_GROWTH = Stabilizer(
    "clipped_growth",
    clip_growth,
    description="POD modes that keep only a share of sym(L)'s positive eigenvalues.",
    options={"kept_growth": 0.2},
    limits={"kept_growth": (0.0, 1.0)},
    rotates=False,
)
