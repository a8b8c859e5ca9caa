"""The audit: checking a flow model against itself and its data.

It compares the right-hand side with the coefficients' time derivative, as the model was read and
in every other index order. A *fault* is what that proves wrong, and `check_model` refuses it. A
misfit that dropped modes can explain is no fault, and snapshots too far apart prove nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError, option, refuse
from lyapdist.galerkin.arrays import Array, pack_quadratic, unpack_quadratic
from lyapdist.galerkin.model import FlowModel, as_flow_model, energy_defect, once_each
from lyapdist.galerkin.symmetry import Symmetry
from lyapdist.galerkin.system import DEFECT_WARNING, GalerkinSystem
from lyapdist.times import time_derivative

# The key in `FlowModel.metadata` that records how a file was read. It is not saved.
READING = "reading"
PACKINGS = ("lower", "upper", "lower_half", "upper_half")
# Truncation spoils the fit of the last modes in any Galerkin model, so the first ones are judged.
LEADING_MODES = 10
WAY_OUT = "Where these equations do not apply, model_from_coefficients needs none."

_LEADING = slice(LEADING_MODES)
_MAX_SNAPSHOTS = 2048
_GOOD_FIT = 0.5
_NO_FIT = 0.9
_MUCH_BETTER = 0.7
_EIGENVALUE_TOLERANCE = 0.2
# Radians from one snapshot to the next. There, fourth-order differences are 7% to 12% off.
_LARGEST_TURN = 1.3
_USUAL_LAYOUT = {"linear_order": "ij", "quadratic_order": "ijk"}


@dataclass(frozen=True)
class Fit:
    """The misfit ‖f(a) − da/dt‖ / ‖da/dt‖: `pooled` over the leading modes, and `by_mode`.

    `other_layouts` gives the pooled misfit under other reader options, best first. `resolved`
    (mode,) says whether the snapshots are close enough in time to give that mode's da/dt.
    `faults` says what the misfit proves wrong, in whatever index order.
    """

    pooled: float
    by_mode: Array
    other_layouts: dict[str, float]
    resolved: NDArray[np.bool_]
    faults: list[str]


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
    faults : list of str
        Those of the findings that prove the model wrong. `stabilize` and studies refuse them.
    """

    largest_n: int
    eigenvalues_sorted: bool | None
    eigenvalue_mismatch: float | None
    fit: Fit | None
    index_order: str
    warnings: list[str]
    faults: list[str] = field(default_factory=list)


def check_model(model: FlowModel, insist: bool = False) -> FlowModel:
    """Refuse a model that the audit proves wrong, or with `insist` return it with its `faults`.

    A model that already carries faults was insisted on. Each model is audited once.
    """
    if model.faults:
        return model
    faults = audit_once(model).faults
    refuse(faults, insist)
    return replace(model, metadata={**model.metadata, "faults": faults}) if faults else model


def audit_model(model: FlowModel, all_modes: bool = False) -> Audit:
    """Check a model against itself and its data, to catch a transposed index or a wrong unit.

    These are faults, judged on the first ten modes:

    - Another index order fits within 50% and with under 0.7 of the misfit, or has under a tenth of
      the energy defect.
    - The misfit is mostly that of another unit of time.
    - The misfit is over 90%, or over 300% if `tke` shows that the modes drop over 5% of the energy.
    - A mode runs against its derivative, as it does with a wrong sign.
    - The eigenvalues are singular values, or a multiple of the coefficients' mean squares.

    A mode that turns by over 1.3 radians between snapshots, or is mostly noise, proves nothing.

    Parameters
    ----------
    all_modes : bool
        Measure the misfit of every mode, and not only of the first ten.
    """
    model = as_flow_model(model)
    largest_n, fit, verdict = 0, None, "There are no C, L and Q to check."
    is_sorted = None
    if (eigenvalues := model.pod_eigenvalues) is not None:
        slack = 1e-6 * np.abs(eigenvalues[:-1]) + 1e-12 * eigenvalues.max()
        is_sorted = bool((np.diff(eigenvalues) <= slack).all())
    with np.errstate(all="ignore"):
        mismatch, faults, doubts = _check_eigenvalues(model)
        if model.has_equations:
            largest_n = model.system.inertia_margin(0)
            fit = measure_fit(model, all_modes)
            verdict, found = _judge_order(model, fit)
            faults += found
    return Audit(largest_n, is_sorted, mismatch, fit, verdict, faults + doubts, faults)


