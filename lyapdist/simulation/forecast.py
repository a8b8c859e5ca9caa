"""How long a model follows the data from which it started."""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.arrays import Array
from lyapdist.simulation.ensemble import BLOWUP_FACTOR, Ensemble
from lyapdist.simulation.running import run_reduced
from lyapdist.simulation.samples import Sample, kinetic_energy
from lyapdist.times import MAX_DROPPED, evenly_sampled, split_records

FORECAST_STARTS = 256
_FORECAST_TOLERANCE = 1e-7
_SHORT = 256  # samples, within which most members leave the data


class Departure(NamedTuple):
    """When forecasts left the data, in samples, or how long they were followed if they did not."""

    time: float
    is_lower_bound: bool


_UNKNOWN = Departure(math.nan, False)


def _once_a_run(function: Callable[[Ensemble], Departure]) -> Callable[[Ensemble], Departure]:
    """Two scores read each departure: its time, and whether that is a lower bound."""
    known: WeakKeyDictionary[Ensemble, Departure] = WeakKeyDictionary()

    @wraps(function)
    def remembered(run: Ensemble) -> Departure:
        if run not in known:
            known[run] = function(run)
        return known[run]

    return remembered


def forecast_time(run: Ensemble) -> float:
    return _median_departure(run).time * run.interval


def forecast_time_is_lower_bound(run: Ensemble) -> float:
    return _mark(_median_departure(run))


def forecast_horizon(run: Ensemble) -> float:
    return _rms_departure(run).time * run.interval


def forecast_horizon_is_lower_bound(run: Ensemble) -> float:
    return _mark(_rms_departure(run))


def _mark(departure: Departure) -> float:
    return math.nan if math.isnan(departure.time) else float(departure.is_lower_bound)


@_once_a_run
def _median_departure(run: Ensemble) -> Departure:
    """The Kaplan–Meier median, since a record can end before a member has left it.

    If more than half of the members never leave, the longest time that one was followed.
    """
    reference = run.reference
    times = run.reference_times
    if reference is None or times is None or run.start_indices is None:
        return _UNKNOWN
    threshold = 0.5 * math.sqrt(2 * run.reference_energy)
    ends = np.array([record.stop for record in split_records(times, MAX_DROPPED)])
    rests = [
        slice(start, ends[np.searchsorted(ends, start, side="right")])
        for start in run.start_indices
    ]
    ahead = {
        member: evenly_sampled(reference[rest], times[rest], run.interval)
        for member, rest in enumerate(rests)
        if rest.stop - rest.start > 1
    }
    for length in (_SHORT, len(run.times)):
        # Noise is no part of a forecast, so a model that has some is run again without it.
        states = _forecasts(run, run.states[:, 0], length) if run.reduced.closure else run.states
        followed = [_departure(states[member], data, threshold) for member, data in ahead.items()]
        if len(states[0]) == len(run.times) or not any(censored for _, censored in followed):
            break
    return _censored_median(followed)


@_once_a_run
def _rms_departure(run: Ensemble) -> Departure:
    """The `horizon` of the run's model on the reference. It is at most the run's duration."""
    if run.data is None or run.status == "step_budget":
        return _UNKNOWN
    return horizon(run.data, partial(_forecasts, run), len(run.times))


def horizon(sample: Sample, forecasts: Callable[[Array, int], Array], longest: int) -> Departure:
    """The samples after which the rms error of many forecasts passes half the data's rms.

    `forecasts` maps starts (member, n) and a length to states (member, length, n). The starts are
    spread evenly over the data, and are followed while at least half of them have data ahead.
    """
    if not (records := [record for record in sample.records if len(record) > 1]):
        return _UNKNOWN
    data = np.concatenate(records)
    ends = np.repeat(np.cumsum([len(one) for one in records]), [len(one) for one in records])
    usable = np.flatnonzero(~np.isnan(data[:, 0]) & (np.arange(len(data)) + 1 < ends))
    count = min(FORECAST_STARTS, len(usable))
    starts = usable[(2 * np.arange(count) + 1) * len(usable) // (2 * count)]
    longest = min(int(np.median(ends[starts] - starts)), longest, 2**24 // data[:count].size)
    threshold = 0.5 * math.sqrt(2 * sample.tke.mean())

    length = 16
    while True:
        length = min(length, longest)
        later = starts[:, None] + np.arange(length)
        truth = data[np.minimum(later, len(data) - 1)]
        is_known = (later < ends[starts, None]) & ~np.isnan(truth[..., 0])
        # A forecast that has blown up is NaN, and so is the error from then on.
        squares = np.where(is_known, 2 * kinetic_energy(forecasts(data[starts], length) - truth), 0)
        leads = np.flatnonzero(is_known.any(axis=0))
        errors = np.sqrt(squares.sum(axis=0)[leads] / is_known.sum(axis=0)[leads])
        if length == longest or not errors.max() <= threshold:
            return _crossing(leads, errors, threshold)
        length = int(length * np.clip(1.3 * threshold / (errors[-1] or threshold), 2, 8))


def _forecasts(run: Ensemble, starts: Array, length: int) -> Array:
    """The model's own drift from `starts` (member, n): (member, `length` or fewer, n)."""
    center = run.reduced.center
    level = max(run.reference_energy, kinetic_energy(starts).max())
    assert run.settings.max_steps is not None
    orbits = run_reduced(
        run.reduced,
        starts - center,
        run.times[:length],
        tolerance=_FORECAST_TOLERANCE,
        max_steps=run.settings.max_steps,
        max_energy=BLOWUP_FACTOR * level or None,
        seed=None,
    )
    return orbits.states + center


def _departure(states: Array, data: Array, threshold: float) -> Departure:
    """When `states` (time, n) are first `threshold` away from `data`, whose holes are NaN."""
    length = min(len(data), len(states))
    for stop in sorted({min(_SHORT, length), length}):  # most members leave early
        seen = np.flatnonzero(~np.isnan(data[:stop, 0]))
        distance = np.sqrt(2 * kinetic_energy(states[:stop] - data[:stop]))[seen]
        if not distance.max() <= threshold:
            break
    return _crossing(seen, distance, threshold)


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
