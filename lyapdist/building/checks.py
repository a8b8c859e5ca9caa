"""Adding up the projected terms, as far as the data's time derivative bears them out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from lyapdist.errors import exceeds
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.system import DEFECT_LIMIT, DEFECT_WARNING, GalerkinSystem
from lyapdist.projection.sums import Fields, Projection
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


DIVERGENCE_WARNING = 0.05
# A solver on a mesh conserves mass in its own sums, and not in the gradients that we take.
DIVERGENCE_WARNING_ON_A_MESH = 0.2
_GOOD_FIT = 0.1  # a misfit that bears out the projected terms
_OTHER_VISCOSITY = 1.75  # times the given one, or the inverse
_LEAST_GAIN = 0.007  # the misfit that a viscosity must cause to be blamed
_STEADY = 1e-4  # of the boundary's largest speed


def divergences(projection: Projection, variances: Array) -> tuple[float, float]:
    """The rms of ∇·u over that of ∇u, for the fluctuations and for the mean flow."""
    divergence = projection.divergence_squared
    gradient = projection.gradient_squared
    steepness = float(variances @ gradient[1:])
    return (
        _rms_ratio(float(variances @ divergence[1:]), steepness),
        _rms_ratio(divergence[0], gradient[0] + steepness),
    )


def _rms_ratio(part: float, whole: float) -> float:
    return math.sqrt(part / whole) if whole > 0 else 0.0


def flow_warnings(checks: Mapping[str, float], misfit: float, is_mesh: bool) -> list[str]:
    warnings = []
    divergence = max(checks["divergence"], checks["mean_divergence"])
    if divergence > (DIVERGENCE_WARNING_ON_A_MESH if is_mesh else DIVERGENCE_WARNING):
        warnings.append(
            f"The divergence is {divergence:.1%} of the velocity gradient, but the projection "
            "assumes none. Check that the components are in the order of the axes, that the grid "
            "resolves the flow, and that the flow is incompressible."
        )
    # On a mesh the defect is flux through the boundary and nothing else.
    is_physical = is_mesh or misfit < _GOOD_FIT
    limit = DEFECT_LIMIT if is_physical else DEFECT_WARNING
    if checks["energy_defect"] > limit:
        warnings.append(
            f"The energy defect of Q is {exceeds(checks['energy_defect'], limit)[0]}: fluctuations "
            "cross the boundary, as at an outflow, or the grid is too coarse. Declare any periodic "
            "axes. A larger domain or a finer grid may lower it."
        )
    if checks["masked_share"]:
        warnings.append(
            f"{checks['masked_share']:.1%} of the domain is NaN at all times, and was taken as a "
            "solid body at rest. If it is fluid that was not measured, fill it in or crop it away."
        )
    return warnings


def viscosity_warnings(balance: Balance, viscosity: float) -> list[str]:
    """Only if another viscosity explains most of the misfit, which has many causes."""
    is_other = not 1 / _OTHER_VISCOSITY < balance.best_viscosity / viscosity < _OTHER_VISCOSITY
    gain = balance.misfit**2 - balance.best_misfit**2
    if not (is_other and gain > balance.misfit**2 / 2 and gain > _LEAST_GAIN**2):
        return []
    advice = "Check the viscosity and its units."
    if balance.best_viscosity > viscosity:
        advice += " Too few modes, or a solver's own diffusion, also make it seem larger."
    return [
        f"The data fits a viscosity of {balance.best_viscosity:.3g} much better than "
        f"{viscosity:.3g}, with a misfit of {balance.best_misfit:.1%} in place of "
        f"{balance.misfit:.1%}. {advice}"
    ]


def forcing_warnings(fields: Fields, imposed: Mapping[str, slice], variances: Array) -> list[str]:
    """Of the patches whose `imposed` velocity changes in time."""
    if not imposed:
        return []
    rows = range(1 + len(variances))
    squares = np.array([np.sum(fields.on_boundary(row) ** 2, axis=0) for row in rows])
    changes = variances @ squares[1:]
    largest = np.max(squares[0] + changes)
    return [
        f"The velocity that is imposed on the patch {name!r} changes in time. The model has no "
        "input, so it takes this boundary condition for a part of the flow's own dynamics."
        for name, faces in imposed.items()
        if changes[faces].max(initial=0) > _STEADY**2 * largest
    ]
