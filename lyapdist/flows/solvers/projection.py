"""Galerkin projection of a built-in flow, in rotational form."""

from collections.abc import Iterable

import numpy as np

from lyapdist.flows.modes.projection import POINTS_AT_ONCE, system_from_terms
from lyapdist.flows.solvers.solver import Patch
from lyapdist.galerkin.system import GalerkinSystem


def project_rotational(patches: Iterable[Patch], rows: int, viscosity: float) -> GalerkinSystem:
    """Project with `Q_ijk = ∫ ω_k · (u_i × u_j)`, where row 0 is the mean flow.

    That is skew in (i, j) on any grid, so it preserves energy exactly. The modes have no flux
    through the boundary, so the pressure term vanishes, and viscosity gives `−ν ∫ ω_i · ω_j`.
    """
    linear = np.zeros((rows, rows))
    products = np.zeros((rows, rows, rows))
    for patch in patches:
        for plane, vorticity in enumerate(patch.vorticity):
            weighted = patch.weights * vorticity
            linear -= viscosity * weighted @ vorticity.T
            for start in range(0, len(patch.weights), POINTS_AT_ONCE):
                points = slice(start, start + POINTS_AT_ONCE)
                u, v = (patch.velocity[axis % 3][:, points].copy() for axis in (plane, plane + 1))
                for product, turning in zip(products, weighted[:, points], strict=True):
                    product += (turning * u) @ v.T
        if patch.damping is not None:
            linear -= sum((patch.weights * patch.damping * u) @ u.T for u in patch.velocity)
        if patch.thrust is not None:
            linear[:, 0] += patch.velocity[0] @ patch.thrust
    products = products.transpose(1, 2, 0)
    return system_from_terms(linear, products - products.swapaxes(0, 1))
