"""A forecast's fan beside the data."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lyapdist.analysis.plots.style import stabilizer_colour
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel, check_belongs
from lyapdist.times import split_records
from lyapdist.validation import whole_number

_BANDS = ((0.9, 0.18), (0.5, 0.36))  # each central share of the members, and its opacity
_USUAL_MODES = 3


def plot_forecast(
    members: xr.DataArray,
    model: FlowModel | None = None,
    reduced: ReducedModel | None = None,
    modes: Iterable[int] | int | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw a forecast's median and its central 50% and 90%, with the data at the same times.

    Parameters
    ----------
    members : (member, time, mode) xarray.DataArray
        The result of `forecast`.
    model : FlowModel, optional
        The flow whose coefficients are drawn as the data.
    reduced : ReducedModel, optional
        The model that made the forecast. It is needed with `model`, to rotate the data.
    modes : int or iterable of int, optional
        Counted from 1. By default the first three.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(members, xr.DataArray) or set(members.dims) != {"member", "time", "mode"}:
        raise LyapdistError("Give the result of forecast: a DataArray of (member, time, mode).")
    n = members.sizes["mode"]
    if modes is None:
        modes = range(1, min(n, _USUAL_MODES) + 1)
    wanted = modes if isinstance(modes, Iterable) else [modes]
    numbers = [whole_number("A mode's number", number, 1, n) for number in wanted]
    if not numbers:
        raise LyapdistError("There are no modes to draw. Give their numbers, as in modes=[1, 2].")
    times = members["time"].to_numpy()
    data = None if model is None else _data(as_flow_model(model), reduced, times, n)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(6.5, 0.9 + 1.5 * len(numbers)))
    figure.set_layout_engine("constrained")
    panels = figure.subplots(len(numbers), sharex=True, squeeze=False)[:, 0]
    colour = stabilizer_colour("langevin")
    for ax, number in zip(panels, numbers, strict=True):
        values = members.isel(mode=number - 1).transpose("member", "time").to_numpy()
        for share, opacity in _BANDS:
            low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
            label = f"central {share:.0%}"
            ax.fill_between(times, low, high, color=colour, alpha=opacity, linewidth=0, label=label)
        ax.plot(times, np.median(values, axis=0), color=colour, linewidth=1.2, label="median")
        if data is not None:
            ax.plot(data[0], data[1][:, number - 1], color="black", linewidth=1.2, label="data")
        ax.set(ylabel=f"$a_{{{number}}}$")
        ax.margins(x=0)
    panels[-1].set(xlabel="time $t$")
    handles = panels[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _data(
    model: FlowModel, reduced: ReducedModel | None, span: Array, n: int
) -> tuple[Array, Array]:
    """The times within `span` and the states (time, n), with NaN at each pause."""
    if reduced is None:
        raise LyapdistError("To draw the data in its modes, give the reduced model too.")
    check_belongs(model, reduced)
    if len(reduced.center) != n:
        raise LyapdistError(f"The forecast has {n} modes. Give the reduced model that made it.")
    if model.coefficients is None or model.times is None:
        raise LyapdistError("The model has no coefficients with times to draw. Leave it out.")
    slack = 1e-9 * np.ptp(span)
    is_shown = (span[0] - slack <= model.times) & (model.times <= span[-1] + slack)
    if not is_shown.any():
        raise LyapdistError(
            f"The data runs from t = {model.times[0]:g} to {model.times[-1]:g}, and has no time "
            "within the forecast. Forecast at the data's times, or leave the model out."
        )
    times = model.times[is_shown]
    states = model.coefficients[is_shown, : len(reduced.transform)] @ reduced.transform
    pauses = [record.start for record in split_records(times)[1:]]
    return np.insert(times, pauses, np.nan), np.insert(states, pauses, np.nan, axis=0)
