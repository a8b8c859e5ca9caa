"""Checking an imported model against itself and against its data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin import scales
from lyapdist.galerkin.arrays import Array, pack_quadratic, unpack_quadratic
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.symmetry import Symmetry
from lyapdist.galerkin.system import DEFECT_WARNING, GalerkinSystem
from lyapdist.spelling import option
from lyapdist.times import STENCIL, time_derivative

# The key in `FlowModel.metadata` that records how a file was read. It is not saved.
READING = "reading"
PACKINGS = ("lower", "upper", "lower_half", "upper_half")
# Truncation spoils the fit of the last modes in any Galerkin model, so the first ones are judged.
LEADING_MODES = 10
MAX_SNAPSHOTS = 2048

# Radians from one snapshot to the next. There, fourth-order differences are 7% to 12% off.
_LARGEST_TURN = 1.3
_LEADING = slice(LEADING_MODES)
_USUAL_LAYOUT = {"linear_order": "ij", "quadratic_order": "ijk"}
POOR_FIT = 0.5
MUCH_BETTER = 0.7
EIGENVALUE_TOLERANCE = 0.2


@dataclass(frozen=True)
class Fit:
    """‖f(a) − da/dt‖ / ‖da/dt‖: `pooled` over the leading modes, and `by_mode` for each.

    `correlation` (mode,) is that of f(a) with da/dt. `other_layouts` gives the pooled misfit
    under other reader options, best first. `resolved` (mode,) says whether the snapshots are
    close enough in time to give that mode's da/dt, both as the data and as the model has it.
    """

    pooled: float
    by_mode: Array
    correlation: Array
    other_layouts: dict[str, float]
    resolved: NDArray[np.bool_]


@dataclass(frozen=True)
class Audit:
    """What `audit_model` found.

    Attributes
    ----------
    largest_n : int
        The largest n for which the inertia of sym(L) promises a solution with all N modes.
    eigenvalues_sorted : bool or None
        None without POD eigenvalues.
    eigenvalue_mismatch : float or None
        Their relative distance from the coefficients' mean squares.
    fit : Fit or None
        The right-hand side against the data's time derivative: `pooled`, and `by_mode` (mode,).
    index_order : str
        The verdict on the order of the indices of L and Q, in words.
    warnings : list of str
        The findings to act on, apart from the energy defect.
    """

    largest_n: int
    eigenvalues_sorted: bool | None
    eigenvalue_mismatch: float | None
    fit: Fit | None
    index_order: str
    warnings: list[str]


def audit_model(model: FlowModel, all_modes: bool = False) -> Audit:
    """Check a model against itself and its data, to catch a transposed index or a wrong unit.

    It warns if the eigenvalues are unsorted, or over 20% from the coefficients' mean squares. It
    warns if the misfit of the first ten modes is over 50%, or one of them runs against its
    derivative. It names another index order if that fits within 50%, with under 0.7 of the misfit.
    A mode that turns by over 1.3 radians between snapshots cannot be checked.

    Parameters
    ----------
    model : FlowModel
    all_modes : bool
        Measure the misfit of every mode, and not only of the first ten.

    Returns
    -------
    Audit
    """
    model = as_flow_model(model)
    findings: list[str] = []
    with np.errstate(all="ignore"):
        is_sorted, mismatch = _check_eigenvalues(model, findings)
        if not model.has_equations:
            return Audit(
                0, is_sorted, mismatch, None, "There are no C, L and Q to check.", findings
            )
        fit = measure_fit(model, all_modes)
        verdict = _judge_order(model, fit, findings)
    largest_n = model.system.inertia_margin(0)
    return Audit(largest_n, is_sorted, mismatch, fit, verdict, findings)


def _check_eigenvalues(model: FlowModel, findings: list[str]) -> tuple[bool | None, float | None]:
    eigenvalues = model.pod_eigenvalues
    coefficients = model.coefficients
    if eigenvalues is None:
        return None, None
    rises = np.flatnonzero(
        np.diff(eigenvalues) > 1e-6 * np.abs(eigenvalues[:-1]) + 1e-12 * eigenvalues.max()
    )
    if len(rises):
        findings.append(
            f"The eigenvalues are not sorted: that of mode {rises[0] + 2} is larger than that of "
            f"mode {rises[0] + 1}. The first n modes are then not the most energetic. Sort the "
            "modes, unless that is intended."
        )
    # With a covariance the modes are not POD modes, and their mean squares are not the eigenvalues.
    if coefficients is None or not coefficients.any() or model.covariance is not None:
        return not len(rises), None
    squares = np.mean(coefficients**2, axis=0)
    if model.shift_angles is not None:
        squares = Symmetry.of_modes(model.shift_angles).average(np.diag(squares)).diagonal()
    mismatch = _relative_gap(eigenvalues, squares)
    if mismatch > EIGENVALUE_TOLERANCE:
        factor = eigenvalues.sum() / squares.sum()
        scaled_squares = eigenvalues**2 * squares.sum() / np.sum(eigenvalues**2)
        as_multiple = _relative_gap(eigenvalues / factor, squares)
        as_roots = _relative_gap(scaled_squares, squares)
        if min(as_multiple, as_roots) > EIGENVALUE_TOLERANCE / 4:
            cause = "Check that both come from the same POD, in the same order."
        elif as_multiple <= as_roots:
            cause = f"They are {factor:.4g} times as large: divide them by that."
        else:
            cause = "They look like singular values: give each mode's mean square instead."
        findings.append(
            f"The eigenvalues differ from the coefficients' mean squares by {mismatch:.0%}. {cause}"
        )
    return not len(rises), mismatch


def _relative_gap(values: Array, truth: Array) -> float:
    return float(np.abs(values - truth).sum() / truth.sum())


def _modes(chosen: NDArray[np.bool_]) -> str:
    numbers = np.flatnonzero(chosen[:LEADING_MODES]) + 1
    noun = "modes" if len(numbers) > 1 else "mode"
    return f"{noun} {', '.join(map(str, numbers))}"


def _report_misfit(fit: Fit, findings: list[str]) -> None:
    coarse = ~fit.resolved[:LEADING_MODES]
    opposed = fit.correlation[:LEADING_MODES] < -0.5
    misses = f"The right-hand side misses the coefficients' time derivative by {fit.pooled:.0%}"
    if coarse.any() and (not fit.pooled <= POOR_FIT or (opposed & coarse).any()):
        findings.append(
            f"{misses}, but the snapshots are too far apart to resolve {_modes(coarse)}, so the "
            "data cannot check the equations there. Sample more often, or check the units of time."
        )
    elif not fit.pooled <= POOR_FIT:
        findings.append(
            f"{misses}, and no other index order fits well. Check the signs and the units of "
            "time; a short basis also fits poorly."
        )
    # Where most modes are too fast for the snapshots, the others may only look slow.
    if (opposed & ~coarse).any() and coarse.mean() <= 0.5:
        findings.append(
            "The right-hand side runs against the coefficients' time derivative in "
            f"{_modes(opposed & ~coarse)}. Check that the modes have the same signs in the model "
            "and in the data."
        )


def _better_layout(fit: Fit) -> str | None:
    best = min(fit.other_layouts.values(), default=np.inf)
    if not best < min(MUCH_BETTER * fit.pooled - 1e-6, POOR_FIT):
        return None
    # Of the layouts that fit equally well, name the one that changes least.
    return min((key for key, value in fit.other_layouts.items() if value <= 1.01 * best), key=len)


def _judge_order(model: FlowModel, fit: Fit | None, findings: list[str]) -> str:
    if fit is None:
        if model.coefficients is None:
            reason = "there are no coefficients"
            fix = f"Add them with the option {option('coefficients_file')}."
        elif model.times is None:
            reason = "the coefficients have no times"
            fix = f"Set {option('time_step')} or {option('times_file')}."
        else:
            reason = "the coefficients give no time derivative"
            fix = "Give five frames in a row."
        findings.append(
            f"The index order is unverified, as {reason}: a transposed L or Q would go "
            f"unnoticed. {fix}{_energy_hint(model)}"
        )
        return f"unverified: {reason}"
    if better := _better_layout(fit):
        findings.append(
            f"Another index order fits the data much better: the right-hand side misses the "
            f"coefficients' time derivative by {fit.pooled:.1%} as read, and by "
            f"{fit.other_layouts[better]:.1%} with {better}. Read the model with that."
        )
        return f"probably wrong: use {better}"
    _report_misfit(fit, findings)
    if not fit.pooled <= POOR_FIT:
        if not fit.resolved[:LEADING_MODES].all():
            return "unverified: the snapshots are too far apart"
        return "unverified: no order fits the data"
    if hint := _energy_hint(model):
        findings.append(f"The index order is in doubt.{hint}")
        return "in doubt: another order preserves energy much better"
    rival = next(iter(fit.other_layouts), None)
    if rival and not fit.pooled < MUCH_BETTER * fit.other_layouts[rival]:
        return f"consistent with the data, but {rival} fits about as well"
    return "confirmed by the data"


def _energy_hint(model: FlowModel) -> str:
    """A small defect proves nothing about the order, but a large one can point to a better one."""
    defect = scales.energy_defect(model)
    reading = reading_of(model)
    if defect <= DEFECT_WARNING or reading.get("mass"):
        return ""
    others = other_quadratics(model.system.quadratic, reading.get("layout", {}))
    better = [(name, value) for name, q in others if (value := energy_defect(q)) < defect / 10]
    if not better:
        return ""
    listed = " or ".join(f"{value:.2g} with {name}" for name, value in better)
    return f" The energy defect, {defect:.2g} as read, would be {listed}."


def reading_of(model: FlowModel) -> dict[str, Any]:
    reading = model.metadata.get(READING)
    return reading if isinstance(reading, dict) else {"layout": _USUAL_LAYOUT}


def other_quadratics(quadratic: Array, layout: dict[str, str]) -> Iterator[tuple[str, Array]]:
    """Each other way to read the stored Q, with its option. Swapping j and k changes nothing."""
    if "packing" in layout:
        packed = pack_quadratic(quadratic, layout["packing"])
        for packing in distinct_packings(len(packed)):
            if packing != layout["packing"]:
                yield option("packing", packing), unpack_quadratic(packed, packing)
    elif order := layout.get("quadratic_order"):
        stored = quadratic.transpose(["ijk".index(label) for label in order])
        for other in ("ijk", "jik", "jki"):
            if other.index("i") != order.index("i"):
                yield option("quadratic_order", other), to_standard_order(stored, other)


def measure_fit(model: FlowModel, all_modes: bool) -> Fit | None:
    """None if the model's data gives no time derivative."""
    if model.coefficients is None or model.times is None or len(model.times) < STENCIL:
        return None
    try:
        states, rates = time_derivative(model.coefficients, model.times)
    except (np.linalg.LinAlgError, LyapdistError):  # times too uneven, or records too short
        return None
    stride = -(-len(states) // MAX_SNAPSHOTS)
    rows = slice(None) if all_modes else _LEADING
    states = np.ascontiguousarray(states[::stride])
    rates = rates[::stride, rows]
    scale = np.linalg.norm(rates[:, _LEADING])
    if not 0 < scale < np.inf or not np.ptp(model.coefficients[:, _LEADING], axis=0).any():
        return None

    system = model.system
    linear = states @ system.linear[rows].T
    quadratic = _quadratic_rates(system.quadratic[rows], states)
    predicted = system.constant[rows] + linear + quadratic
    sizes = np.linalg.norm(rates, axis=0)
    by_mode = np.linalg.norm(predicted - rates, axis=0) / sizes
    correlation = np.sum(predicted * rates, axis=0) / (sizes * np.linalg.norm(predicted, axis=0))

    linears, quadratics = _other_rates(model, states)
    linears[""] = linear[:, _LEADING]
    quadratics[""] = quadratic[:, _LEADING]
    target = rates[:, _LEADING] - system.constant[_LEADING]
    misfits = {
        " and ".join(filter(None, (linear_option, quadratic_option))): float(
            np.linalg.norm(linear_rates + quadratic_rates - target) / scale
        )
        for linear_option, linear_rates in linears.items()
        for quadratic_option, quadratic_rates in quadratics.items()
    }
    pooled = misfits.pop("")
    others = dict(sorted(misfits.items(), key=lambda misfit: misfit[1]))
    resolved = _resolved(model.coefficients[:, rows], model.times, predicted)
    return Fit(pooled, by_mode, correlation, others, resolved)


def _resolved(coefficients: Array, times: Array, predicted: Array) -> NDArray[np.bool_]:
    """The model's rates count too, since a fast mode can look slow and reversed in the data."""
    jumps = np.sqrt(np.mean(np.diff(coefficients, axis=0) ** 2, axis=0))
    turns = np.median(np.diff(times)) * predicted.std(axis=0)
    return np.maximum(jumps, turns) <= _LARGEST_TURN * coefficients.std(axis=0)


def _other_rates(model: FlowModel, states: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The linear and the quadratic terms (time, leading mode) under each other option."""
    reading = reading_of(model)
    layout = reading.get("layout", {})
    mass = reading.get("mass")
    linear = model.system.linear
    quadratic = model.system.quadratic
    if mass:  # the file's own operators are those before the division by the mass matrix
        linear = np.tensordot(mass, linear, 1)
        quadratic = np.tensordot(mass, quadratic, 1)

    def leading(operator: Array) -> Array:
        return (
            np.tensordot(np.linalg.inv(mass)[_LEADING], operator, 1) if mass else operator[_LEADING]
        )

    linears = {}
    if order := layout.get("linear_order"):
        linears[option("linear_order", order[::-1])] = states @ leading(linear.T).T
    others = other_quadratics(quadratic, layout)
    return linears, {name: _quadratic_rates(leading(other), states) for name, other in others}


def _quadratic_rates(planes: Array, states: Array) -> Array:
    """(rows, N, N), (time, N) -> (time, rows)."""
    planes = np.ascontiguousarray(planes)
    return np.stack([np.einsum("tj,tj->t", states @ plane, states) for plane in planes], axis=1)


def distinct_packings(size: int) -> list[str]:
    """With two modes, the upper and the lower triangle are listed in the same order."""
    return [packing for packing in PACKINGS if size > 2 or packing.startswith("lower")]


def to_standard_order(stored: Array, order: str) -> Array:
    """`order` labels the stored axes, as in "jki". The result's axes are i, j(, k)."""
    return stored.transpose([order.index(label) for label in sorted(order)])


def energy_defect(quadratic: Array) -> float:
    size = len(quadratic)
    scaled = quadratic / (np.abs(quadratic).max() or 1.0)
    return GalerkinSystem(np.zeros(size), np.zeros((size, size)), scaled).energy_defect


def rhs_misfit(
    system: GalerkinSystem, coefficients: Array, times: Array, n_modes: int = 10
) -> float:
    """‖f(a) − da/dt‖ / ‖da/dt‖, pooled over the first `n_modes` modes and all times."""
    states, rates = time_derivative(coefficients, times)
    error = (system.rhs(states) - rates)[:, :n_modes]
    return float(np.linalg.norm(error) / np.linalg.norm(rates[:, :n_modes]))
