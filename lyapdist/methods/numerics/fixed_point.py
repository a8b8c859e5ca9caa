"""Newton's method for a fixed point of a quadratic system."""

import math

import numpy as np

from lyapdist.galerkin.arrays import Array

_MAX_ITERATIONS = 50
_SHORTEST_STEP = 1e-3


def newton_root(
    constant: Array, linear: Array, quadratic: Array, start: Array, goal: float
) -> tuple[Array, Array, Array]:
    """Lower ‖f‖ to `goal`, or as far as it will go: the point, its f and its Jacobian.

    `quadratic` must be symmetric in its last two axes.
    """
    from scipy.linalg.lapack import dgesv

    n = len(start)
    planes = quadratic.reshape(n * n, n)
    point = start
    half = (planes @ start).reshape(n, n)
    rates = constant + (linear + half) @ point
    for _ in range(_MAX_ITERATIONS):
        square = rates @ rates
        if square <= goal * goal:
            break
        jacobian = linear + 2 * half
        step, singular = dgesv(jacobian, -rates)[2:]
        if singular:
            step = np.linalg.lstsq(jacobian, -rates)[0]
        # Along Newton's step, f = (1 − t) f₀ + t² Q(step, step) exactly.
        change = (planes @ step).reshape(n, n)
        bend = change @ step
        cross = float(rates @ bend)
        curve = float(bend @ bend)
        t = 1.0
        while t >= _SHORTEST_STEP and not (
            (1 - t) ** 2 * square + 2 * (1 - t) * t * t * cross + t**4 * curve
            < (1 - t / 2) * square
        ):
            t /= 2
        if t < _SHORTEST_STEP or not math.isfinite(curve):
            break
        trial = point + t * step
        trial_half = half + t * change
        trial_rates = constant + (linear + trial_half) @ trial
        if not trial_rates @ trial_rates < square:
            break
        point = trial
        half = trial_half
        rates = trial_rates
    return point, rates, linear + 2 * half
