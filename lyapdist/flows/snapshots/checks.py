"""What a build measures of its snapshots, and when that is worth a warning."""

import math
from collections.abc import Mapping

import numpy as np

from lyapdist.errors import exceeds
from lyapdist.flows.snapshots.balance import Balance
from lyapdist.flows.snapshots.projection import Fields, Projection
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.system import DEFECT_LIMIT, DEFECT_WARNING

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
