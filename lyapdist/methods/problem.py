"""What a stabilizer is asked to solve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.basis import Basis
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.scales import optimal_energies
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
        return (
            self.basis.natural_radius if self.energies is None else math.sqrt(self.energies.sum())
        )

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