audit_once = once_each(audit_model)


def _check_eigenvalues(model: FlowModel) -> tuple[float | None, list[str], list[str]]:
    """Return their distance from the coefficients' mean squares, any fault and any warning."""
    eigenvalues = model.pod_eigenvalues
    coefficients = model.coefficients
    # With a covariance the modes are not POD modes, and their mean squares are not the eigenvalues.
    if eigenvalues is None or coefficients is None or model.covariance is not None:
        return None, [], []
    squares = np.mean(coefficients**2, axis=0)
    if not squares.sum() > 0:
        return None, [], []
    if model.shift_angles is not None:
        squares = Symmetry.of_modes(model.shift_angles).average(np.diag(squares)).diagonal()

    def gap(values: Array) -> float:
        return float(np.abs(values - squares).sum() / squares.sum())

    mismatch = gap(eigenvalues)
    if not mismatch > _EIGENVALUE_TOLERANCE:
        return mismatch, [], []
    differ = f"The eigenvalues differ from the coefficients' mean squares by {mismatch:.0%}."
    factor = eigenvalues.sum() / squares.sum()
    as_multiple = gap(eigenvalues / factor)
    as_roots = gap(eigenvalues**2 * squares.sum() / np.sum(eigenvalues**2))
    if as_roots < min(as_multiple / 2, _EIGENVALUE_TOLERANCE / 4):
        cause = "They look like singular values: give each mode's mean square instead."
    elif as_multiple < _EIGENVALUE_TOLERANCE / 4 and not 0.6 < factor < 1.7:
        cause = f"They are {factor:.4g} times as large: divide them by that."
    else:  # a short or a later record does that too
        return mismatch, [], [f"{differ} ξ uses the eigenvalues, and the other scores the data."]
    return mismatch, [f"{differ} {cause}"], []


def _judge_order(model: FlowModel, fit: Fit | None) -> tuple[str, list[str]]:
    """Return the verdict on the index order, and the faults of the equations."""
    built = model.metadata.get("rhs_misfit")
    if fit and isinstance(built, float) and abs(fit.pooled - built) < 0.1 * built:
        return "as lyapdist projected it", []  # and checked it, against the whole snapshots
    misfits = fit.other_layouts if fit else {}
    best = min(misfits.values(), default=np.inf)
    if fit and best < min(_MUCH_BETTER * fit.pooled - 1e-6, _GOOD_FIT):
        # Of the layouts that fit equally well, name the one that changes least.
        better = min((key for key, value in misfits.items() if value <= 1.01 * best), key=len)
        return f"wrong: use {better}", [
            "Another index order fits the data much better: the right-hand side misses the "
            f"coefficients' time derivative by {fit.pooled:.1%} as read, and by "
            f"{misfits[better]:.1%} with {better}. Read the model with that."
        ]
    if faults := _energy_faults(model):
        return "in doubt: another order preserves energy much better", faults
    if model.coefficients is None:
        return f"unverified: there are no coefficients. Give {option('coefficients_file')}", []
    if model.times is None:
        return f"unverified: the coefficients have no times. Give {option('time_step')}", []
    if fit is None:
        return "unverified: the coefficients give no time derivative", []
    if fit.faults:
        return "unverified: no order fits the data", fit.faults
    if not (fit.pooled <= _GOOD_FIT or fit.resolved[_LEADING].all()):
        return "unverified: the snapshots are too far apart", []
    if not fit.pooled < _MUCH_BETTER * best:
        return f"consistent with the data, but {next(iter(misfits))} fits about as well", []
    return "confirmed by the data", []


