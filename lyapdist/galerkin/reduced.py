"""A reduced model: n modes rotated inside the span of N."""

from dataclasses import dataclass

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array, symmetric_part
from lyapdist.galerkin.system import GalerkinSystem


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """`transform` is X (N, n) and `center` is h (n,).

    `system` is written in a, and `centered_system` in z = a − h.
    """

    transform: Array
    center: Array
    system: GalerkinSystem
    centered_system: GalerkinSystem

    def certificate(self) -> dict[str, float]:
        """What stability rests on, in the model's own units."""
        growth = symmetric_part(self.centered_system.linear)
        gram = self.transform.T @ self.transform
        return {
            "symmetric_norm": float(np.linalg.norm(growth)),
            "largest_growth_rate": float(np.linalg.eigvalsh(growth)[-1]),
            "center_rate_norm": float(np.linalg.norm(self.centered_system.constant)),
            "orthonormality_error": float(np.linalg.norm(gram - np.eye(len(gram)))),
            "energy_defect": self.system.energy_defect,
        }


def check_reduced(reduced: object) -> None:
    if not isinstance(reduced, ReducedModel):
        raise LyapdistError(
            f"The reduced model is a {type(reduced).__name__}. Give the result of stabilize."
        )


def assemble_reduced_model(
    basis: GalerkinSystem,
    transform: Array,
    center: Array,
    centered_constant: Array,
    centered_linear: Array,
    has_quadratic: bool,
) -> ReducedModel:
    """The model dz/dt = `centered_constant` + `centered_linear` z + Q(z, z).

    Q is that of the energy-preserving `basis` reduced by `transform` (N, n), or zero. Every
    stabilizer's result has this form, which is what a store keeps.
    """
    n = len(center)
    quadratic = basis.reduce(transform).quadratic if has_quadratic else np.zeros((n, n, n))
    centered = GalerkinSystem(centered_constant, centered_linear, quadratic)
    return ReducedModel(transform, center, centered.shift(-center), centered)
