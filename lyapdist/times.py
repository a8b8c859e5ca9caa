"""The times of data as they really come: rounded, restarted, with dropped frames and pauses.

A *record* is a stretch of snapshots without a gap. Nothing is differenced or interpolated across
two records. Readers put times in order here, and all later code trusts that they rise.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

STENCIL = 5  # snapshots in one difference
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
_PAUSE = 20  # steps between two runs that are laid end to end
_ON_TIME = 0.01  # of a step
_SHORTEST_RUN = 5  # on average. Times that go back more often are in disorder, not restarted.
_SAME_AFTER_RESTART = 0.05  # of a step
_SINGLE = float(np.finfo(np.float32).eps)


def split_records(times: Array, dropped: int = 0) -> list[slice]:
    """Split the rising `times` (snapshot,) at gaps of over `dropped` frames."""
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
    """Divide each step by the `usual` one on its slower side, so a change of rate is no gap."""
    padded = np.pad(steps, neighbours, constant_values=np.quantile(steps, 0.25, method="lower"))
    sides = usual(np.lib.stride_tricks.sliding_window_view(padded, neighbours), axis=1)
    return steps / np.maximum(sides[: len(steps)], sides[neighbours + 1 :])


def join_runs(runs: Sequence[Array]) -> Array:
    """Lay the rising times of several runs end to end, with a pause between each two.

    A run that already starts well after the one before keeps its times. Any other is shifted.
    """
    steps = [np.diff(run[record]) for run in runs for record in split_records(run)]
    pause = _PAUSE * (max((one.max(initial=0) for one in steps), default=0) or 1.0)
    joined = np.zeros(0)
    for run in runs:
        shift = max(0.0, joined[-1] + pause - run[0]) if len(joined) and len(run) else 0.0
        joined = np.r_[joined, run + shift]
    return joined


def recorded_span(times: Array) -> float:
    """Add up the time that the records cover, without the pauses between them."""
    return sum(float(np.ptp(times[record])) for record in split_records(times, MAX_DROPPED))


def data_interval(times: Array) -> float:
    """Find the spacing of `times`, gaps apart: the mean if they are even, else the median."""
    records = [when for _, when in repaired_records(times)]
    steps = np.concatenate([np.diff(record) for record in records])
    mean = sum(float(record[-1] - record[0]) for record in records) / len(steps)
    return mean if np.abs(steps - mean).max() < _ON_TIME * mean else float(np.median(steps))


def repaired_records(times: Array) -> list[tuple[slice, Array]]:
    """Split the rising `times` into records, each with its times as they were before rounding.

    A model keeps the times that it was given, since its fingerprint covers them.
    """
    return [(record, unrounded(times[record])) for record in split_records(times)]


def unrounded(values: Array) -> Array:
    """Put the rising `values` back on even steps, if rounding alone made them uneven."""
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
    """Find the unit to which the largest `values` were rounded, in decimals or as float32."""
    largest = float(np.abs(values).max())
    decade = math.floor(math.log10(largest))
    top = values[np.abs(values) >= min(10.0**decade, largest / 2)]
    units = (10.0 ** (decade - digits) for digits in range(12))
    unit = next((one for one in units if np.abs(top / one - np.rint(top / one)).max() < 1e-4), 0.0)
    if largest < 1e38 and (values.astype(np.float32) == values).all():
        return max(unit, float(np.spacing(np.float32(largest))))
    return unit


def evenly_sampled(values: Array, times: Array, interval: float) -> Array:
    """Sample `values` (snapshot, mode) every `interval` from their first time, NaN inside gaps.

    Snapshots at other times are interpolated by a spline, which never crosses a gap.
    """
    if _is_on_time(times, interval):
        return values
    return _resampled([(values[part], when) for part, when in repaired_records(times)], interval)


def _is_on_time(times: Array, interval: float) -> bool:
    return bool((np.abs(np.diff(times) - interval) < _ON_TIME * interval).all())


def _resampled(stretches: list[tuple[Array, Array]], interval: float) -> Array:
    """Put stretches of states (snapshot, mode), each with its times, on one clock."""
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
    """Sample each record of `values` (snapshot, mode) evenly, with NaN for dropped frames."""
    records = split_records(times, MAX_DROPPED)
    return [evenly_sampled(values[record], times[record], interval) for record in records]


def gapless_records(values: Array, times: Array, interval: float) -> list[Array]:
    """Sample each stretch of `values` (snapshot, mode) without a gap, every `interval`."""
    records = []
    for part, when in repaired_records(times):
        is_on_time = _is_on_time(times[part], interval)
        records.append(values[part] if is_on_time else _resampled([(values[part], when)], interval))
    return records


def time_derivative(coefficients: Array, times: Array) -> tuple[Array, Array]:
    """Return states and their fourth-order differences: (snapshot, mode) -> two of (time, mode).

    No difference crosses a gap, so each record loses its first and last two snapshots.
    """
    records = [(part, when) for part, when in repaired_records(times) if len(when) >= STENCIL]
    if not records:
        raise LyapdistError(f"A time derivative needs {STENCIL} snapshots without a gap. Add data.")
    parts = [_differences(coefficients[part], when) for part, when in records]
    states, rates = map(np.concatenate, zip(*parts, strict=True))
    return states, rates


def _differences(coefficients: Array, times: Array) -> tuple[Array, Array]:
    windows = np.lib.stride_tricks.sliding_window_view(times, STENCIL)
    width = windows[:, -1:] - windows[:, :1]
    offsets = (windows - windows[:, 2:3]) / width
    # The weights differentiate every polynomial of degree four exactly, on uneven times too.
    powers = offsets[:, None, :] ** np.arange(STENCIL)[:, None]
    weights = np.linalg.solve(powers, np.eye(STENCIL)[1]) / width
    samples = np.lib.stride_tricks.sliding_window_view(coefficients, STENCIL, axis=0)
    return coefficients[2:-2], np.einsum("ts,tms->tm", weights, samples)


def in_order(times: Array, may_repeat: bool) -> Indices:
    """Order snapshots as `without_overlaps` does, where their files may come in any order.

    With `may_repeat`, the times only count frames, and may have lost the digits that differ.
    """
    order = np.argsort(times, kind="stable")
    kept = without_overlaps(times, in_any_order=True)
    steps = np.diff(times[order])
    # Shuffled snapshots of one run fill its steps, where those of two runs would crowd them.
    if not len(steps) or steps.min() > (0 if kept is None else 0.99 * np.median(steps)):
        return order
    if kept is not None:
        return kept
    if may_repeat and (np.diff(times) >= 0).all():
        return order
    raise LyapdistError(
        f"The times hold {times[order][np.argmin(steps)]:g} more than once, and repeat too often "
        "for restarts. If they were written with too few digits, give the true step as spacing."
    )


def without_overlaps(times: Array, in_any_order: bool = False) -> Indices | None:
    """List the snapshots to keep, in the order of their times, or None for times in disorder.

    A run that was restarted from an earlier time replaces what had been written for its span. If
    runs may come `in_any_order`, and the first is not the earliest, a later start is the restart.
    """
    steps = np.diff(times)
    if not (steps > 0).any():
        return None if len(steps) else np.arange(len(times))
    step = float(np.median(steps[steps > 0]))
    rounding = np.clip(4 * _SINGLE * np.abs(times[1:]), 1e-6 * step, 1e-2 * step)
    starts = np.flatnonzero(steps <= rounding) + 1
    runs = np.split(np.arange(len(times)), starts)
    strays = [run for run in runs[1:] if len(run) == 1 and steps[run[0] - 1] < -step / 2]
    if strays or _SHORTEST_RUN * len(starts) >= len(times):
        return None
    margin = _SAME_AFTER_RESTART * step
    if in_any_order and times[0] > times.min() + margin:
        runs.sort(key=lambda run: times[run[0]])
    is_kept = np.zeros(len(times), bool)
    for run in runs:
        is_kept &= (times < times[run[0]] - margin) | (times > times[run[-1]] + margin)
        is_kept[run] = True
    kept = np.flatnonzero(is_kept)
    return kept[np.argsort(times[kept], kind="stable")]


def overlap_note(times: Array, kept: Indices) -> str:
    """Say which snapshots `without_overlaps` left out."""
    replaced = np.delete(times, kept)
    return (
        f"The times overlap, as after a restart. The later run was kept, in place of "
        f"{len(replaced):,} of the {len(times):,} snapshots, from t = {replaced.min():g} on."
    )


def frame_counts(stamps: Array) -> Array:
    """Number the snapshots with these rising `stamps` from 0, counting dropped frames too."""
    steps = np.diff(stamps)
    count = np.arange(len(stamps), dtype=float)
    off_even = np.abs(stamps - np.linspace(stamps[0], stamps[-1], len(stamps))).max()
    if not steps.all() or ((stamps % 1).any() and off_even < 0.45 * steps.mean()):
        return count  # even times, rounded
    usual = np.quantile(steps, 0.25, method="lower")
    return np.r_[0, np.cumsum(np.maximum(1, np.rint(steps / usual)))]
