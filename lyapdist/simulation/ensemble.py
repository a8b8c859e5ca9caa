"""The ensemble run of a reduced model, beside the data that it is judged by."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel, as_flow_model, rate_scale
from lyapdist.galerkin.reduced import ReducedModel, with_flow
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.simulation.integration import RunOptions, RunStatus
from lyapdist.simulation.running import BLOWUP_FACTOR, run_reduced
from lyapdist.simulation.samples import Sample, averaged_data, kinetic_energy, symmetry_of
from lyapdist.simulation.settings import (
    MAX_STEPS,
    MIN_SNAPSHOTS,
    SEGMENT_LENGTH,
    SimulationSettings,
    settings_or_defaults,
)

MIN_SEGMENT = 16
# The default budget, in steps per unit of rate × time. A healthy model takes less than one.
_STEPS_PER_RATE = 30


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The whole run of a reduced model beside its data: what a score is a function of.

    Attributes
    ----------
    times : (time,) ndarray
        From 0, every `interval`.
    states : (member, time, n) ndarray
        The coefficients a; NaN after the run has stopped. `tke` (member, time) is |a|²/2.
    first_kept : int
        The long-time scores use the samples from this one on.
    projection : (snapshot, n) ndarray or None
        All the data, projected on the model's modes.
    reference : (snapshot, n) ndarray or None
        The part of it that is scored against, at `reference_times`.
    start_indices : (member,) ndarray or None
        Member k started from `reference[start_indices[k]]`.
    reference_energy : float
        The mean TKE to match, or NaN.
    model, reduced, settings
        What was run.
    """

    status: RunStatus
    times: Array
    states: Array
    first_kept: int
    blowup_time: float
    energy_drift: float
    projection: Array | None
    reference: Array | None
    reference_times: Array | None
    start_indices: NDArray[np.intp] | None
    reference_energy: float
    model: FlowModel
    reduced: ReducedModel
    settings: SimulationSettings

    def __post_init__(self) -> None:
        for array in (self.times, self.states, self.projection, self.reference):
            if array is not None:  # one score must not be able to spoil the next
                array.flags.writeable = False

    @property
    def interval(self) -> float:
        """The time between samples."""
        return float(self.times[1])

    @cached_property
    def tke(self) -> Array:
        """E = |a|²/2: (member, time)."""
        tke = kinetic_energy(self.states)
        tke.flags.writeable = False
        return tke

    @cached_property
    def settled(self) -> Sample:
        """The run from `first_kept` on."""
        kept = np.s_[:, self.first_kept :]
        symmetry = symmetry_of(self.model, self.reduced)
        return Sample(self.states[kept], self.tke[kept], self.interval, None, True, symmetry)

    def _part(self, span: slice) -> Sample:
        assert self.projection is not None
        times = None if self.model.times is None else self.model.times[span]
        sample = Sample.of_data(self.projection[span], times, self.interval)
        return averaged_data(sample, self.model, self.reduced.transform, span)

    @cached_property
    def data(self) -> Sample | None:
        """The `reference`, with its statistics."""
        return None if self.reference is None else self._part(np.s_[-len(self.reference) :])

    @cached_property
    def halves(self) -> tuple[Sample, Sample] | None:
        """The two halves of `projection`, which give the noise floors."""
        if self.projection is None or self.data is None:
            return None
        half = len(self.projection) // 2
        second = self.data if self.settings.held_out else self._part(np.s_[half:])
        return self._part(np.s_[:half]), second

    @cached_property
    def segment(self) -> int:
        """The samples in a segment of the spectra: 256, or what the run and the data allow."""
        segment = min(SEGMENT_LENGTH, self.settled.longest_segment)
        if self.data is not None and self.data.longest_segment >= MIN_SEGMENT:
            return min(segment, self.data.longest_segment)
        return segment


