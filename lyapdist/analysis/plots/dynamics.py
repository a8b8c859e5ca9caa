"""The paper's two figures: a stabilized model beside the plain POD model and the data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from lyapdist.analysis import rows
from lyapdist.analysis.plots.style import COLOURS, finish, literal
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.ensemble import BLOWUP_FACTOR, kinetic_energy, run_ensemble
from lyapdist.galerkin.integration import integrate
from lyapdist.galerkin.settings import SEGMENT_LENGTH, data_interval
from lyapdist.galerkin.spectra import welch
from lyapdist.galerkin.statistics import MIN_SEGMENT
from lyapdist.methods import stabilize

_SHOWN_SAMPLES = 400  # of a₁, whose single cycles would blur over a whole run
_SPECTRUM_RANGE = 1e8  # below it lies only the window's leakage
_DATA = {"color": "0.65", "linewidth": 1.8}
_POD = {"color": "black", "linestyle": ":", "linewidth": 1.1}
_MODEL = {"color": COLOURS[1], "linewidth": 1.0}


@dataclass(frozen=True)
class Run:
    """`states` (time, n) at `times`, up to any blow-up."""

    label: str
    times: Array
    states: Array
    style: dict[str, Any]


@dataclass(frozen=True)
class Runs:
    title: str
    runs: list[Run]


def run_models(results: xr.Dataset, case: int | None) -> Runs:
    """Both models start from the same snapshot, which is time 0; the data is projected with X."""
    row = rows.select_row(results, case)
    dataset, name = rows.value(row, "dataset"), rows.value(row, "stabilizer")
    model = rows.flow_model(results, dataset, None)
    reduced, settings = rows.reduced_model(row, model), rows.simulation_of(row)
    n_basis, n_modes = reduced.transform.shape
    own = run_ensemble(model, reduced, settings)
    runs, member = [], settings.members // 2
    pod = stabilize(model, n_modes, n_modes, "pod", allow_energy_defect=True)
    if own.reference is not None and own.reference_times is not None:
        assert own.start_indices is not None and model.coefficients is not None
        member = int(own.start_indices.argmin())  # the most data follows this start
        start = own.start_indices[member]
        times = own.reference_times[start:]
        runs.append(Run("data", times - times[0], own.reference[start:], _DATA))
        snapshot = model.coefficients[start - len(own.reference), :n_modes]
        level = float(kinetic_energy(own.states[member, 0]))
        ceiling = BLOWUP_FACTOR * max(own.reference_energy, level)
        plain = integrate(pod.system, snapshot[None], own.times, max_energy=ceiling).states[0]
    else:
        plain = run_ensemble(model, pod, replace(settings, alpha=0.0, members=1)).states[0]
    for label, states, style in [("POD", plain, _POD), (name, own.states[member], _MODEL)]:
        alive = np.isfinite(states).all(axis=1)
        runs.append(Run(literal(label), own.times[alive], states[alive], style))
    return Runs(f"{literal(dataset)}, $n = {n_modes}$, $N = {n_basis}$", runs)


def tke(runs: Runs, ax: Axes) -> Axes:
    legend = {}
    for run in runs.runs:
        (legend[run.label],) = ax.plot(run.times, kinetic_energy(run.states), **run.style)
    ax.set_yscale("log")
    ax.margins(x=0)
    return finish(ax, "time $t$", "TKE $E$", runs.title, legend)


def first_mode(runs: Runs, ax: Axes) -> Axes:
    legend, shown = {}, slice(_SHOWN_SAMPLES)
    for run in runs.runs:
        (legend[run.label],) = ax.plot(run.times[shown], run.states[shown, 0], **run.style)
    reach = max(np.abs(run.states[shown, 0]).max() for run in runs.runs if run.style is not _POD)
    ax.set_ylim(-2.5 * reach, 2.5 * reach)
    ax.margins(x=0)
    return finish(ax, "time $t$", "$a_1$", runs.title, legend)


def spectrum(runs: Runs, ax: Axes) -> Axes:
    legend = {}
    for run in runs.runs:
        segment = min(SEGMENT_LENGTH, len(run.times))
        if segment >= MIN_SEGMENT:
            frequencies, power = welch(run.states[:, :1], data_interval(run.times), segment)
            (legend[run.label],) = ax.loglog(frequencies[1:], power[1:], **run.style)
    low, high = ax.dataLim.intervaly if legend else (1, 1)
    if high > _SPECTRUM_RANGE * low:
        ax.set_ylim(high / _SPECTRUM_RANGE, 3 * high)
    return finish(ax, "frequency", "spectral density of $a_1$", runs.title, legend)
