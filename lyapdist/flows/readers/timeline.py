"""From the times that files state to the snapshots that a model is made of."""

from dataclasses import dataclass

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.flows.snapshots.options import MAX_RECORD, SnapshotOptions
from lyapdist.flows.spaces.space import Indices
from lyapdist.formats.times import in_order, overlap_note
from lyapdist.galerkin.arrays import Array
from lyapdist.simulation.records import repaired_records


@dataclass(frozen=True)
class Timeline:
    """The increasing `times`, and for each the index of its snapshot as the files list them.

    `note` tells the user where they are from.
    """

    times: Array
    indices: Indices
    warnings: tuple[str, ...]
    note: str


def choose_times(stamps: Array, options: SnapshotOptions, origin: str) -> Timeline:
    """Order the `stamps` (times, or with `spacing` frame numbers), and take the wanted ones.

    `origin` says what in the files gave them.
    """
    if len(stamps) > MAX_RECORD * (options.stride or 1):
        raise LyapdistError(
            f"There are {len(stamps):,} snapshots, over the limit of {MAX_RECORD:,}. Set stride."
        )
    warnings = []
    is_written = np.isfinite(stamps)
    written = np.trim_zeros(stamps, "b")
    if len(written) > 1 and written[-1] > written[-2] > 0:
        is_written[len(written) :] = False  # zero is the fill value of Zarr and HDF5
    indices = np.flatnonzero(is_written)
    if len(indices) < len(stamps):
        warnings.append(
            f"The time of {len(stamps) - len(indices):,} of the {len(stamps):,} snapshots was "
            "never written, so those were left out."
        )
    kept = in_order(stamps[indices], may_repeat=options.spacing is not None)
    if len(kept) < len(indices):
        warnings.append(overlap_note(stamps[indices], kept))
    indices = indices[kept]
    times = stamps[indices]
    if len(times) > 1:
        if options.spacing is not None:
            times = _frames(times) * options.spacing
        else:
            times = np.concatenate([when for _, when in repaired_records(times)])
    chosen = _window(times, options)[:: options.stride]
    note = "from the option spacing" if options.spacing else f"from {origin}"
    if len(chosen) < len(times):
        note += f"; start, stop and stride leave {len(chosen):,} of {len(times):,}"
    return Timeline(times[chosen], indices[chosen], tuple(warnings), note)


def _frames(stamps: Array) -> Array:
    """Each snapshot's number from 0, counting frames that were dropped."""
    steps = np.diff(stamps)
    count = np.arange(len(stamps), dtype=float)
    off_even = np.abs(stamps - np.linspace(stamps[0], stamps[-1], len(stamps))).max()
    if not steps.all() or ((stamps % 1).any() and off_even < 0.45 * steps.mean()):
        return count  # even times, rounded
    usual = np.quantile(steps, 0.25, method="lower")
    return np.r_[0, np.cumsum(np.maximum(1, np.rint(steps / usual)))]


def _window(times: Array, options: SnapshotOptions) -> Indices:
    slack = 1e-3 * np.diff(times).min() if len(times) > 1 else 0.0
    start = -np.inf if options.start is None else options.start
    stop = np.inf if options.stop is None else options.stop
    inside = np.flatnonzero((times >= start - slack) & (times <= stop + slack))
    if len(times) and not len(inside):
        raise LyapdistError(
            f"No snapshot lies between start and stop. Their times run from {times[0]:g} to "
            f"{times[-1]:g}."
        )
    return inside
