"""Times that overlap, because a run was restarted."""

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.arrays import Array

_SHORTEST_RUN = 5  # on average. Times that go back more often are in disorder, not restarted.
_SAME_AFTER_RESTART = 0.05  # of a step
_SINGLE = float(np.finfo(np.float32).eps)


def _same_to_rounding(values: Array, step: float) -> NDArray[np.bool_]:
    """Which neighbours are one value, in a series whose usual step is `step`: (n,) -> (n − 1,)."""
    tolerance = np.clip(4 * _SINGLE * np.abs(values[1:]), 1e-6 * step, 1e-2 * step)
    return np.abs(np.diff(values)) <= tolerance


def without_overlaps(times: Array) -> NDArray[np.intp] | None:
    """The snapshots to keep, in the order of their times, or None if the times are in disorder.

    A run that was restarted from an earlier time replaces what had been written for its span.
    """
    steps = np.diff(times)
    if not (steps > 0).any():
        return None if len(steps) else np.arange(len(times))
    step = float(np.median(steps[steps > 0]))
    starts = np.flatnonzero((steps < 0) | _same_to_rounding(times, step)) + 1
    runs = np.split(np.arange(len(times)), starts)
    strays = [run for run in runs[1:] if len(run) == 1 and steps[run[0] - 1] < -step / 2]
    if strays or _SHORTEST_RUN * len(starts) >= len(times):
        return None
    is_kept = np.ones(len(times), bool)
    margin = _SAME_AFTER_RESTART * step
    for run in runs[1:]:
        earlier = times[: run[0]]
        is_kept[: run[0]] &= (earlier < times[run[0]] - margin) | (
            earlier > times[run[-1]] + margin
        )
    kept = np.flatnonzero(is_kept)
    return kept[np.argsort(times[kept], kind="stable")]


def overlap_note(times: Array, kept: NDArray[np.intp]) -> str:
    """What to tell the user, if `without_overlaps` left snapshots out."""
    replaced = np.delete(times, kept)
    return (
        f"The times overlap, as after a restart. The later run was kept, in place of "
        f"{len(replaced):,} of the {len(times):,} snapshots, from t = {replaced.min():g} on."
    )
