"""Long-time scores of a reduced model against its data, with their noise floors."""

import math
from dataclasses import dataclass

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.ensemble import Ensemble, kinetic_energy, run_ensemble
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.galerkin.scales import optimal_energies
from lyapdist.galerkin.settings import (
    SCORES,
    SEGMENT_LENGTH,
    SERIES_LENGTH,
    SPECTRUM_LENGTH,
    SimulationSettings,
)
from lyapdist.galerkin.spectra import evenly_sampled, sample_distance, spectrum_distance, welch
from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.galerkin.threads import one_blas_thread

__all__ = ["Ensemble", "LongTimeStatistics", "run_ensemble", "simulate", "welch"]

MIN_SEGMENT = 16


@dataclass(frozen=True, eq=False)
class LongTimeStatistics:
    """`status` is "completed", "blew_up" or "step_budget", and `scores` has every key of SCORES.

    `tke_series` (256,) is the TKE of the member of median energy, every `series_interval` from 0.
    `spectrum` (129,) is the Welch density summed over modes, every `frequency_step` from 0.
    Both are padded with NaN.
    """

    status: str
    scores: dict[str, float]
    tke_series: Array
    series_interval: float
    spectrum: Array
    frequency_step: float


@one_blas_thread()
def simulate(
    model: FlowModel | GalerkinSystem,
    reduced: ReducedModel,
    settings: SimulationSettings | None = None,
) -> LongTimeStatistics:
    """Run an ensemble of `reduced`, and score it against the data of `model`."""
    model = as_flow_model(model)
    run = run_ensemble(model, reduced, settings)
    scores = dict.fromkeys(SCORES, math.nan)
    scores |= {
        "tke_reference": run.reference_energy,
        "tke_pod": _pod_energy(model, run),
        "energy_drift": run.energy_drift,
        "bounded": {"completed": 1.0, "blew_up": 0.0}.get(run.status, math.nan),
        "blowup_time": run.blowup_time,
        "forecast_time": _forecast_time(run),
    }
    tke, kept = run.tke, run.states[:, run.first_kept :]
    even = None
    if run.reference is not None and run.reference_times is not None:
        even = evenly_sampled(run.reference, run.reference_times, run.interval)
    segment = min(SEGMENT_LENGTH, kept.shape[1])
    if even is not None and len(even) >= MIN_SEGMENT:
        segment = min(segment, len(even))
    if run.projection is not None:
        scores |= _noise_floors(run.projection, model.times, run.interval, segment)

    spectrum, frequency_step = np.full(SPECTRUM_LENGTH, np.nan), math.nan
    if run.status == "completed":
        scores |= _energy_scores(tke[:, run.first_kept :], run.reference_energy)
        if run.reference is not None:
            scores |= _distribution_errors(kept, tke[:, run.first_kept :], run.reference)
        if segment >= MIN_SEGMENT:
            frequencies, power = welch(kept, run.interval, segment)
            spectrum[: len(power)], frequency_step = power, float(frequencies[1])
            if even is not None and len(even) >= segment:
                expected = welch(even, run.interval, segment)[1]
                scores["spectrum_error"] = spectrum_distance(power, expected)

    stride = -(-len(run.times) // SERIES_LENGTH)
    thinned = tke[len(tke) // 2, ::stride]
    series = np.full(SERIES_LENGTH, np.nan)
    series[: len(thinned)] = thinned
    return LongTimeStatistics(
        run.status, scores, series, stride * run.interval, spectrum, frequency_step
    )


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator > 0 else math.nan


def _pod_energy(model: FlowModel, run: Ensemble) -> float:
    """Over the snapshots that are scored against."""
    n = run.states.shape[-1]
    if model.coefficients is not None and run.reference is not None and model.covariance is None:
        return float(kinetic_energy(model.coefficients[-len(run.reference) :, :n]).mean())
    energies = optimal_energies(model)
    return math.nan if energies is None else float(energies[:n].sum()) / 2


def _energy_scores(tke: Array, reference_energy: float) -> dict[str, float]:
    """`tke` is (member, time)."""
    from scipy.special import stdtrit

    means = tke.mean(axis=1)
    half_width = math.nan
    if len(means) > 1:
        half_width = stdtrit(len(means) - 1, 0.975) * means.std(ddof=1) / math.sqrt(len(means))
    return {
        "tke_mean": float(means.mean()),
        "tke_std": float(tke.std()),
        "tke_min": float(tke.min()),
        "tke_max": float(tke.max()),
        "tke_mean_ci": float(half_width),
        "tke_error": _ratio(means.mean(), reference_energy) - 1,
    }


def _distribution_errors(states: Array, tke: Array, reference: Array) -> dict[str, float]:
    """`states` (member, time, n), with their `tke`, against `reference` (snapshot, n)."""
    moments = sum(member.T @ member for member in states) / tke.size
    expected = reference.T @ reference / len(reference)
    energies = kinetic_energy(reference)
    return {
        "tke_error": _ratio(tke.mean(), energies.mean()) - 1,
        "tke_distribution_error": _ratio(sample_distance(tke, energies), energies.mean()),
        "covariance_error": _ratio(
            float(np.linalg.norm(moments - expected)), float(np.linalg.norm(expected))
        ),
    }


def _noise_floors(
    projection: Array, times: Array | None, interval: float, segment: int
) -> dict[str, float]:
    """The errors of the data's first half, as if it were a model of the second."""
    half = len(projection) // 2
    first, second = projection[:half], projection[half:]
    errors = _distribution_errors(first[None], kinetic_energy(first), second)
    if times is not None:
        early = evenly_sampled(first, times[:half], interval)
        late = evenly_sampled(second, times[half:], interval)
        segment = min(segment, len(early), len(late))
        if segment >= MIN_SEGMENT:
            spectra = (welch(part, interval, segment)[1] for part in (early, late))
            errors["spectrum_error"] = spectrum_distance(*spectra)
    return {f"{name}_floor": abs(value) for name, value in errors.items()}


def _forecast_time(run: Ensemble) -> float:
    """The Kaplan–Meier median, since the data can end before a member has left it.

    If more than half of the members never leave, the longest time that one was followed.
    """
    reference, times = run.reference, run.reference_times
    if reference is None or times is None or run.start_indices is None:
        return math.nan
    threshold = 0.5 * math.sqrt(2 * run.reference_energy)
    followed = []
    for states, start in zip(run.states, run.start_indices, strict=True):
        if start + 1 == len(reference):
            continue
        data = evenly_sampled(reference[start:], times[start:], run.interval)
        length = min(len(data), len(states))
        for stop in sorted({min(256, length), length}):  # most members leave early
            distance = np.sqrt(2 * kinetic_energy(states[:stop] - data[:stop]))
            away = np.flatnonzero(~(distance <= threshold))
            if len(away):
                break
        if not len(away) or np.isnan(distance[away[0]]):
            followed.append((float(away[0] if len(away) else length) - 1, True))
        elif away[0] == 0:
            followed.append((0.0, False))
        else:
            before, after = distance[away[0] - 1 : away[0] + 1]
            followed.append((away[0] - 1 + (threshold - before) / (after - before), False))
    return _censored_median(followed) * run.interval


def _censored_median(followed: list[tuple[float, bool]]) -> float:
    """The median of (time, whether it is only a lower bound) pairs."""
    surviving, lower = 1.0, math.nan
    for rank, (time, censored) in enumerate(sorted(followed)):
        if not censored:
            surviving *= 1 - 1 / (len(followed) - rank)
            if surviving < 0.5 - 1e-9:
                return float(time if math.isnan(lower) else (lower + time) / 2)
            if surviving < 0.5 + 1e-9:
                lower = time
    return float(lower if not math.isnan(lower) else max(followed, default=(math.nan,))[0])
