"""Adding up the projected terms, as far as the data's time derivative bears them out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from lyapdist.flows.snapshots.projection import Projection
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.times import time_derivative

_FITTED_MODES = 10


@dataclass(frozen=True)
class Balance:
    """The `system`, its `misfit`, and the misfit that it would have with the `best_viscosity`."""

    system: GalerkinSystem
    has_pressure: bool
    upwinding: float
    misfit: float
    best_viscosity: float
    best_misfit: float


def balance(projection: Projection, viscosity: float, coefficients: Array, times: Array) -> Balance:
    """The pressure is kept if it lowers the misfit, since its units are not known.

    The share of upwinding is 0 unless it explains most of the misfit, lest it stand in for the
    modes that were left out.
    """
    states, rates = time_derivative(coefficients, times)
    size = np.linalg.norm(rates[:, :_FITTED_MODES])

    def effect(term: Array | None) -> Array:
        """What a term adds to the leading modes' rates at all times, over the size of those."""
        if term is None:
            return np.zeros(rates[:, :_FITTED_MODES].size)
        return (term[:_FITTED_MODES, 0] + states @ term[:_FITTED_MODES, 1:].T).ravel() / size

    diffusion = viscosity * effect(projection.diffusion)
    pressure = effect(projection.pressure)
    upwinding = effect(projection.upwinding)
    error = (rates - projection.advection.rhs(states))[:, :_FITTED_MODES].ravel() / size
    error -= diffusion

    terms = viscosity * projection.diffusion
    share, misfit = _with_upwinding(error, upwinding)
    has_pressure = False
    if projection.pressure is not None:
        other_share, other_misfit = _with_upwinding(error - pressure, upwinding)
        has_pressure = other_misfit < misfit
        if has_pressure:
            share = other_share
            misfit = other_misfit
            terms = terms + projection.pressure
    if projection.upwinding is not None:
        terms = terms + share * projection.upwinding
    system = replace(
        projection.advection,
        constant=projection.advection.constant + terms[:, 0],
        linear=projection.advection.linear + terms[:, 1:],
    )
    fits = (
        _best_factor(one + diffusion, diffusion, upwinding) for one in (error, error - pressure)
    )
    factor, best_misfit = min(fits, key=lambda fit: fit[1])
    return Balance(system, has_pressure, share, misfit, factor * viscosity, best_misfit)


def _with_upwinding(error: Array, upwinding: Array) -> tuple[float, float]:
    """The share of upwinding, and the misfit that it leaves."""
    misfit = float(np.linalg.norm(error))
    if not upwinding.any():
        return 0.0, misfit
    share = float(np.clip(error @ upwinding / (upwinding @ upwinding), 0, 1))
    left = float(np.linalg.norm(error - share * upwinding))
    return (share, left) if left**2 < misfit**2 / 2 else (0.0, misfit)


def _best_factor(error: Array, diffusion: Array, upwinding: Array) -> tuple[float, float]:
    """The multiple of the diffusion that fits best beside any upwinding, and the misfit left."""
    scale = float(np.linalg.norm(diffusion))
    if not scale > 0:
        return 1.0, _with_upwinding(error, upwinding)[1]
    columns = np.column_stack([diffusion / scale, upwinding])
    fit = lsq_linear(columns, error, bounds=([0, 0], [np.inf, 1]), method="bvls")
    return float(fit.x[0]) / scale, float(np.linalg.norm(fit.fun))
