"""A case's ensemble, run again, beside the plain POD model and the data."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from lyapdist.analysis import origins, rows
from lyapdist.analysis.plots.style import (
    Style,
    axes_or_new,
    finish,
    literal,
    say_empty,
    stabilizer_colour,
)
from lyapdist.errors import warn
from lyapdist.galerkin.arrays import Array
from lyapdist.methods import stabilize
from lyapdist.simulation.ensemble import (
    MIN_SEGMENT,
    Ensemble,
    kinetic_energy,
    run_ensemble,
)
from lyapdist.simulation.running import BLOWUP_FACTOR, integrate
from lyapdist.simulation.settings import SEGMENT_LENGTH
from lyapdist.simulation.spectra import welch
from lyapdist.times import gapless_records, split_records
from lyapdist.validation import whole_number

_SHOWN_SAMPLES = 400  # of a₁, whose single cycles would blur over a whole run
_SPECTRUM_RANGE = 1e8  # below it lies only the window's leakage
_TKE_HEADROOM = 10  # POD's blow-up leaves the picture, so that it does not flatten the rest
_SAME_LEVEL = 0.2
_DATA: Style = {"label": "data", "color": "0.6", "linewidth": 1.2}
_POD: Style = {"label": "POD", "color": "black", "linestyle": ":", "linewidth": 1.1}


@dataclass(frozen=True)
class Rerun:
    """`pod` (time, n) is the plain POD model, from the start of the ensemble's typical `member`.

    A flow without equations has none. `records` are the reference's stretches between pauses.
    """

    title: str
    stabilizer: str
    ensemble: Ensemble
    member: int
    pod: Array | None
    records: list[slice]

    @property
    def style(self) -> Style:
        return {"label": literal(self.stabilizer), "color": stabilizer_colour(self.stabilizer)}

    def data(self, part: slice) -> tuple[Array, Array]:
        """The times (snapshot,) and the states (snapshot, n) of a part of the reference."""
        times = self.ensemble.reference_times
        states = self.ensemble.reference
        assert times is not None and states is not None
        return times[part], states[part]


def _rerun(results: xr.Dataset, case: int | None) -> Rerun:
    """Run a case's ensemble as its row did. The data is projected with the row's X."""
    row = rows.select_row(results, case)
    dataset = rows.value(row, "dataset")
    model = origins.flow_model(row, dataset)
    reduced = rows.model_of_row(row, model)
    settings = rows.simulation_of(row)
    n_basis, n_modes = reduced.transform.shape
    run = run_ensemble(model, reduced, settings)
    records = [] if run.reference_times is None else split_records(run.reference_times)
    member = _typical_member(run, records)
    stored = rows.value(row, "tke_mean") if "tke_mean" in row else np.nan
    if abs(run.tke[:, run.first_kept :].mean() - stored) > _SAME_LEVEL * stored:
        warn(
            "another run",
            f"Run again, case {rows.value(row, 'case')} has another mean TKE than its row's "
            f"{stored:.3g}. Either it is sensitive to rounding, or it was run with other settings "
            "than these results record, as after xarray.concat.",
            stacklevel=4,
        )
    plain = _plain_pod(run, member) if model.has_equations else None
    basis = f", $N = {n_basis}$" if reduced.transform[n_modes:].any() else ""
    title = f"{literal(dataset)}, $n = {n_modes}${basis}"
    return Rerun(title, rows.value(row, "stabilizer"), run, member, plain, records)


def _plain_pod(run: Ensemble, member: int) -> Array:
    model = run.model
    n = run.states.shape[-1]
    pod = stabilize(model, n, n, "pod", insist=True)
    if run.start_indices is None or run.reference is None or model.coefficients is None:
        settings = replace(run.settings, alpha=0.0, members=1, max_steps=None)
        return run_ensemble(model, pod, settings).states[0]
    snapshot = model.coefficients[run.start_indices[member] - len(run.reference), :n]
    ceiling = BLOWUP_FACTOR * max(run.reference_energy, run.tke[member, 0])
    return integrate(pod, snapshot, run.times, max_energy=ceiling).states[0]


def _following(run: Ensemble, records: list[slice], member: int) -> slice:
    """The data from a member's start to the end of that record."""
    if run.start_indices is None or not records:
        return slice(0, 0)
    start = int(run.start_indices[member])
    return slice(start, next(part.stop for part in records if start < part.stop))


def _typical_member(run: Ensemble, records: list[slice]) -> int:
    """The member nearest to the mean TKE, among those that enough data follows."""
    levels = run.tke[:, run.first_kept if run.status == "completed" else 0 :]
    levels = np.nan_to_num(levels).mean(axis=1)
    parts = [_following(run, records, member) for member in range(len(levels))]
    lengths = np.array([part.stop - part.start for part in parts])
    is_short = lengths < min(_SHOWN_SAMPLES, lengths.max()) / 2
    return int(np.lexsort([np.abs(levels - levels.mean()), is_short])[0])