def _energy_faults(model: FlowModel) -> list[str]:
    """Name the orders of Q that preserve energy much better. A small defect proves nothing."""
    reading = _reading_of(model)
    layout = reading.get("layout")
    if not layout or reading.get("mass"):
        return []
    if (defect := energy_defect(model)) <= DEFECT_WARNING:
        return []
    others = _other_quadratics(model.system.quadratic, layout)
    better = [(name, value) for name, q in others if (value := quadratic_defect(q)) < defect / 10]
    listed = " or ".join(f"{value:.2g} with {name}" for name, value in better)
    fault = f"Q's energy defect, {defect:.2g} as read, would be {listed}. Read the model with that."
    return [fault] if better else []


def measure_fit(model: FlowModel, all_modes: bool = False) -> Fit | None:
    """Compare the right-hand side with the data's time derivative, if the data gives one."""
    if model.coefficients is None or model.times is None:
        return None
    rows = slice(None) if all_modes else _LEADING
    try:
        states, rates = time_derivative(model.coefficients, model.times)
    except (np.linalg.LinAlgError, LyapdistError):  # times too uneven, or records too short
        return None
    stride = -(-len(states) // _MAX_SNAPSHOTS)
    states = np.ascontiguousarray(states[::stride])
    rates = rates[::stride, rows]
    scale = np.linalg.norm(rates[:, _LEADING])
    if not 0 < scale < np.inf or not np.ptp(model.coefficients[:, _LEADING], axis=0).any():
        return None

    system = model.system
    linear = states @ system.linear[rows].T
    quadratic = _quadratic_rates(system.quadratic[rows], states)
    predicted = system.constant[rows] + linear + quadratic
    by_mode = np.linalg.norm(predicted - rates, axis=0) / np.linalg.norm(rates, axis=0)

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
    resolved = _resolved(model.coefficients[:, rows], model.times, predicted, rates)
    judged = np.flatnonzero(resolved[_LEADING])
    variances = states[:, _LEADING].var(axis=0)
    # Where the main modes are too fast for the snapshots, the others may only look slow.
    faults = []
    if variances[judged].sum() > variances.sum() / 2:
        kept = 1 if model.tke is None else np.sum(model.coefficients**2) / (2 * model.tke.sum())
        faults = _misfit_faults(predicted[:, judged], rates[:, judged], judged, 1 - kept)
    return Fit(pooled, by_mode, others, resolved, faults)


def _resolved(coefficients: Array, times: Array, predicted: Array, rates: Array) -> np.ndarray:
    """Tell which modes' time derivative the snapshots give: (mode,).

    The model's rates count too, since a fast mode can look slow and reversed in the data. They do
    not where only another unit of time, and no such aliasing, can explain them.
    """
    sizes = coefficients.std(axis=0)
    jumps, bends = (np.diff(coefficients, order, axis=0).std(axis=0) for order in (1, 2))
    is_smooth = (jumps <= _LARGEST_TURN * sizes) & (bends <= _LARGEST_TURN * jumps + 1e-9 * sizes)
    turns = np.median(np.diff(times)) * predicted.std(axis=0) / sizes
    factor, unexplained = _best_multiple(predicted[:, _LEADING], rates[:, _LEADING])
    is_in_step = factor > 0 and unexplained < _GOOD_FIT and turns[0] < 1.5 * np.pi
    is_far_off = np.linalg.norm(predicted) > 50 * np.linalg.norm(rates)
    is_other_unit = is_in_step or (is_far_off and is_smooth[_LEADING].all())
    return np.asarray(is_smooth & ((turns <= _LARGEST_TURN) | is_other_unit))


def _best_multiple(predicted: Array, rates: Array) -> tuple[float, float]:
    """Return the factor to divide `predicted` by for the best fit, and the misfit that is left."""
    factor = np.vdot(predicted, predicted) / np.vdot(predicted, rates)
    return float(factor), float(np.linalg.norm(predicted / factor - rates) / np.linalg.norm(rates))


def _misfit_faults(predicted: Array, rates: Array, modes: np.ndarray, dropped: float) -> list[str]:
    """Say what the misfit of these resolved `modes` proves wrong. Both rates are (time, mode).

    `dropped` is the share of the flow's TKE that the model's modes are known to leave out.
    """
    sizes, own = np.linalg.norm(rates, axis=0), np.linalg.norm(predicted, axis=0)
    misfit = np.linalg.norm(predicted - rates) / np.linalg.norm(sizes)
    misses = f"The right-hand side misses the coefficients' time derivative by {misfit:.0%}"
    factor, unexplained = _best_multiple(predicted, rates)
    if factor > 0 and misfit > 0.3 and unexplained < min(0.6 * misfit, _GOOD_FIT):
        return [
            f"{misses}, and would miss it by {unexplained:.0%} if the times were divided by "
            f"{factor:.3g}. Give the times in the equations' unit."
        ]
    is_opposed = (np.sum(predicted * rates, axis=0) < -0.7 * sizes * own) & (own > sizes / 2)
    is_opposed &= own < 2 * sizes
    if is_opposed.any() and len(rates) >= 20:
        noun = "modes" if is_opposed.sum() > 1 else "mode"
        listed = ", ".join(map(str, modes[is_opposed] + 1))
        return [
            "The right-hand side runs against the coefficients' time derivative in "
            f"{noun} {listed}. Give the modes the same signs in the model and in the data."
        ]
    # Short bases of Kolmogorov and Couette flow miss by up to 250%, with exact equations.
    is_explained = dropped > 0.05 and misfit < 3 and not -20 < factor < 0
    if is_explained or not misfit > _NO_FIT:
        return []
    return [
        f"{misses}, so the equations do not describe the data. Check the signs and the unit of "
        f"time, or keep more modes. {WAY_OUT}"
    ]


def _reading_of(model: FlowModel) -> dict[str, Any]:
    reading = model.metadata.get(READING)
    return reading if isinstance(reading, dict) else {"layout": _USUAL_LAYOUT}


def _other_quadratics(quadratic: Array, layout: dict[str, str]) -> Iterator[tuple[str, Array]]:
    """Yield each other way to read the stored Q, with its option. Swapping j and k is none."""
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


def _other_rates(model: FlowModel, states: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Evaluate the linear and the quadratic term (time, leading mode) under each other option."""
    reading = _reading_of(model)
    layout = reading.get("layout", {})
    mass = reading.get("mass")
    linear = model.system.linear
    quadratic = model.system.quadratic
    if mass:  # the file's own operators are those before the division by the mass matrix
        linear = np.tensordot(mass, linear, 1)
        quadratic = np.tensordot(mass, quadratic, 1)
        inverse = np.linalg.inv(mass)[_LEADING]

    def leading(operator: Array) -> Array:
        return np.tensordot(inverse, operator, 1) if mass else operator[_LEADING]

    linears = {}
    if order := layout.get("linear_order"):
        linears[option("linear_order", order[::-1])] = states @ leading(linear.T).T
    others = _other_quadratics(quadratic, layout)
    return linears, {name: _quadratic_rates(leading(other), states) for name, other in others}


def _quadratic_rates(planes: Array, states: Array) -> Array:
    """Evaluate some rows of Q: (rows, N, N), (time, N) -> (time, rows)."""
    planes = np.ascontiguousarray(planes)
    return np.stack([np.einsum("tj,tj->t", states @ plane, states) for plane in planes], axis=1)


def distinct_packings(size: int) -> list[str]:
    """List the packings that differ. With two modes, both triangles come in the same order."""
    return [packing for packing in PACKINGS if size > 2 or packing.startswith("lower")]


def to_standard_order(stored: Array, order: str) -> Array:
    """Transpose to the axes i, j(, k), from those that `order` labels, as in "jki"."""
    return stored.transpose([order.index(label) for label in sorted(order)])


def quadratic_defect(quadratic: Array) -> float:
    size = len(quadratic)
    scaled = quadratic / (np.abs(quadratic).max() or 1.0)
    return GalerkinSystem(np.zeros(size), np.zeros((size, size)), scaled).energy_defect
