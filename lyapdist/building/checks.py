"""What a build measures of its snapshots, and what that proves wrong.

A model's right-hand side misses the data's time derivative for two reasons: modes were left out,
or the equations are not those of the data. Only the second is a fault. So where the model's own
terms point to one, they are computed again from some whole snapshots, and those decide.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.audit import LEADING_MODES, WAY_OUT, measure_fit
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.projection.spaces.space import Indices
from lyapdist.projection.sums import Fields, Projection

_GOOD_FIT = 0.1  # a misfit that bears out the equations
_POOR_FIT = 0.25
NO_FIT = 0.75
_DIVERGENT = 0.2  # coarse grids, and solvers that conserve mass in other sums, stay below it
_OTHER_VISCOSITY = 1.75  # times the given one, or the inverse
_LEAST_GAIN = 0.007  # the misfit that a viscosity must cause to be blamed
_STEADY = 1e-4  # of the boundary's largest speed

Terms = dict[str, Array]  # what each term adds to the leading modes' rates, (time, mode)


@dataclass(frozen=True)
class Balance:
    """How the terms add up to the data's `rates`: the `error` that is left, (time, mode).

    The pressure counts if it lowers the misfit, since its units are not known. The share of
    `upwinding` is 0 unless it explains most of the misfit, lest it stand in for dropped modes.
    """

    rates: Array
    error: Array
    has_pressure: bool
    upwinding: float
    best_viscosity: float
    best_misfit: float

    @property
    def misfit(self) -> float:
        return self.relative(self.error)

    def relative(self, error: Array) -> float:
        return float(np.linalg.norm(error) / np.linalg.norm(self.rates))


def model_terms(projection: Projection, states: Array) -> Terms:
    """Evaluate the projected terms at `states` (time, mode)."""
    leading = {name: term[:LEADING_MODES] for name, term in projection.linear.items()}
    terms = {name: term[:, 0] + states @ term[:, 1:].T for name, term in leading.items()}
    advection = projection.advection.rhs(states, LEADING_MODES)
    return terms | {"advection": advection + projection.force[:LEADING_MODES]}


def balance(terms: Terms, rates: Array, viscosity: float) -> Balance:
    """Add up the terms, as far as the data's `rates` (time, mode) bear them out."""
    size = np.linalg.norm(rates)
    diffusion, pressure, upwinding = (
        terms.get(name, 0 * rates).ravel() / size for name in ("diffusion", "pressure", "upwinding")
    )
    diffusion = viscosity * diffusion
    without = (rates - terms["advection"]).ravel() / size - diffusion
    errors = without, without - pressure
    fits = [_with_upwinding(error, upwinding) for error in errors]
    has_pressure = bool(np.linalg.norm(fits[1][1]) < np.linalg.norm(fits[0][1]))
    share, error = fits[has_pressure]
    factor, best_misfit = min(
        (_best_factor(one + diffusion, diffusion, upwinding) for one in errors),
        key=lambda fit: fit[1],
    )
    error = size * error.reshape(rates.shape)
    return Balance(rates, error, has_pressure, share, factor * viscosity, best_misfit)


def balanced_system(projection: Projection, fit: Balance, viscosity: float) -> GalerkinSystem:
    """Add the linear terms that `fit` has kept, and the body force, to the advection."""
    factors = {"diffusion": viscosity, "pressure": fit.has_pressure, "upwinding": fit.upwinding}
    terms = np.sum([factors[name] * term for name, term in projection.linear.items()], axis=0)
    system = projection.advection
    constant = system.constant + terms[:, 0] + projection.force
    return replace(system, constant=constant, linear=system.linear + terms[:, 1:])


def _with_upwinding(error: Array, upwinding: Array) -> tuple[float, Array]:
    """Return the share of upwinding, and the error that it leaves."""
    if not upwinding.any():
        return 0.0, error
    share = float(np.clip(error @ upwinding / (upwinding @ upwinding), 0, 1))
    left = error - share * upwinding
    return (share, left) if left @ left < error @ error / 2 else (0.0, error)


def _best_factor(error: Array, diffusion: Array, upwinding: Array) -> tuple[float, float]:
    """Return the multiple of the diffusion that fits best beside any upwinding, and its misfit."""
    scale = float(np.linalg.norm(diffusion))
    if not scale > 0:
        return 1.0, float(np.linalg.norm(_with_upwinding(error, upwinding)[1]))
    columns = np.column_stack([diffusion / scale, upwinding])
    fit = lsq_linear(columns, error, bounds=([0, 0], [np.inf, 1]), method="bvls")
    return float(fit.x[0]) / scale, float(np.linalg.norm(fit.fun))


def resolved_modes(model: FlowModel, fit: Balance) -> Indices:
    """List the leading modes whose da/dt the snapshots give, if they are the main ones."""
    if fit.best_misfit < _POOR_FIT:  # which no derivative could do by chance
        return np.arange(fit.rates.shape[1])
    audit = measure_fit(model)
    assert model.coefficients is not None
    variances = model.coefficients[:, :LEADING_MODES].var(axis=0)
    is_main = audit is not None and variances[audit.resolved].sum() > variances.sum() / 2
    return np.flatnonzero(audit.resolved if audit and is_main else [])


