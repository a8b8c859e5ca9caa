"""Putting the times of a model file or of snapshots in order. Later code trusts that they rise."""

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array

_SHORTEST_RUN = 5  # on average. Times that go back more often are in disorder, not restarted.
_SAME_AFTER_RESTART = 0.05  # of a step
_SINGLE = float(np.finfo(np.float32).eps)


def _same_to_rounding(values: Array, step: float) -> NDArray[np.bool_]:
    """Which neighbours are one value, in a series whose usual step is `step`: (n,) -> (n − 1,)."""
    tolerance = np.clip(4 * _SINGLE * np.abs(values[1:]), 1e-6 * step, 1e-2 * step)
    return np.abs(np.diff(values)) <= tolerance


def in_order(times: Array, may_repeat: bool) -> NDArray[np.intp]:
    """Like `without_overlaps`, for snapshots whose files may come in any order.

    With `may_repeat`, the times only count frames, and may have lost the digits that differ.
    """
    order = np.argsort(times, kind="stable")
    kept = without_overlaps(times)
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
