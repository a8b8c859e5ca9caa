"""How well a model's forecast ensembles hold the data that followed their starts."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.simulation.calibration import (
    CENTRAL_SHARE,
    calibrated,
    run_members,
    scale_spread,
    stretches,
)
from lyapdist.simulation.ensemble import Ensemble

LEADS = np.array([0, 1, 2, 4, 8, 16, 32])  # in samples
_STARTS = 64
_MEMBERS = 40


class Verdict(NamedTuple):
    coverage: float = math.nan
    skill: float = math.nan


_verdicts: WeakKeyDictionary[Ensemble, Verdict] = WeakKeyDictionary()


def verdict(run: Ensemble) -> Verdict:
    """Of the run's model on its reference, pooled over starts, leads and modes."""
    if run.reduced.noise is None or run.status != "completed":
        return Verdict()
    if run not in _verdicts:
        _verdicts[run] = _judged(run)
    return _verdicts[run]


def _judged(run: Ensemble) -> Verdict:
    if run.data is None or not run.data.records:
        return Verdict()
    truth = stretches(run.data.records, _STARTS, LEADS)
    if not len(truth):
        return Verdict()
    reduced = calibrated(run.model, run.reduced)
    leads = run.interval * LEADS
    assert run.settings.max_steps is not None
    orbits = run_members(reduced, truth[:, 0], leads, _MEMBERS, 0, run.settings.max_steps)
    if orbits.status != "completed":
        return Verdict()
    members = orbits.states.reshape(len(truth), _MEMBERS, len(leads), -1)
    if reduced.calibration:
        scale_spread(members, leads, reduced.calibration)

    is_scored = ~np.isnan(truth[..., 0]) & (LEADS > 0)
    observed = truth[is_scored]
    ordered = np.sort(np.moveaxis(members, 1, 0)[:, is_scored], axis=0)
    low, high = np.quantile(ordered, [(1 - CENTRAL_SHARE) / 2, (1 + CENTRAL_SHARE) / 2], axis=0)
    coverage = np.mean((low <= observed) & (observed <= high))
    climate = climate_crps(run.data.states[0], observed)
    skill = 1 - crps(ordered, observed) / climate if climate > 0 else math.nan
    return Verdict(float(coverage), skill)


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
