"""Flow models from what users have recorded: coefficients alone, and signals beside them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError, warn
from lyapdist.galerkin.arrays import Array, own_times, real_array, user_array
from lyapdist.galerkin.model import FlowModel, as_flow_model, check_mode_count
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.system import UnknownSystem
from lyapdist.times import join_runs

_Model = TypeVar("_Model", FlowModel, ReducedModel)


def model_from_coefficients(
    coefficients: ArrayLike | Sequence[ArrayLike],
    times: ArrayLike | Sequence[ArrayLike],
    *,
    reynolds: float | None = None,
) -> FlowModel:
    """Make a model of a flow from its modes' coefficients alone, without C, L or Q.

    It serves the fitted stabilizers `langevin` and `langevin_null`. With `fit_q=True`, `langevin`
    also fits a Q that preserves energy.

    Parameters
    ----------
    coefficients : (time, mode) array_like, or a list of them
        Those of orthonormal modes, the most energetic first. A row with a masked value or NaN is
        left out. A list holds several runs of one flow.
    times : (time,) array_like, or a list of them
        Rising. They may be uneven, or have pauses. Each run may start at 0: the runs are laid end
        to end, with a pause that nothing is differenced or forecast across.
    reynolds : float, optional
        A label for results.
    """
    runs = _each_run(coefficients, 2)
    clocks = _each_run(times, 1)
    if len(clocks) == 1:
        clocks *= len(runs)
    if len(clocks) != len(runs):
        raise LyapdistError(
            f"There are coefficients of {len(runs)} runs, and times of {len(clocks)}. Give both as "
            "lists, with one array for each run."
        )
    pairs = [_whole_rows(run, clock) for run, clock in zip(runs, clocks, strict=True)]
    if len(sizes := {states.shape[1] for states, _ in pairs}) > 1:
        raise LyapdistError(
            f"The runs have from {min(sizes)} to {max(sizes)} modes. Give each the same modes."
        )
    check_mode_count(max(sizes))
    return FlowModel(
        UnknownSystem.of_size(max(sizes)),
        coefficients=np.concatenate([states for states, _ in pairs]),
        times=join_runs([clock for _, clock in pairs]),
        reynolds=reynolds,
    )


def with_signals(flow: _Model, /, **signals: ArrayLike | Sequence[ArrayLike]) -> _Model:
    """Add what else was recorded at the flow's times, such as forces or probes.

    Signals go with the model into files, stores and exports. `forecast` can start from them, and
    can forecast them.

    Parameters
    ----------
    flow : FlowModel or ReducedModel
        One that has coefficients and times.
    **signals : (time,) or (time, k) array_like
        A row for each of the flow's times. For several runs, a list of arrays will do.

    Returns
    -------
    FlowModel or ReducedModel
        A copy of `flow` with these signals, beside any others that it had.
    """
    model = as_flow_model(flow)
    if model.times is None:
        raise LyapdistError("Signals need a flow that has coefficients and times. Add those first.")
    found = {name: _joined(name, values, model.times) for name, values in signals.items()}
    model = replace(model, signals={**model.signals, **found})
    return replace(flow, flow=model) if isinstance(flow, ReducedModel) else model


def _each_run(values: Any, rank: int) -> list[Any]:
    """Split a list or a stack of arrays of `rank` dimensions. Anything else is one run."""
    first = values[0] if isinstance(values, list | tuple) and values else None
    if first is not None and real_array("The first run", first).ndim == rank:
        return list(values)
    return list(values) if isinstance(values, np.ndarray) and values.ndim == rank + 1 else [values]


def _whole_rows(coefficients: ArrayLike, times: ArrayLike) -> tuple[Array, Array]:
    """One run's states (time, mode) and times, without the rows that miss a value."""
    states = user_array("coefficients", coefficients, ("time", "mode"), may_miss=True)
    clock = user_array("times", times, ("time",), may_miss=True)
    if len(states) != len(clock) or not states.size:
        raise LyapdistError(
            f"The coefficients have the shape {states.shape}, and there are {len(clock):,} times. "
            "Give a row for each time, and a column for each mode."
        )
    is_missing = np.isnan(states).any(axis=1) | np.isnan(clock)
    if is_missing.all():
        raise LyapdistError("Every row has NaN or a masked value. Drop the modes that are missing.")
    if is_missing.any():
        warn(
            "missing rows",
            f"{is_missing.sum():,} of {len(clock):,} rows have NaN or a masked value, so they were "
            "left out.",
            stacklevel=4,
        )
    return states[~is_missing], clock[~is_missing]


def _joined(name: str, values: Any, times: Array) -> Any:
    """One signal, with the parts of several runs end to end."""
    label = f"The signal {name}"
    if isinstance(values, list | tuple) and 0 < len(values) < len(times):
        parts = [user_array(label, part, ("time", "channel"), 0) for part in values]
        if all(part.ndim and part.shape[1:] == parts[0].shape[1:] for part in parts):
            return np.concatenate(parts)
    if (own := next(own_times(name, values), None)) is not None:
        slack = 0.25 * np.diff(times).min(initial=np.ptp(times))
        if len(own) != len(times) or not np.abs(own - times).max() <= slack:
            raise LyapdistError(
                f"{label} is at other times than the flow. Interpolate it to flow.times."
            )
    return values
