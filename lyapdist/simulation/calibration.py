"""Forecast ensembles whose spread matches the errors that the model made on its own data.

A Langevin ensemble is too wide at first and too narrow later, since white noise stands in for
smooth forces. So its spread about its mean is scaled, for each mode and lead. Members come in
pairs with opposite noise, or at short leads the mean's sampling error would pass the true error.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import TypeVar

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.kernels.threads import one_blas_thread
from lyapdist.simulation.integration import Trajectories
from lyapdist.simulation.settings import MIN_SNAPSHOTS
from lyapdist.simulation.stochastic import integrate_stochastic
from lyapdist.times import data_interval, sampled_records

CENTRAL_SHARE = 0.9  # of the members, between the edges of the error bars
_UPPER = (1 + CENTRAL_SHARE) / 2
_QUANTILE = NormalDist().inv_cdf
_STARTS = 256
_MEMBERS = 16
_SEED = 2**31  # the fit's trials and the scored run take small seeds
_LEADS = 14
# The longest lead: in radians at the data's rms frequency, and its limits in samples.
_LONGEST_PHASE = 20.0
_LONGEST_SAMPLES = (48, 256)
_FOLDS = 8
_MOST_OPTIMISM = 2.0
_FEWEST_FORECASTS = 4
_FEWEST_MEMBERS = 10  # a smaller ensemble is widened no more than this one
_STEPS_PER_SAMPLE = 1000

Reduced = TypeVar("Reduced", bound=ReducedModel)


@one_blas_thread()
def calibrated(model: FlowModel, reduced: Reduced) -> Reduced:
    """`reduced` with a calibration from the first half of the data, if it can have one."""
    if reduced.calibration or reduced.noise is None:
        return reduced
    if model.coefficients is None or model.times is None or len(model.times) < 2 * MIN_SNAPSHOTS:
        return reduced
    half = len(model.times) // 2
    states = model.coefficients[:half, : len(reduced.transform)] @ reduced.transform
    interval = data_interval(model.times[:half])
    records = sampled_records(states, model.times[:half], interval)
    leads = _leads(records)
    truth = stretches(records, _STARTS, leads)
    is_measured = (~np.isnan(truth[..., 0])).sum(axis=0) >= _FEWEST_FORECASTS
    if not is_measured[1:].any():
        return reduced
    truth = truth[:, is_measured]
    times = interval * leads[is_measured]
    budget = _STEPS_PER_SAMPLE * int(leads[-1])
    run = run_members(reduced, truth[:, 0], times, _MEMBERS, _SEED, budget)
    if run.status != "completed":
        return reduced
    members = run.states.reshape(len(truth), _MEMBERS, len(times), -1)
    scales = _spread_scales(members[:, :, 1:], truth[:, 1:], truth[:, 0])
    return replace(reduced, calibration={"forecast_leads": times[1:], "forecast_spread": scales})


def _leads(records: list[Array]) -> np.ndarray:
    """Whole numbers of samples: 0, and then from 1 in even ratios."""
    steps = np.nansum([np.nansum(np.diff(record, axis=0) ** 2) for record in records])
    sizes = np.nansum([np.nansum((record - np.nanmean(record, 0)) ** 2) for record in records])
    samples_per_radian = math.sqrt(sizes / steps) if steps else 0.0
    longest = np.clip(_LONGEST_PHASE * samples_per_radian, *_LONGEST_SAMPLES)
    longest = max(min(longest, max(map(len, records)) // 4), 1)
    return np.unique(np.rint([0, *np.geomspace(1, longest, _LEADS)]).astype(np.intp))


def _spread_scales(members: Array, truth: Array, starts: Array) -> Array:
    """(lead, n), from `members` (start, member, lead, n), `truth` (start, lead, n), `starts`."""
    errors = members.mean(axis=1) - truth
    error = np.sqrt(np.nanmean(errors**2, axis=0))
    spread = np.sqrt(members.var(axis=1).mean(axis=0))
    scales = np.divide(error, spread, out=np.ones_like(error), where=spread > 0)
    factors = []
    for lead in range(len(scales)):
        is_known = ~np.isnan(errors[:, lead, 0])
        known = errors[is_known, lead]
        factors.append(_tail(known) * _optimism(starts[is_known], known))
    return np.asarray(scales * np.array(factors)[:, None])


def _folds(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """All the forecasts but one stretch of them, and that stretch."""
    every = np.arange(count)
    for part in np.array_split(every, min(_FOLDS, count)):
        yield np.delete(every, part), part


def _tail(errors: Array) -> float:
    """How much wider the central share of the `errors` (start, n) is than a Gaussian's.

    Errors come in bursts, so each stretch is measured by the rms error of the others.
    """
    relative = []
    for others, part in _folds(len(errors)):
        size = np.sqrt(np.mean(errors[others] ** 2, axis=0))
        relative.append(np.abs(errors[part]) / np.where(size > 0, size, 1.0))
    return float(np.quantile(np.concatenate(relative), CENTRAL_SHARE)) / _QUANTILE(_UPPER)


def _optimism(starts: Array, errors: Array) -> float:
    """How many times larger the `errors` (start, n) will be on data that was not fitted to.

    The fit is linear in the state. So correct the errors linearly once more, and compare what is
    left inside the fitted data with what is left in stretches that were held out in turn.
    """
    terms = np.column_stack([np.ones(len(starts)), starts / (starts.std() or 1.0)])

    def misses(fitted: np.ndarray, tested: np.ndarray) -> Array:
        slopes = np.linalg.lstsq(terms[fitted], errors[fitted], rcond=1e-6)[0]
        return np.asarray(errors[tested] - terms[tested] @ slopes)

    every = np.arange(len(errors))
    held_out = [misses(others, part) for others, part in _folds(len(errors))]
    inside = np.linalg.norm(misses(every, every))
    outside = np.linalg.norm(np.concatenate(held_out))
    return float(np.clip(outside / inside, 1.0, _MOST_OPTIMISM)) if inside else 1.0


def stretches(records: list[Array], count: int, leads: np.ndarray) -> Array:
    """The data at `leads`, in samples, after up to `count` evenly spread starts: (start, lead, n).

    It is NaN in a record's holes and beyond its end.
    """
    gap = np.full((leads[-1], records[0].shape[1]), np.nan)
    data = np.concatenate([part for record in records for part in (record, gap)])
    is_known = ~np.isnan(data[:, 0])
    usable = np.flatnonzero(is_known[:-1] & is_known[1:])
    count = min(count, len(usable))
    starts = usable[(2 * np.arange(count) + 1) * len(usable) // max(2 * count, 1)]
    return data[starts[:, None] + leads]


def run_members(
    reduced: ReducedModel, starts: Array, times: Array, members: int, seed: int, max_steps: int
) -> Trajectories:
    """That many members from each of the `starts` (start, n) in turn, before any scaling."""
    return integrate_stochastic(
        reduced.system,
        reduced.closure,
        np.repeat(starts, members, axis=0),
        times,
        seed=seed,
        max_steps=max_steps,
        is_mirrored=True,
    )


def scale_spread(members: Array, leads: Array, calibration: Mapping[str, Array]) -> None:
    """Calibrate `members` (..., member, lead, n) in place. The first of the `leads` is 0."""
    later = members[..., 1:, :]
    mean = later.mean(axis=-3, keepdims=True)
    later -= mean
    later *= spread_at(leads[1:], calibration) * _small_sample_factor(members.shape[-3])
    later += mean


def spread_at(leads: Array, calibration: Mapping[str, Array]) -> Array:
    """The scale (lead, n). Beyond the measured leads it fades to 1, the model's own climate."""
    known = calibration["forecast_leads"]
    scales = [np.interp(leads, known, column) for column in calibration["forecast_spread"].T]
    return np.asarray(np.transpose(scales) ** np.minimum(known[-1] / leads, 1.0)[:, None])


def _small_sample_factor(members: int) -> float:
    """The central 90% of 40 members holds only 86% of further draws. This makes up for that."""
    pairs = max(members, _FEWEST_MEMBERS) / 2
    held = (_UPPER * (2 * pairs - 1) - pairs + 1) / (pairs + 1)
    return _QUANTILE(_UPPER) / _QUANTILE((1 + held) / 2)
