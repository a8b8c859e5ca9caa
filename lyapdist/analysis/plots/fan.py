"""A forecast's fan beside the data."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lyapdist.analysis.plots.style import literal, new_figure, stabilizer_colour
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import MODES_MARK, ReducedModel, with_flow
from lyapdist.simulation.forecast import signal_of
from lyapdist.times import split_records
from lyapdist.validation import whole_number

_BANDS = ((0.9, 0.18), (0.5, 0.36))  # each central share of the members, and its opacity
_USUAL_MODES = 3


def plot_forecast(
    members: xr.DataArray,
    model: FlowModel | ReducedModel | None = None,
    reduced: ReducedModel | None = None,
    modes: Iterable[int] | int | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw a forecast's median and its central 50% and 90%, with the data at the same times.

    Parameters
    ----------
    members : xarray.DataArray
        The result of `forecast`, for the state or for a signal.
    model : ReducedModel or FlowModel, optional
        The model that made the forecast, to draw its flow's data. Or a flow, and then `reduced`.
    modes : int or iterable of int, optional
        The modes, or a signal's channels, counted from 1. By default the first three.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.
    """
    dimensions = set(members.dims) if isinstance(members, xr.DataArray) else set()
    if dimensions - {"mode", "channel"} != {"member", "time"} or len(dimensions) > 3:
        raise LyapdistError("Give the result of forecast: a DataArray of (member, time, mode).")
    column = "mode" if "mode" in members.coords or "mode" in dimensions else "channel"
    signal = None if column == "mode" else str(members.name)
    is_scalar = column not in members.coords and column not in dimensions
    members = members if column in dimensions else members.expand_dims(column)
    if column not in members.coords:
        members = members.assign_coords({column: np.arange(members.sizes[column]) + 1})
    present = members[column].to_numpy().tolist()
    wanted = present[:_USUAL_MODES] if modes is None else modes
    wanted = wanted if isinstance(wanted, Iterable) else [wanted]
    numbers = [whole_number(f"A {column}'s number", one, 1, max(present)) for one in wanted]
    if not numbers or not set(numbers) <= set(present):
        raise LyapdistError(f"Give the numbers of {column}s that the forecast has: {present}.")
    times = members["time"].to_numpy()
    data = None
    if model is not None or reduced is not None:
        data = _data(with_flow(model, reduced), members[column], signal, times)
    figure = figure or new_figure(figsize=(6.5, 1.2 + 1.5 * len(numbers)))
    figure.set_layout_engine("constrained")
    panels = figure.subplots(len(numbers), sharex=True, squeeze=False)[:, 0]
    colour = stabilizer_colour("langevin")
    for ax, number in zip(panels, numbers, strict=True):
        values = members.sel({column: number}).transpose("member", "time").to_numpy()
        for share, opacity in _BANDS if len(values) > 1 else ():
            low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
            label = f"central {share:.0%}"
            ax.fill_between(times, low, high, color=colour, alpha=opacity, linewidth=0, label=label)
        ax.plot(times, np.median(values, axis=0), color=colour, linewidth=1.2, label="median")
        if data is not None:
            ax.plot(data[0], data[1][:, number - 1], color="black", linewidth=1.2, label="data")
        name = literal(signal if is_scalar else f"{signal} {number}") if signal else ""
        ax.set(ylabel=name or f"$a_{{{number}}}$")
        ax.margins(x=0)
    panels[-1].set(xlabel="time $t$")
    handles = panels[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _data(
    reduced: ReducedModel, columns: xr.DataArray, signal: str | None, span: Array
) -> tuple[Array, Array]:
    """Give the times within `span` and the states or the `signal` (time, k), NaN at each pause."""
    model = reduced.data
    if model.coefficients is None or model.times is None:
        raise LyapdistError("The model has no coefficients with times to draw. Leave it out.")
    values = signal_of(reduced, signal) if signal else model.coefficients
    values = values.reshape(len(values), -1)
    mark = columns.attrs.get(MODES_MARK, reduced.modes_mark)
    if columns.max() > values.shape[1] or mark != reduced.modes_mark:
        raise LyapdistError("The forecast is in other modes. Give the reduced model that made it.")
    slack = 1e-9 * np.ptp(span)
    is_shown = (span[0] - slack <= model.times) & (model.times <= span[-1] + slack)
    if not is_shown.any():
        raise LyapdistError(
            f"The data runs from t = {model.times[0]:g} to {model.times[-1]:g}, and has no time "
            "within the forecast. Forecast at the data's times, or leave the model out."
        )
    times = model.times[is_shown]
    pauses = [record.start for record in split_records(times)[1:]]
    return np.insert(times, pauses, np.nan), np.insert(values[is_shown], pauses, np.nan, axis=0)
