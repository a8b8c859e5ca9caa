"""Comparing a system's right-hand side with the time derivative of data."""

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.simulation.records import repaired_records

STENCIL = 5


def time_derivative(coefficients: Array, times: Array) -> tuple[Array, Array]:
    """States and their fourth-order differences: (snapshot, mode) -> two of (time, mode).

    No difference crosses a gap, so each record loses its first and last two snapshots.
    """
    records = [(part, when) for part, when in repaired_records(times) if len(when) >= STENCIL]
    if not records:
        raise LyapdistError(f"A time derivative needs {STENCIL} snapshots without a gap. Add data.")
    parts = [_differences(coefficients[part], when) for part, when in records]
    states, rates = map(np.concatenate, zip(*parts, strict=True))
    return states, rates


def _differences(coefficients: Array, times: Array) -> tuple[Array, Array]:
    windows = np.lib.stride_tricks.sliding_window_view(times, STENCIL)
    width = windows[:, -1:] - windows[:, :1]
    offsets = (windows - windows[:, 2:3]) / width
    # The weights differentiate every polynomial of degree four exactly, on uneven times too.
    powers = offsets[:, None, :] ** np.arange(STENCIL)[:, None]
    weights = np.linalg.solve(powers, np.eye(STENCIL)[1]) / width
    samples = np.lib.stride_tricks.sliding_window_view(coefficients, STENCIL, axis=0)
    return coefficients[2:-2], np.einsum("ts,tms->tm", weights, samples)


def rhs_misfit(
    system: GalerkinSystem, coefficients: Array, times: Array, n_modes: int = 10
) -> float:
    """‖f(a) − da/dt‖ / ‖da/dt‖, pooled over the first `n_modes` modes and all times."""
    states, rates = time_derivative(coefficients, times)
    error = (system.rhs(states) - rates)[:, :n_modes]
    return float(np.linalg.norm(error) / np.linalg.norm(rates[:, :n_modes]))
