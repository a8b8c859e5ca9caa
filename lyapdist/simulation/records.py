"""The times of data as they really come: rounded, with dropped frames, and with pauses."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from lyapdist.galerkin.arrays import Array

# A step is a gap at this many times its neighbours: on a steady clock, and on an unsteady one.
_STEADY_GAP = 1.75
_UNSTEADY_GAP = 4.0
_NEIGHBOURS = 7
# A clock that drops many frames still shows in the shortest steps, if this share of steps is one
# tick long, and that share a whole number of ticks.
_TICK_NEIGHBOURS = 15
_ONE_TICK = 0.4
_WHOLE_TICKS = 0.9
# Up to this many dropped frames are a hole in one record. More are a pause between two.
MAX_DROPPED = 8
_ON_TIME = 0.01  # of a step


def split_records(times: Array, dropped: int = 0) -> list[slice]:
    """The stretches of the rising `times` (snapshot,) between gaps of over `dropped` frames."""
    steps = np.diff(times)
    if not len(steps) or steps.max() < _STEADY_GAP * steps.min():
        return [slice(0, len(times))]
    ratios = _relative_steps(steps, np.min, _TICK_NEIGHBOURS)
    gap = _STEADY_GAP
    ticks = np.maximum(np.rint(ratios), 1)
    is_whole = np.abs(ratios / ticks - 1) < 0.1
    if np.mean(is_whole & (ticks == 1)) < _ONE_TICK or np.mean(is_whole) < _WHOLE_TICKS:
        ratios = _relative_steps(steps, np.median, _NEIGHBOURS)
        gap = _STEADY_GAP if np.median(np.abs(ratios - 1)) < 0.1 else _UNSTEADY_GAP
    starts = np.flatnonzero(ratios > max(gap, dropped + 1.5)) + 1
    return [slice(start, stop) for start, stop in pairwise([0, *starts.tolist(), len(times)])]


def _relative_steps(steps: Array, usual: Callable[..., Array], neighbours: int) -> Array:
    """Each step over the `usual` one on its slower side, so that a change of rate is no gap."""
    padded = np.pad(steps, neighbours, constant_values=np.quantile(steps, 0.25, method="lower"))
    sides = usual(np.lib.stride_tricks.sliding_window_view(padded, neighbours), axis=1)
    return steps / np.maximum(sides[: len(steps)], sides[neighbours + 1 :])


def recorded_span(times: Array) -> float:
    """The time that the records cover, without the pauses between them."""
    return sum(float(np.ptp(times[record])) for record in split_records(times, MAX_DROPPED))


def data_interval(times: Array) -> float:
    """The spacing of `times`, gaps apart: the mean if they are even, else the median."""
    records = [when for _, when in repaired_records(times)]
    steps = np.concatenate([np.diff(record) for record in records])
    mean = sum(float(record[-1] - record[0]) for record in records) / len(steps)
    return mean if np.abs(steps - mean).max() < _ON_TIME * mean else float(np.median(steps))


def repaired_records(times: Array) -> list[tuple[slice, Array]]:
    """Each stretch of the rising `times` without a gap, and its times as they were before rounding.

    A model keeps the times that it was given, since its fingerprint covers them.
    """
    return [(record, unrounded(times[record])) for record in split_records(times)]


def unrounded(values: Array) -> Array:
    """The even steps that the rising `values` stand for, if rounding alone made them uneven."""
    if len(values) < 5:
        return values
    steps = np.diff(values)
    if np.ptp(steps) < 1e-9 * steps[0]:
        return values
    index = np.arange(len(values)) - (len(values) - 1) / 2
    step = float(index @ (values - values.mean()) / (index @ index))
    even = values.mean() + step * index
    return even if np.abs(even - values).max() <= 0.75 * _last_digit(values) < step / 2 else values


def _last_digit(values: Array) -> float:
    """The unit to which the largest `values` were rounded, as decimals or in single precision."""
    largest = float(np.abs(values).max())
    decade = math.floor(math.log10(largest))
    top = values[np.abs(values) >= min(10.0**decade, largest / 2)]
    units = (10.0 ** (decade - digits) for digits in range(12))
    unit = next((one for one in units if np.abs(top / one - np.rint(top / one)).max() < 1e-4), 0.0)
    if largest < 1e38 and (values.astype(np.float32) == values).all():
        return max(unit, float(np.spacing(np.float32(largest))))
    return unit


def evenly_sampled(values: Array, times: Array, interval: float) -> Array:
    """`values` (snapshot, mode) every `interval` from their first time; NaN inside gaps.

    Snapshots at other times are interpolated by a spline, which never crosses a gap.
    """
    if _is_on_time(times, interval):
        return values
    stretches = [(values[part], when) for part, when in repaired_records(times)]
    return _resampled(stretches, interval)


def _is_on_time(times: Array, interval: float) -> bool:
    return bool((np.abs(np.diff(times) - interval) < _ON_TIME * interval).all())


def _resampled(stretches: list[tuple[Array, Array]], interval: float) -> Array:
    """Stretches of states (snapshot, mode) and their times, on one clock."""
    from scipy.interpolate import CubicSpline

    clock = np.arange(stretches[0][1][0], stretches[-1][1][-1] + 1e-6 * interval, interval)
    sampled = np.full((len(clock) + 1, stretches[0][0].shape[1]), np.nan)
    for states, when in stretches:
        ticks = (when - clock[0]) / interval
        whole = np.rint(ticks).astype(np.intp)
        if np.abs(ticks - whole).max() < _ON_TIME and (np.diff(whole) == 1).all():
            sampled[whole] = states
        elif len(when) > 1:
            inside = np.flatnonzero((clock >= when[0]) & (clock <= when[-1] + 1e-6 * interval))
            sampled[inside] = CubicSpline(when, states)(clock[inside])
    return sampled[: np.flatnonzero(~np.isnan(sampled[:, 0])).max(initial=0) + 1]


def sampled_records(values: Array, times: Array, interval: float) -> list[Array]:
    """Each record of `values` (snapshot, mode) every `interval`, with NaN for dropped frames."""
    records = split_records(times, MAX_DROPPED)
    return [evenly_sampled(values[record], times[record], interval) for record in records]


def gapless_records(values: Array, times: Array, interval: float) -> list[Array]:
    """Each stretch of `values` (snapshot, mode) without a gap, every `interval`."""
    records = []
    for part, when in repaired_records(times):
        is_on_time = _is_on_time(times[part], interval)
        records.append(values[part] if is_on_time else _resampled([(values[part], when)], interval))
    return records
