"""Newton's methods on the modes and the centre together.

`newton` stops at the first stable model. `max_xi` goes on to the one whose modes are closest to
POD, with its centre held near the mean.
"""

import math
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.inertia import Centers
from lyapdist.galerkin.model import FAR_CENTER
from lyapdist.methods.numerics.conditions import Conditions, ScaledSystem
from lyapdist.methods.numerics.trust_region import (
    OPTIMALITY_TOLERANCE,
    LostOptimality,
    levenberg_marquardt,
    minimize,
)
from lyapdist.methods.problem import Problem, Solution, Status, explain, perturbed
from lyapdist.methods.stabilizer import SOLVER_LIMITS, Stabilizer, solver_limits, solver_options

MU = 3.0
_CENTER_STARTS = 6
_PERTURBATIONS = (1.0, 0.1, 0.3)
# A centre within this center_ratio is pulled in, by raising mu so many times by this factor.
_WITHIN_REACH = 0.36
_PULLS = 2
_PULL = 5


def find_stable_point(problem: Problem) -> tuple[Conditions, Status, list[float]]:
    """Solve the stability conditions from the problem's start."""
    n = problem.n_modes
    point = Conditions(ScaledSystem(problem), problem.start, np.zeros(n))
    if problem.resumed:
        # sym(A) is linear in h, so an earlier solution's X tells its centre.
        slopes = (point.forms @ point.modes).reshape(n * n, n)
        center = np.linalg.lstsq(slopes, point.growth.ravel(), rcond=1e-10)[0].astype(np.float64)
        point = min(point, Conditions(point.system, point.modes, center), key=lambda one: one.norm)
    return levenberg_marquardt(point, *solver_limits(problem))


def _first_stable(problem: Problem) -> Solution:
    point, status, history = find_stable_point(problem)
    center = problem.radius * point.center
    return Solution(point.modes, center, status, history=history, message=explain(problem, status))


NEWTON = Stabilizer(
    "newton",
    _first_stable,
    "Gauss–Newton on the modes and the centre together, with the exact Jacobian.",
    solver_options(),
    SOLVER_LIMITS,
    conservative=True,
)


def principal_axes(modes: Array, center: Array, moments: Array) -> tuple[Array, Array]:
    """The same model in the eigenbasis of XᵀΛX, by falling energy, each mode's peak positive."""
    axes = np.linalg.eigh(modes.T @ moments @ modes)[1][:, ::-1]
    turned = modes @ axes
    signs = np.sign(turned[np.abs(turned).argmax(axis=0), np.arange(len(center))])
    return turned * signs, center @ axes * signs


def scaled_moments(problem: Problem) -> Array:
    """Λ (N, N) in the units in which ξ = ‖XᵀΛX‖_F².

    Without eigenvalues or data, the first n modes count alike and the others not at all.
    """
    if problem.second_moments is None:
        return np.diag(np.arange(problem.n_basis) < problem.n_modes) / math.sqrt(problem.n_modes)
    unit = problem.radius**2 if problem.energies is None else np.linalg.norm(problem.energies)
    return problem.second_moments / unit


class Optimum(NamedTuple):
    """Where a solve ended, with the `mu` that it had there."""

    point: Conditions
    status: Status
    history: list[float]
    optimality: float
    mu: float

    @property
    def center_ratio(self) -> float:
        """Infinite if the conditions were not met."""
        is_stable = self.status == Status.CONVERGED
        return float(np.linalg.norm(self.point.center)) if is_stable else math.inf


def find_optimum(problem: Problem) -> Optimum:
    """From the problem's start, or else the first of the other starts that ends near the mean."""
    options = problem.options
    first = _climb(problem, *find_stable_point(problem), options["mu"])
    # A lower mu says that a far centre is acceptable.
    if first.center_ratio <= FAR_CENTER or options["mu"] < MU or not options["starts"]:
        return first
    centers = Centers(problem.system, problem.n_basis, FAR_CENTER * problem.radius)
    if centers.is_ruled_out(problem.n_modes):
        return first
    center = centers.find(problem.n_modes, centers.random_starts(_CENTER_STARTS))
    if center is None:
        return first

    directions = centers.neutral_directions(problem.n_modes, center)
    starts = [Conditions(first.point.system, directions, FAR_CENTER * center @ directions)]
    for seed in range(1, int(options["starts"])):
        modes = perturbed(problem.start, _PERTURBATIONS[seed % len(_PERTURBATIONS)], seed)
        starts.append(Conditions(first.point.system, modes, np.zeros(problem.n_modes)))
    limits = solver_limits(problem)
    others = (_climb(problem, *levenberg_marquardt(one, *limits), first.mu) for one in starts)
    for found in chain([first], others):
        for _ in range(_PULLS):
            if FAR_CENTER < found.center_ratio <= _WITHIN_REACH:
                found = _climb(problem, found.point, found.status, found.history, _PULL * found.mu)
        if found.center_ratio <= FAR_CENTER:
            return found
    return first


def _climb(
    problem: Problem, point: Conditions, status: Status, history: list[float], mu: float
) -> Optimum:
    """Go on to the optimum, from a `point` at which the conditions were solved for."""
    if status != Status.CONVERGED:
        return Optimum(point, status, history, math.nan, mu)
    cost = partial(LostOptimality, scaled_moments(problem), mu)
    tolerance, most = solver_limits(problem)
    point, optimality, more = minimize(cost, point, tolerance, most + 1 - len(history))
    return Optimum(point, status, history + more, optimality, mu)


def _closest_to_pod(problem: Problem) -> Solution:
    point, status, history, optimality, mu = find_optimum(problem)
    notes = [explain(problem, status)]
    if mu != problem.options["mu"]:
        notes.append(f"mu was raised to {mu:g}, to hold the centre near the mean.")
    if optimality > 10 * OPTIMALITY_TOLERANCE:
        notes.append(f"The model is stable, but ξ could still rise (optimality {optimality:.1e}).")
    center = problem.radius * point.center
    modes, center = principal_axes(point.modes, center, scaled_moments(problem))
    message = " ".join(notes).strip()
    return Solution(modes, center, status, history=history, optimality=optimality, message=message)


MAX_XI = Stabilizer(
    "max_xi",
    _closest_to_pod,
    "The stable modes that maximise ξ − μ·center_ratio².",
    solver_options(200, mu=MU, starts=4),
    SOLVER_LIMITS | {"mu": (0.0, 1e6), "starts": (0, 1000)},
    conservative=True,
)