def tke(results: xr.Dataset, case: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot a case's TKE over time, beside the plain POD model and the data.

    The line is the mean over the runs of the case's ensemble, whose average is the row's
    `tke_mean`. The band around it is the range of those runs.

    Parameters
    ----------
    case
        The number of the case, whose model is run again.
    """
    again = _rerun(results, case)
    ax = axes_or_new(ax)
    run = again.ensemble
    energies = again.ensemble.tke
    top = np.nanmax(energies)
    if again.records:
        times, states = again.data(slice(None))
        pauses = [part.start for part in again.records[1:]]
        shown = (times - times[0], kinetic_energy(states))
        ax.plot(*(np.insert(values, pauses, np.nan) for values in shown), **_DATA)
        top = max(top, shown[1].max())
    if again.pod is not None:
        ax.plot(run.times, kinetic_energy(again.pod), **_POD)
    ax.plot(run.times, energies.mean(axis=0), linewidth=1.2, zorder=3, **again.style)
    if len(energies) > 1:
        band: Style = again.style | {"label": f"range of its {len(energies)} runs", "linewidth": 0}
        ax.fill_between(run.times, energies.min(axis=0), energies.max(axis=0), alpha=0.2, **band)
    if run.reference_energy > 0:
        mean: Style = {
            "label": "mean of the data",
            "color": "0.2",
            "linestyle": "--",
            "linewidth": 0.9,
        }
        ax.axhline(run.reference_energy, zorder=4, **mean)
    ax.set_yscale("log")
    ax.margins(x=0)
    if ax.get_ylim()[1] > _TKE_HEADROOM * top:
        ax.set_ylim(0.8 * ax.dataLim.minposy, _TKE_HEADROOM * top)
    return finish(ax, "time $t$", "TKE $E$", again.title)


def first_mode(results: xr.Dataset, case: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the coefficient a₁ of a typical run, beside POD and the data from the same start.

    Parameters
    ----------
    case
        The number of the case, whose model is run again.
    """
    again = _rerun(results, case)
    ax = axes_or_new(ax)
    run = again.ensemble
    shown = slice(_SHOWN_SAMPLES)
    own = run.states[again.member, shown, 0]
    reach = np.nanmax(np.abs(own))
    if again.records:
        times, states = again.data(_following(run, again.records, again.member))
        within = times - times[0] <= run.times[shown][-1]
        ax.plot(times[within] - times[0], states[within, 0], **_DATA)
        reach = max(reach, np.abs(states[within, 0]).max())
    if again.pod is not None:
        ax.plot(run.times[shown], again.pod[shown, 0], **_POD)
    ax.plot(run.times[shown], own, linewidth=1.0, **again.style)
    ax.set_ylim(-2.5 * reach, 2.5 * reach)
    ax.margins(x=0)
    return finish(ax, "time $t$", "$a_1$ of a typical run", again.title)


def spectrum(
    results: xr.Dataset, case: int | None = None, ax: Axes | None = None, mode: int | None = None
) -> Axes:
    """Plot a case's power spectrum, beside those of the plain POD model and the data.

    Parameters
    ----------
    case
        The number of the case, whose model is run again.
    mode
        One mode, counted from 1. By default the sum over all, as in `spectrum_error`.
    """
    again = _rerun(results, case)
    ax = axes_or_new(ax)
    run = again.ensemble
    if mode is not None:
        mode = whole_number("mode", mode, 1, run.states.shape[-1])
    modes = slice(None) if mode is None else slice(mode - 1, mode)
    data = gapless_records(*again.data(slice(None))[::-1], run.interval) if again.records else []
    members = run.states[:, run.first_kept :] if run.status == "completed" else run.states
    pod = [] if again.pod is None else [again.pod]
    for stretches, style in [(data, _DATA), (pod, _POD), (list(members), again.style)]:
        alive = [states[np.isfinite(states).all(axis=1), modes] for states in stretches]
        segment = min(SEGMENT_LENGTH, max(map(len, alive), default=0))
        if segment >= MIN_SEGMENT:
            alive = [states for states in alive if len(states) >= segment]
            spectra = np.array([welch(states, run.interval, segment) for states in alive])
            frequencies, power = np.average(spectra, axis=0, weights=list(map(len, alive)))
            ax.loglog(frequencies[1:], power[1:], **style)
    if not ax.lines:
        say_empty(ax, "the runs are too short for a spectrum")
    elif (high := ax.dataLim.y1) > _SPECTRUM_RANGE * ax.dataLim.y0:
        ax.set_ylim(high / _SPECTRUM_RANGE, 3 * high)
    of = ", all modes" if mode is None else f" of $a_{{{mode}}}$"
    return finish(ax, "frequency", f"spectral density{of}", again.title)
