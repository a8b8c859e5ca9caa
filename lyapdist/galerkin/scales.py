"""The scales that make tolerances and options independent of units."""

import math

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import GalerkinSystem


def rate_scale(system: GalerkinSystem) -> float:
    """s = ‖L‖_F / √N. Without L, the rate at which C and Q balance."""
    rate = float(np.linalg.norm(system.linear)) / math.sqrt(system.n_modes)
    return (
        rate or math.sqrt(np.linalg.norm(system.constant) * np.linalg.norm(system.quadratic)) or 1.0
    )


def size_scale(system: GalerkinSystem) -> float:
    """r for a model without eigenvalues: ‖L‖_F / ‖Q‖_F, or without Q, ‖C‖ / ‖L‖_F."""
    rate = rate_scale(system) * math.sqrt(system.n_modes)
    quadratic = float(np.linalg.norm(system.quadratic))
    return rate / quadratic if quadratic else float(np.linalg.norm(system.constant)) / rate or 1.0


def optimal_energies(model: FlowModel) -> Array | None:
    """λ (N,): the POD eigenvalues, or, for other modes, the falling eigenvalues of Λ."""
    if model.covariance is None and model.pod_eigenvalues is not None:
        return model.pod_eigenvalues
    moments = model.second_moments
    return None if moments is None else np.linalg.eigvalsh(moments)[::-1].astype(np.float64)
