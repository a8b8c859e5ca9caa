"""The algorithm of the paper's appendix, with its surrogate Jacobian written analytically."""

import math
from typing import Self

import numpy as np

from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.methods.numerics.conditions import ScaledSystem, gram_eigensystem, retract, triangle
from lyapdist.methods.numerics.trust_region import levenberg_marquardt
from lyapdist.methods.problem import Problem, Solution, Status, explain
from lyapdist.methods.stabilizer import SOLVER_LIMITS, Stabilizer, solver_limits, solver_options

_MAX_ITERATIONS = 50
_SHORTEST_STEP = 1e-3
_INNER_TOLERANCE = 1e-14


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


class PaperIterate:
    """sym(A) at X = polar(`free`), about the fixed point that Newton's method finds from 0."""

    def __init__(self, system: ScaledSystem, free: Array) -> None:
        self.system = system
        self.free = free
        self.modes = modes = retract(free)
        n = modes.shape[1]
        forms = system.basis.pair_forms(modes).reshape(n * n, -1)
        quadratic = (system.quadratic_scale * (modes.T @ forms.T)).reshape(n, n, n)
        constant = system.constant @ modes
        linear = modes.T @ system.linear @ modes
        self.center, self.rates, jacobian = newton_root(
            constant, linear, quadratic, np.zeros(n), _INNER_TOLERANCE
        )
        i, j, weights = triangle(n)
        self.residual = symmetric_part(jacobian)[i, j] * weights
        self.norm = math.sqrt(self.residual @ self.residual)

    def moved(self, step: Array) -> Self:
        return type(self)(self.system, self.free + step.reshape(self.free.T.shape).T)

    def jacobian(self) -> Array:
        """That of the surrogate sym(XᵀLX) in the entries of `free`ᵀ: (n(n+1)/2, n·N)."""
        modes = self.modes
        n = self.modes.shape[1]
        i, j, weights = triangle(n)
        lengths, vectors = gram_eigensystem(self.free)
        growth_modes = self.system.growth @ modes
        growth = modes.T @ growth_modes
        # Each equation is ⟨E, XᵀLX⟩/2 for a symmetric E. With free = XP, its gradient is
        # (I − XXᵀ) sym(L) X E P⁻¹ + XZ, where PZ + ZP is the commutator of sym(XᵀLX) and E.
        units = np.zeros((len(i), n, n))
        units[np.arange(len(i)), i, j] = weights
        units[np.arange(len(i)), j, i] += weights
        turned = (vectors.T @ growth) @ units @ vectors
        spin = vectors @ ((turned.swapaxes(1, 2) - turned) / np.add.outer(lengths, lengths))
        factors = np.concatenate([(vectors / lengths @ vectors.T) @ units, spin], axis=2)
        directions = np.concatenate([growth_modes - modes @ growth, modes @ vectors], axis=1)
        return (factors.reshape(-1, 2 * n) @ directions.T).reshape(len(i), -1)


def _solve(problem: Problem) -> Solution:
    start = PaperIterate(ScaledSystem(problem), problem.start)
    scales = bool(problem.options["column_scaling"])
    point, status, history = levenberg_marquardt(start, *solver_limits(problem), scales)
    message = explain(problem, status)
    if np.linalg.norm(point.rates) > max(0.4 * problem.options["tolerance"], _INNER_TOLERANCE):
        status = Status.NO_FIXED_POINT
        message = "Newton's method found no fixed point from h = 0. Use newton."
    return Solution(
        point.modes, problem.radius * point.center, status, history=history, message=message
    )


PAPER = Stabilizer(
    "paper",
    _solve,
    "The paper's algorithm: an inner solve for the centre, and a surrogate Jacobian.",
    solver_options(column_scaling=False),
    SOLVER_LIMITS,
    conservative=True,
)
