"""What a stabilizer is asked to solve, what it hands back, and what to try if it fails."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.basis import Basis
from lyapdist.galerkin.inertia import Centers, required_basis
from lyapdist.galerkin.model import FAR_CENTER, FlowModel, optimal_energies, size_scale
from lyapdist.galerkin.reduced import TERMS, ReducedModel, assemble, given_quadratic
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.simulation.settings import SimulationSettings


@dataclass(frozen=True, eq=False)
class Problem:
    """What a stabilizer is given: find n modes in the span of the N modes of `system`.

    Attributes
    ----------
    start : (N, n) ndarray
        Orthonormal modes to start from. `resumed` says that they are an earlier solution.
    options : mapping
        Every option, with the defaults filled in.
    model : FlowModel
        The whole model, cut to the first half of its snapshots for a tuned stabilizer.
    simulation : SimulationSettings
        The settings to run trial models with.
    """

    model: FlowModel
    basis: Basis
    start: Array
    resumed: bool
    options: Mapping[str, float]
    simulation: SimulationSettings

    @property
    def n_modes(self) -> int:
        """n."""
        return self.start.shape[1]

    @property
    def n_basis(self) -> int:
        """N."""
        return self.start.shape[0]

    @property
    def system(self) -> GalerkinSystem:
        """The first N modes, with an exactly energy-preserving Q."""
        return self.basis.system

    @property
    def rate(self) -> float:
        """s = ‖L‖_F / √N, the unit of rates."""
        return self.basis.rate

    @cached_property
    def energies(self) -> Array | None:
        """λ (n,) of the best n modes, if the model has eigenvalues or data."""
        energies = optimal_energies(self.model)
        if energies is None or not energies[: self.n_modes].sum() > 0:
            return None
        return energies[: self.n_modes]

    @cached_property
    def radius(self) -> float:
        """r = (Σ_{i≤n} λ_i)^½, the unit of states."""
        return size_scale(self.system) if self.energies is None else math.sqrt(self.energies.sum())

    @property
    def second_moments(self) -> Array | None:
        """Λ (N, N)."""
        moments = self.model.second_moments
        return None if moments is None else moments[: self.n_basis, : self.n_basis]


def polar(matrix: Array) -> Array:
    """The orthonormal matrix (N, n) nearest to `matrix`."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def perturbed(start: Array, perturbation: float, seed: int) -> Array:
    """polar(start + perturbation · G/√N), where the standard normal G depends on (seed, n, N)."""
    if perturbation == 0:
        return start
    size, n = start.shape
    draws = np.random.default_rng([seed, n, size]).standard_normal((size, n))
    return polar(start + perturbation / math.sqrt(size) * draws)


class Status(StrEnum):
    """How a solve ended. Only `converged` and `baseline` are successes."""

    CONVERGED = "converged"
    BASELINE = "baseline"  # there was nothing to solve
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    NO_FIXED_POINT = "no_fixed_point"
    NO_BALANCE = "no_balance"  # no value of the tuned parameter matched the data's mean TKE
    NO_CERTIFICATE = "no_certificate"  # no trapping region was found


