"""A case's ensemble, run again, beside the plain POD model and the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from lyapdist.analysis import rows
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
from lyapdist.simulation.ensemble import MIN_SEGMENT, Ensemble, run_ensemble
from lyapdist.simulation.running import BLOWUP_FACTOR, integrate
from lyapdist.simulation.samples import kinetic_energy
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
_MEAN: Style = {"label": "mean of the data", "color": "0.2", "linestyle": "--", "linewidth": 0.9}


class _Rerun(NamedTuple):
    """`pod` (time, n) is the plain POD model, if any, from the start of the typical `member`."""

    title: str
    style: Style
    ensemble: Ensemble
    member: int
    pod: Array | None


def _rerun(results: xr.Dataset, case: int | None) -> _Rerun:
    """Run a case's ensemble as its row did. The data is projected with the row's X."""
    row = rows.select_row(results, case)
    reduced = rows.reduced_model(row)
    n_basis, n_modes = reduced.transform.shape
    run = run_ensemble(reduced, None, rows.simulation_of(row))
    member = _typical_member(run)
    stored = rows.value(row, "tke_mean") if "tke_mean" in row else np.nan
    if abs(run.tke[:, run.first_kept :].mean() - stored) > _SAME_LEVEL * stored:
        warn(
            "another run",
            f"Run again, case {rows.value(row, 'case')} has another mean TKE than its row's "
            f"{stored:.3g}. Either it is sensitive to rounding, or it was run with other settings "
            "than these results record, as after xarray.concat.",
            stacklevel=4,
        )
    plain = _plain_pod(run, member) if run.model.has_equations else None
    basis = f", $N = {n_basis}$" if reduced.transform[n_modes:].any() else ""
    title = f"{literal(rows.value(row, 'dataset'))}, $n = {n_modes}${basis}"
    name = rows.value(row, "stabilizer")
    style = {"label": literal(name), "color": stabilizer_colour(name)}
    return _Rerun(title, style, run, member, plain)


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


def _following(run: Ensemble, member: int) -> tuple[Array, Array]:
    """The data's times and states from a member's start to the next pause, with time from 0."""
    times = run.reference_times
    if run.start_indices is None or run.reference is None or times is None:
        return np.empty(0), np.empty((0, 1))
    start = int(run.start_indices[member])
    stop = next(part.stop for part in split_records(times) if start < part.stop)
    return times[start:stop] - times[start], run.reference[start:stop]


def _typical_member(run: Ensemble) -> int:
    """The member nearest to the mean TKE, among those that enough data follows."""
    levels = run.tke[:, run.first_kept if run.status == "completed" else 0 :]
    levels = np.nan_to_num(levels).mean(axis=1)
    lengths = np.array([len(_following(run, member)[0]) for member in range(len(levels))])
    is_short = lengths < min(_SHOWN_SAMPLES, lengths.max()) / 2
    return int(np.lexsort([np.abs(levels - levels.mean()), is_short])[0])


def tke(results: xr.Dataset, case: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot a case's TKE over time, beside the plain POD model and the data.

    The line is the mean over the runs of the case's ensemble, whose average is the row's
    `tke_mean`. The band around it is the range of those runs.
    """
    again = _rerun(results, case)
    ax = axes_or_new(ax)
    run = again.ensemble
    energies = run.tke
    top = np.nanmax(energies)
    if run.reference is not None and (times := run.reference_times) is not None:
        pauses = [part.start for part in split_records(times)[1:]]
        shown = (times - times[0], kinetic_energy(run.reference))
        ax.plot(*(np.insert(values, pauses, np.nan) for values in shown), **_DATA)
        top = max(top, shown[1].max())
    if again.pod is not None:
        ax.plot(run.times, kinetic_energy(again.pod), **_POD)
    ax.plot(run.times, energies.mean(axis=0), linewidth=1.2, zorder=3, **again.style)
    if len(energies) > 1:
        band: Style = again.style | {"label": f"range of its {len(energies)} runs", "linewidth": 0}
        ax.fill_between(run.times, energies.min(axis=0), energies.max(axis=0), alpha=0.2, **band)
    if run.reference_energy > 0:
        ax.axhline(run.reference_energy, zorder=4, **_MEAN)
    ax.set_yscale("log")
    ax.margins(x=0)
    if ax.get_ylim()[1] > _TKE_HEADROOM * top:
        ax.set_ylim(0.8 * ax.dataLim.minposy, _TKE_HEADROOM * top)
    return finish(ax, "time $t$", "TKE $E$", again.title)


def first_mode(results: xr.Dataset, case: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the coefficient a₁ of a typical run, beside POD and the data from the same start."""
    again = _rerun(results, case)
    ax = axes_or_new(ax)
    run = again.ensemble
    shown = slice(_SHOWN_SAMPLES)
    own = run.states[again.member, shown, 0]
    reach = np.nanmax(np.abs(own))
    times, states = _following(run, again.member)
    if (within := times <= run.times[shown][-1]).any():
        ax.plot(times[within], states[within, 0], **_DATA)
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

    It is that of one `mode`, counted from 1, or else the sum over all, as in `spectrum_error`.
    """
    again = _rerun(results, case)
    ax = axes_or_new(ax)
    run = again.ensemble
    if mode is not None:
        mode = whole_number("mode", mode, 1, run.states.shape[-1])
    modes = slice(None) if mode is None else slice(mode - 1, mode)
    data = []
    if run.reference is not None and run.reference_times is not None:
        data = gapless_records(run.reference, run.reference_times, run.interval)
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
