"""How well a model gives its coefficients' time derivative: as it was read, and in other orders."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.formats.interpret.draft import READING
from lyapdist.formats.interpret.layout import distinct_packings, to_standard_order
from lyapdist.formats.spelling import option
from lyapdist.galerkin.arrays import Array, pack_quadratic, unpack_quadratic
from lyapdist.galerkin.model import FlowModel
from lyapdist.simulation.derivative import STENCIL, time_derivative

# Truncation spoils the fit of the last modes in any Galerkin model, so the first ones are judged.
LEADING_MODES = 10
MAX_SNAPSHOTS = 2048

# Radians from one snapshot to the next. There, fourth-order differences are 7% to 12% off.
_LARGEST_TURN = 1.3
_LEADING = slice(LEADING_MODES)
_USUAL_LAYOUT = {"linear_order": "ij", "quadratic_order": "ijk"}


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
