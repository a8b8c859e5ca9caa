"""Scoring forecasts: how long a model follows the data, and how well its error bars hold."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import once_each
from lyapdist.simulation.ensemble import Ensemble
from lyapdist.simulation.regression import FADE_FROM, Known, forecaster_of
from lyapdist.simulation.running import noiseless_runs
from lyapdist.simulation.samples import Records, Sample, kinetic_energy
from lyapdist.times import MAX_DROPPED, evenly_sampled, sampled_records, split_records

FORECAST_STARTS = 256
SKILL_LEADS = (1, 2, 4, 8, 16, 32)  # in samples
_MEMBERS = 64
_SHORT = 256  # samples, within which most members leave the data


class Departure(NamedTuple):
    """When forecasts left the data, in samples, or how long they were followed if they did not."""

    time: float
    is_lower_bound: bool


_UNKNOWN = Departure(math.nan, False)


@once_each
def median_departure(run: Ensemble) -> Departure:
    """The Kaplan–Meier median, since a record can end before a member has left it.

    If more than half of the members never leave, the longest time that one was followed.
    """
    reference = run.reference
    times = run.reference_times
    if reference is None or times is None or run.start_indices is None:
        return _UNKNOWN
    threshold = 0.5 * math.sqrt(2 * run.reference_energy)
    ends = np.array([record.stop for record in split_records(times, MAX_DROPPED)])
    ahead = {}
    for member, start in enumerate(run.start_indices):
        rest = slice(start, ends[np.searchsorted(ends, start, side="right")])
        if rest.stop - start > 1:
            ahead[member] = evenly_sampled(reference[rest], times[rest], run.interval)
    for length in (_SHORT, len(run.times)):
        # Noise is no part of a forecast, so a model that has some is run again without it.
        states = _forecasts(run, run.states[:, 0], length) if run.reduced.closure else run.states
        followed = []
        for member, data in ahead.items():
            seen = np.flatnonzero(~np.isnan(data[: states.shape[1], 0]))
            distance = np.sqrt(2 * kinetic_energy(states[member, seen] - data[seen]))
            followed.append(_crossing(seen, distance, threshold))
        if len(states[0]) == len(run.times) or not any(censored for _, censored in followed):
            break
    return _censored_median(followed)


@once_each
def rms_departure(run: Ensemble) -> Departure:
    """The `horizon` of the run's model on the reference. It is at most the run's duration."""
    if run.data is None or run.status == "step_budget":
        return _UNKNOWN
    return horizon(run.data, partial(_forecasts, run), len(run.times))


def horizon(
    sample: Sample, forecasts: Callable[[Array, int], Array], longest: int, expected: float = 0.0
) -> Departure:
    """The samples after which the rms error of many forecasts passes half the data's rms.

    `forecasts` maps starts (member, n) and a length to states (member, length, n). The starts are
    spread evenly over the data, and are followed while at least half of them have data ahead. An
    `expected` result only saves the tries that would be too short.
    """
    records = Records(sample.records) if sample.records else None
    if records is None or not len(starts := records.starts(FORECAST_STARTS, 0, 1)):
        return _UNKNOWN
    states = records.values[starts]
    longest = min(int(np.median(records.ahead[starts] + 1)), longest, 2**24 // states.size)
    threshold = 0.5 * math.sqrt(2 * sample.tke.mean())

    length = int(max(16, 1.3 * expected))
    while True:
        length = min(length, longest)
        truth = records.after(starts, np.arange(length))
        is_known = ~np.isnan(truth[..., 0])
        # A forecast that has blown up is NaN, and so is the error from then on.
        squares = np.where(is_known, 2 * kinetic_energy(forecasts(states, length) - truth), 0)
        leads = np.flatnonzero(is_known.any(axis=0))
        errors = np.sqrt(squares.sum(axis=0)[leads] / is_known.sum(axis=0)[leads])
        if length == longest or not errors.max() <= threshold:
            return _crossing(leads, errors, threshold)
        length = int(length * np.clip(1.3 * threshold / (errors[-1] or threshold), 2, 8))


def _forecasts(run: Ensemble, starts: Array, length: int) -> Array:
    """Run the model's drift from `starts` (member, n): (member, `length` or fewer, n)."""
    assert run.settings.max_steps is not None
    times = run.times[:length]
    return noiseless_runs(run.reduced, starts, times, run.reference_energy, run.settings.max_steps)


