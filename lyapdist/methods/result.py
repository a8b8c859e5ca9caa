"""What a stabilizer hands back, and what the user gets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.methods.problem import Problem


class Status(StrEnum):
    """How a solve ended."""

    CONVERGED = "converged"
    BASELINE = "baseline"  # there was nothing to solve
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    NO_FIXED_POINT = "no_fixed_point"
    NO_BALANCE = "no_balance"  # no value of the tuned parameter matched the data's mean TKE
    NO_CERTIFICATE = "no_certificate"  # no trapping region was found


@dataclass(frozen=True, eq=False)
class Solution:
    """A stabilizer's answer: orthonormal modes `transform` (N, n) and a `center` (n,), 0 if None.

    The model is the Galerkin projection on those modes. In z = a − h, `constant` (n,) and
    `linear` (n, n) replace its C and L if given, and `quadratic=False` drops its Q.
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

    def reduced_model(self, problem: Problem) -> ReducedModel:
        """The model that this stands for, from the dense Q and so apart from a solver's sums."""
        n = problem.n_modes
        transform = frozen_array("The solution's transform", self.transform, problem.start.shape)
        center = np.zeros(n) if self.center is None else self.center
        center = frozen_array("The solution's center", center, (n,))
        projected = problem.system.reduce(transform)
        constant = projected.rhs(center) if self.constant is None else self.constant
        linear = projected.jacobian(center) if self.linear is None else self.linear
        centered = GalerkinSystem(
            frozen_array("The solution's constant", constant, (n,)),
            frozen_array("The solution's linear", linear, (n, n)),
            # With one mode, an energy-preserving Q is nothing but rounding.
            projected.quadratic if self.quadratic and n > 1 else np.zeros((n, n, n)),
        )
        return ReducedModel(transform, center, centered.shift(-center), centered)


@dataclass(frozen=True, eq=False, repr=False)
class StabilizationResult(ReducedModel):
    """A reduced model with the record of its solve. A figure that has no meaning is NaN.

    `history` is the dimensionless residual at the start and after each of the `iterations`.
    `residual` is that of the returned X and h. `parameters` holds the tuned values.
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
