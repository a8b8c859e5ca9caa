"""Telling from a flow's history whether it has settled, and whether it is steady."""

from dataclasses import dataclass

import numpy as np

_STEADY_RATE = 1e-7  # relative change of the velocity field in one time unit
_ENERGY_TOLERANCE = 0.005
_ACTIVITY_TOLERANCE = 1.25


@dataclass(frozen=True)
class Settling:
    """The last two windows of a history, compared.

    `energy_drift` is the relative change of the mean energy. `activity_ratio` is that of the rms
    rate of change of the flow, which shows an oscillation that still grows or dies away.
    """

    settled: bool
    energy_drift: float
    activity_ratio: float


def is_steady(activity: np.ndarray) -> bool:
    """Whether these relative rates of change, (sample,), are all negligible."""
    return bool(activity.max() < _STEADY_RATE)


def judge_settling(energy: np.ndarray, activity: np.ndarray, window: int) -> Settling:
    """Compare the last `window` samples with those before them."""
    before, after = energy[-2 * window : -window], energy[-window:]
    drift = after.mean() - before.mean()
    # A drift that is small beside the flow's own swings cannot be told from them.
    swings = min(_spread_about_trend(before), _spread_about_trend(after))
    level = abs(drift) <= max(_ENERGY_TOLERANCE * after.mean(), 1.5 * swings)
    ratio = np.linalg.norm(activity[-window:]) / np.linalg.norm(activity[-2 * window : -window])
    settled = level and 1 / _ACTIVITY_TOLERANCE <= ratio <= _ACTIVITY_TOLERANCE
    return Settling(bool(settled), float(drift / after.mean()), float(ratio))


def _spread_about_trend(series: np.ndarray) -> float:
    time = np.linspace(-1, 1, len(series))
    return float(np.std(series - np.polyval(np.polyfit(time, series, 1), time)))