def judge_equations(
    terms: Terms,
    rates: Array,
    of_whole: Callable[[], tuple[Terms, Array]],
    modes: Indices,
    viscosity: float,
    is_mesh: bool,
) -> tuple[float, list[str], dict[str, str]]:
    """Return the misfit that dropped modes do not explain, its faults and its warnings.

    `of_whole` gives the terms and rates of whole snapshots. Only these `modes` are judged.
    """

    def balanced(terms: Terms, rates: Array) -> Balance:
        judged = {name: term[:, modes] for name, term in terms.items()}
        return balance(judged, rates[:, modes], viscosity)

    fit = balanced(terms, rates)
    if fit.misfit < _GOOD_FIT and not _causes(fit, viscosity, is_mesh):
        return fit.misfit, [], {}
    whole = balanced(*of_whole())
    misfit = min(fit.misfit, whole.misfit)  # noise in the snapshots spoils only the second
    misses = (
        f"The equations miss the data's time derivative by {misfit:,.1%}, which the modes that "
        "were left out do not explain."
    )
    check = (
        "Check the units of time, length and velocity, the viscosity, the periodic axes and the "
        "order of the components, and give any body force as force."
    )
    advice = " A mesh must also resolve the shear at its walls." * is_mesh
    causes = _causes(whole, viscosity, is_mesh) if whole.misfit < 2 * fit.misfit else []
    if causes or misfit > NO_FIT:
        return misfit, [f"{misses} {' '.join(causes) or check}{advice} {WAY_OUT}"], {}
    return misfit, [], {"misfit": f"{misses} {check}{advice}"} if misfit > _POOR_FIT else {}


def _causes(fit: Balance, viscosity: float, is_mesh: bool) -> list[str]:
    """Name each single mistake that explains most of the misfit."""
    causes = []
    misfit = fit.misfit
    most = min(misfit / 2, 0.5)
    is_other = not 1 / _OTHER_VISCOSITY < fit.best_viscosity / viscosity < _OTHER_VISCOSITY
    is_other |= misfit > max(_GOOD_FIT, 3 * fit.best_misfit)  # near or not, it spoils the model
    gain = misfit**2 - fit.best_misfit**2
    if is_other and gain > max(misfit**2 / 2, _LEAST_GAIN**2) and fit.best_misfit < 0.5:
        causes.append(
            f"The data fits a viscosity of {fit.best_viscosity:.3g} much better than "
            f"{viscosity:.3g}, with a misfit of {fit.best_misfit:.1%}. Check the viscosity and its "
            "units. A solver's own diffusion counts as viscosity too."
        )
    predicted = fit.rates - fit.error
    factor = np.vdot(predicted, fit.rates) / (np.vdot(predicted, predicted) or 1.0)
    if misfit > _POOR_FIT and factor and fit.relative(fit.rates - factor * predicted) < most:
        causes.append(
            f"The data changes {factor:.3g} times as fast as they say. Check the units of time, "
            "length and velocity."
        )
    # The error of a mesh's shear at a wall is constant too, and common.
    unsteady = fit.relative(fit.error - fit.error.mean(axis=0))
    if misfit > (0.5 if is_mesh else _GOOD_FIT) and unsteady < most / 2:
        causes.append(
            "The misfit is mostly constant, as that of a steady body force or of a mean pressure "
            "gradient is. Give that as force."
        )
    return causes


def divergences(projection: Projection, variances: Array) -> list[float]:
    """Return the rms of ∇·u over that of ∇u, for the fluctuations and for the mean flow."""
    divergence, gradient, _ = projection.squares
    steepness = variances @ gradient[1:]
    parts = np.array([variances @ divergence[1:], divergence[0]])
    wholes = np.array([steepness, gradient[0] + steepness])
    return np.sqrt(parts / np.where(wholes > 0, wholes, np.inf)).tolist()


def divergence_faults(of_fluctuations: float, of_mean: float, misfit: float) -> list[str]:
    """Name a large divergence, unless a small `misfit` shows that it does no harm."""
    worst, part = max((of_fluctuations, "fluctuations"), (of_mean, "mean flow"))
    if worst <= _DIVERGENT or misfit < _GOOD_FIT:
        return []
    return [
        f"The divergence of the {part} is {worst:.0%} of the velocity gradient, but the projection "
        "assumes none. Check that the components are in the order of the axes, that the grid "
        "resolves the flow, and that the flow is incompressible and not one plane of a 3-D flow."
    ]


def forcing_faults(fields: Fields, imposed: Mapping[str, slice], variances: Array) -> list[str]:
    """Name the patches whose `imposed` velocity changes in time."""
    if not imposed:
        return []
    rows = range(1 + len(variances))
    squares = np.array([np.sum(fields.on_boundary(row) ** 2, axis=0) for row in rows])
    changes = variances @ squares[1:]
    largest = np.max(squares[0] + changes)
    return [
        f"The velocity that is imposed on the patch {name!r} changes in time. The model has no "
        "input, so it would take this boundary condition for a part of the flow's own dynamics."
        for name, faces in imposed.items()
        if changes[faces].max(initial=0) > _STEADY**2 * largest
    ]
