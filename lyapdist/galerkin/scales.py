"""The scales that make tolerances and options independent of units."""

import math

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import GalerkinSystem

FAR_CENTER = 0.3  # in radii of the data: a centre beyond it spoils the statistics


def rate_scale(system: GalerkinSystem) -> float:
    """s = ‖L‖_F / √N. Without L, the rate at which C and Q balance."""
    rate = float(np.linalg.norm(system.linear)) / math.sqrt(system.n_modes)
    return rate or math.sqrt(np.linalg.norm(system.constant) * system.quadratic_norm) or 1.0


def size_scale(system: GalerkinSystem) -> float:
    """r for a model without eigenvalues: ‖L‖_F / ‖Q‖_F, or without Q, ‖C‖ / ‖L‖_F."""
    rate = rate_scale(system) * math.sqrt(system.n_modes)
    quadratic = system.quadratic_norm
    return rate / quadratic if quadratic else float(np.linalg.norm(system.constant)) / rate or 1.0


def data_radius(model: FlowModel) -> float:
    """The rms size of the model's states, or 0 if it has neither eigenvalues nor data."""
    moments = model.second_moments
    return 0.0 if moments is None else math.sqrt(max(moments.trace(), 0.0))


def energy_defect(model: FlowModel) -> float:
    """That of the model's system, or 0 if its Q is nothing but rounding beside L."""
    system = model.system
    radius = data_radius(model)
    # Data may have come in single precision. Without data the states have no known size.
    negligible = 1e-6 / radius if radius else 1e-14
    if system.quadratic_norm <= negligible * np.linalg.norm(system.linear):
        return 0.0
    return system.energy_defect


def optimal_energies(model: FlowModel) -> Array | None:
    """λ (N,): the POD eigenvalues, or, for other modes, the falling eigenvalues of Λ."""
    if model.covariance is None and model.pod_eigenvalues is not None:
        return model.pod_eigenvalues
    moments = model.second_moments
    return None if moments is None else np.linalg.eigvalsh(moments)[::-1].astype(np.float64)