@dataclass(frozen=True, eq=False)
class Solution:
    """A stabilizer's answer. Its model is the Galerkin projection on `transform`, unless changed.

    Parameters
    ----------
    transform : (N, n) array_like
        The orthonormal modes X.
    center : (n,) array_like, optional
        h, which is 0 by default.
    status : Status
        Report a failure here, and not as an exception.
    constant : (n,) array_like, optional
    linear : (n, n) array_like, optional
        They replace the projected C and L of the model in z = a − h.
    quadratic : bool
        False drops Q.
    history : sequence of float
        The residual at the start and after each iteration.
    parameters : mapping
        The tuned values, under the names in `Stabilizer.parameters`.
    closure : mapping of array_like
        Further terms, under the names in `Stabilizer.terms`.
    quadratic_as_given : bool
        True keeps the part of Q that changes the energy, which is otherwise removed.
    """

    transform: ArrayLike
    center: ArrayLike | None = None
    status: Status = Status.CONVERGED
    constant: ArrayLike | None = None
    linear: ArrayLike | None = None
    quadratic: bool = True
    history: Sequence[float] = ()
    optimality: float = math.nan
    parameters: Mapping[str, float] = field(default_factory=dict)
    message: str = ""
    closure: Mapping[str, ArrayLike] = field(default_factory=dict)
    quadratic_as_given: bool = False

    def reduced_model(self, problem: Problem) -> ReducedModel:
        """The model that this stands for, from the dense Q and so apart from a solver's sums."""
        n = problem.n_modes
        transform = frozen_array("The solution's transform", self.transform, problem.start.shape)
        center = np.zeros(n) if self.center is None else self.center
        center = frozen_array("The solution's center", center, (n,))
        projected = problem.system.reduce(transform)
        as_given = self.quadratic and self.quadratic_as_given
        if as_given:
            quadratic = given_quadratic(problem.model.system, transform)
            projected = replace(projected, quadratic=quadratic)
        constant = projected.rhs(center) if self.constant is None else self.constant
        linear = projected.jacobian(center) if self.linear is None else self.linear
        centered = GalerkinSystem(
            frozen_array("The solution's constant", constant, (n,)),
            frozen_array("The solution's linear", linear, (n, n)),
            # With one mode, an energy-preserving Q is nothing but rounding.
            projected.quadratic if as_given or (self.quadratic and n > 1) else np.zeros((n, n, n)),
        )
        closure = {
            name: frozen_array(f"The solution's {name}", term, (n,) * len(TERMS[name].dimensions))
            for name, term in self.closure.items()
        }
        return replace(assemble(transform, center, centered, closure), quadratic_as_given=as_given)


@dataclass(frozen=True, eq=False, repr=False)
class StabilizationResult(ReducedModel):
    """A reduced model with the record of its solve. A figure that has no meaning is NaN.

    Attributes
    ----------
    message : str
        Why the solve failed, or what to know before you use the model.
    xi, energy_ratio : float
        How close the modes are to the first n POD modes. Both are 1 for those.
    center_ratio : float
        The centre's distance from the mean, in radii of the data. Above 0.3 it spoils the model.
    inertia_margin : int
        If negative, N is probably too small for n.
    history : (iterations + 1,) ndarray
        The dimensionless residual at the start and after each iteration.
    residual : float
        That of the returned X and h.
    energy_defect : float
        The share of the flow's Q that changes the energy. Only `pod` and `eddy_viscosity` keep it.
    optimality : float
        The remaining slope, for a stabilizer that optimises.
    parameters : dict
        The tuned values.
    """

    stabilizer: str
    status: Status
    xi: float
    energy_ratio: float
    history: Array
    residual: float
    iterations: int
    center_ratio: float
    inertia_margin: int
    energy_defect: float
    optimality: float
    parameters: dict[str, float]
    message: str

    def __repr__(self) -> str:
        n_basis, n_modes = self.transform.shape
        return (
            f"StabilizationResult({self.stabilizer}, n_modes={n_modes}, n_basis={n_basis}, "
            f"status={self.status}, xi={self.xi:.4f}, residual={self.residual:.1e})"
        )


def more_room(problem: Problem) -> str:
    """A sentence that asks for a larger N only if the model has one that can help."""
    size = problem.model.n_modes
    required = required_basis(problem.model, problem.n_modes)[problem.n_modes]
    if required is None or problem.n_basis == size:
        return f"Lower n_modes, or use a model of more than {size} modes."
    if required > problem.n_basis:
        return f"Raise n_basis to at least {required}, or lower n_modes."
    return "Raise n_basis, or lower n_modes."


def other_centers(problem: Problem) -> str:
    """If the mean has too few directions, whether another centre may have enough."""
    if problem.energies is None or problem.system.inertia_margin(problem.n_modes) >= 0:
        return ""
    centers = Centers(problem.system, problem.n_basis, FAR_CENTER * problem.radius)
    least = f"required_basis with shift={FAR_CENTER:g} gives the least N that could work."
    if centers.is_ruled_out(problem.n_modes):
        return f" With this N no conservative model lies near the mean: {least}"
    return f" A centre a little off the mean may need fewer modes: {least}"


def explain(problem: Problem, status: Status) -> str:
    """Why the stability conditions were not met, and what to try."""
    if status == Status.CONVERGED:
        return ""
    if (neutral := problem.system.inertia_margin(0)) < problem.n_modes:
        cause = f"The inertia of sym(L) allows only {neutral} modes."
        return f"{cause} {more_room(problem)}{other_centers(problem)}"
    if status == Status.MAX_ITERATIONS:
        return "The residual was still falling. Raise max_iterations."
    return f"The residual stopped falling, which perturbed starts may cure. {more_room(problem)}"