@one_blas_thread()
def run_ensemble(
    model: FlowModel | GalerkinSystem | ReducedModel,
    reduced: ReducedModel | SimulationSettings | None = None,
    settings: SimulationSettings | None = None,
) -> Ensemble:
    """Run a reduced model as `simulate` does, and return the whole trajectories.

    The members start from snapshots at evenly spaced energy quantiles, or else from N(0, XᵀΛX).
    """
    from lyapdist.kernels.lanes import read_only
    from lyapdist.kernels.statistics import shift

    if isinstance(reduced, SimulationSettings) and settings is None:
        reduced, settings = None, reduced
    reduced = with_flow(model, reduced)
    model = as_flow_model(reduced)
    settings = settings_or_defaults("settings", settings)
    if settings.held_out is None:
        has_halves = model.coefficients is not None and len(model.coefficients) >= 2 * MIN_SNAPSHOTS
        is_fitted = reduced.is_fitted or bool(reduced.closure)
        settings = replace(settings, held_out=is_fitted and has_halves)
    transform = reduced.transform
    center = reduced.center
    size, n = transform.shape
    if settings.duration == 0:
        raise LyapdistError("duration is 0, so there is nothing to run. Give a longer duration.")
    settings.check(model, n)

    projection = reference = reference_times = indices = None
    if model.coefficients is not None and len(model.coefficients) >= MIN_SNAPSHOTS:
        projection = model.coefficients[:, :size] @ transform
        scored = slice(len(projection) // 2 if settings.held_out else 0, None)
        reference = projection[scored]
        reference_times = None if model.times is None else model.times[scored]
        energies = kinetic_energy(reference)
        ranks = (2 * np.arange(settings.members) + 1) * len(reference) // (2 * settings.members)
        indices = np.argsort(energies, kind="stable")[ranks]
        starts = reference[indices]
        energy = float(energies.mean())
        target = float(kinetic_energy(reference - center).mean())
    else:
        starts, energy = _random_starts(model, transform, settings.members)
        target = energy if energy > 0 else settings.initial_energy or 0.0
        target += float(center @ center) / 2
    if settings.initial_energy is not None and starts.any():
        starts = starts * math.sqrt(settings.initial_energy / kinetic_energy(starts).mean())

    rate = rate_scale(model.system if model.has_equations else reduced.system)
    interval, samples = settings.sampling(model, rate)
    times = interval * np.arange(samples, dtype=np.float64)
    target = settings.target_energy or target
    alpha = np.asarray(settings.alpha)
    # A start or a target that the user has raised is not a blow-up.
    level = max(energy if energy > 0 else 0.0, settings.initial_energy or 0.0)
    ceiling = max(level * max(settings.energy_scale, 1.0), settings.target_energy or 0.0)
    system = reduced.centered_system
    starts = (starts - center) * math.sqrt(settings.energy_scale)
    amplitude = math.sqrt(2 * max(kinetic_energy(starts).max(), target))
    pace = rate * (1 + alpha.max()) + rate_scale(system)
    pace += np.linalg.norm(system.quadratic) * amplitude / n
    if reduced.damping is not None:
        pace += reduced.damping.max() * 2 * target + 1 / interval
    budget = min(10_000 + _STEPS_PER_RATE * pace * times[-1], MAX_STEPS)
    max_steps = settings.max_steps or int(budget)
    options = RunOptions(
        tolerance=settings.tolerance,
        max_steps=max_steps,
        max_energy=BLOWUP_FACTOR * ceiling or None,
        relaxation=alpha * rate / target if target else 0.0,
        target_energy=target,
    )
    run = run_reduced(reduced, starts, times, options)
    states = run.states
    lyapunov = np.empty(states.shape[:2])
    tke = np.empty_like(lyapunov)
    shift(states, read_only(center), lyapunov, tke)
    has_drift = run.status == "completed" and reduced.noise is None
    ensemble = Ensemble(
        status=run.status,
        times=times,
        states=states,
        first_kept=int(settings.discard * samples),
        blowup_time=run.blowup_time,
        energy_drift=_largest_change(lyapunov) if has_drift else math.nan,
        projection=projection,
        reference=reference,
        reference_times=reference_times,
        start_indices=indices,
        reference_energy=energy,
        model=model,
        reduced=reduced,
        settings=replace(settings, max_steps=max_steps),
    )
    tke.flags.writeable = False
    vars(ensemble)["tke"] = tke  # which saves its own pass over the states
    return ensemble


def _largest_change(energies: Array) -> float:
    """Of any member's `energies` (member, time), relative to its first."""
    first = energies[:, 0]
    change = np.maximum(energies.max(axis=1) - first, first - energies.min(axis=1))
    with np.errstate(divide="ignore"):
        return float((change[change > 0] / first[change > 0]).max(initial=0.0))


def _random_starts(model: FlowModel, transform: Array, members: int) -> tuple[Array, float]:
    """Fixed draws from N(0, XᵀΛX) and their expected TKE; without Λ, unit vectors and NaN."""
    size, n = transform.shape
    draws = np.random.default_rng(0).standard_normal((members, n))
    if model.second_moments is None:
        return draws / np.linalg.norm(draws, axis=1, keepdims=True), math.nan
    values, vectors = np.linalg.eigh(transform.T @ model.second_moments[:size, :size] @ transform)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return draws @ root, float(values.sum()) / 2