def _crossing(seen: NDArray[np.intp], distance: Array, threshold: float) -> Departure:
    """Where `distance`, known at the samples `seen`, first passes `threshold`. NaN ends it."""
    away = np.flatnonzero(~(distance <= threshold))
    if not len(away):
        return Departure(float(seen[-1]), True)
    if away[0] == 0:
        return Departure(0.0, bool(np.isnan(distance[0])))
    around = slice(away[0] - 1, away[0] + 1)
    early, late = seen[around]
    before, after = distance[around]
    if np.isnan(after):
        return Departure(float(early), True)
    return Departure(early + (late - early) * (threshold - before) / (after - before), False)


def _censored_median(followed: list[Departure]) -> Departure:
    if not followed:
        return _UNKNOWN
    surviving = 1.0
    halved = None  # when exactly half had left
    for rank, (time, is_censored) in enumerate(sorted(followed)):
        if not is_censored:
            surviving *= 1 - 1 / (len(followed) - rank)
            if surviving < 0.5 - 1e-9:
                return Departure(float(time if halved is None else (halved + time) / 2), False)
            if surviving < 0.5 + 1e-9:
                halved = time
    return Departure(float(max(followed).time if halved is None else halved), True)


class Skill(NamedTuple):
    """The share of the data in the central 90% of forecasts, and 1 − their CRPS over the data's."""

    coverage: float = math.nan
    skill: float = math.nan


@once_each
def skills(run: Ensemble) -> tuple[Skill, Skill]:
    """Score `forecast` from one state and from the past, on the second half of the data.

    That costs many times a conservative model's solve and run, so it is left out for a model
    without noise unless the settings ask for it.
    """
    is_wanted = run.reduced.noise is not None or run.settings.score_forecasts
    forecaster = forecaster_of(run.reduced) if is_wanted and run.status == "completed" else None
    if forecaster is None:
        return Skill(), Skill()
    depth = forecaster.depth(())
    longest = forecaster.longest(Known(1), "", 0)
    leads = np.array([lead for lead in SKILL_LEADS if lead <= FADE_FROM * longest], np.intp)

    def members(past: Array, depth: int) -> Array:
        regression = forecaster.regression(Known(depth), "", longest, (0, *leads.tolist()))
        predictions = regression.predict(past, longest)
        return np.array(
            [regression.members(one, leads, _MEMBERS, seed) for seed, one in enumerate(predictions)]
        )

    states, times = run.reduced.data.coefficients, run.reduced.data.times
    assert states is not None and times is not None
    half = len(times) // 2
    records = Records(sampled_records(states[half:], times[half:], forecaster.interval))
    try:
        one, more = (skill_of(records, partial(members, depth=k), depth, leads) for k in (1, depth))
    except LyapdistError:  # the records are too short, or the model blows up
        return Skill(), Skill()
    return one, more


def skill_of(
    records: Records, members: Callable[[Array], Array], depth: int, leads: np.ndarray
) -> Skill:
    """Score a forecaster, pooled over starts, `leads` and columns.

    `members` maps pasts (start, `depth`, k) to forecasts (start, member, lead, k).
    """
    starts = records.starts(FORECAST_STARTS, depth - 1, 1)
    truth = records.after(starts, leads)
    if not (is_scored := ~np.isnan(truth[..., 0])).any():
        return Skill()
    forecasts = members(records.filled[starts[:, None] + np.arange(1 - depth, 1)])
    observed = truth[is_scored]
    ordered = np.moveaxis(np.sort(np.moveaxis(forecasts, 1, -1)[is_scored]), -1, 0)
    places = np.array([0.05, 0.95]) * (len(ordered) - 1)
    low, high = (ordered[int(at)] * (1 - at % 1) + ordered[int(at) + 1] * (at % 1) for at in places)
    climate = climate_crps(records.values[records.is_known], observed)
    skill = 1 - crps(ordered, observed) / climate if climate > 0 else math.nan
    return Skill(float(np.mean((low <= observed) & (observed <= high))), skill)


def crps(ordered: Array, observed: Array) -> float:
    """The mean of E|x − y| − E|x − x′|/2, for sorted members x (member, ...) and y (...)."""
    return float(np.abs(ordered - observed).mean() - _half_mean_difference(ordered))


def climate_crps(data: Array, observed: Array) -> float:
    """The `crps` of all the `data` (snapshot, n) as one ensemble, for `observed` (case, n)."""
    ordered = np.sort(data, axis=0)
    distances = []
    for values, targets in zip(ordered.T, observed.T, strict=True):
        below = np.searchsorted(values, targets)
        sums = np.concatenate([[0.0], np.cumsum(values)])
        distances.append(targets * (2 * below - len(values)) + sums[-1] - 2 * sums[below])
    return float(np.mean(distances) / len(data) - _half_mean_difference(ordered))


def _half_mean_difference(ordered: Array) -> float:
    count = len(ordered)
    weights = (2 * np.arange(count) + 1 - count) / count**2
    return float(np.tensordot(weights, ordered, 1).mean())
