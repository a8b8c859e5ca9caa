"""A source of snapshots: opening it, choosing its times, and what a build gets from it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.space import Indices, Space
from lyapdist.readers.listing import list_source
from lyapdist.readers.options import MAX_RECORD, SourceOptions
from lyapdist.times import frame_counts, in_order, overlap_note, repaired_records

# The parts of a snapshot. Every source has the first.
VELOCITY = "velocity"
BOUNDARY = "boundary"
PRESSURE = "pressure"

Matrices = Mapping[str, DiskMatrix]  # one for each part
Advance = Callable[[float], None]  # takes the share that is done
Copy = Callable[[Indices, Matrices, Advance], None]


@dataclass(frozen=True)
class SnapshotSource:
    """Velocity snapshots that have been found and checked, but not yet read.

    Attributes
    ----------
    times : (snapshot,) array
        They increase.
    copy : callable
        `copy(snapshots, matrices, advance)` writes those snapshots into the rows of each part's
        matrix, with NaN for missing values.
    assumptions : dict
        For the user: what was taken as the velocity, the times and so on, and from where.
    name_of : callable
        The file of a snapshot, or "" if all share one.
    warnings : tuple of str
        What was left out of the files.
    faults : tuple of str
        What the files prove wrong with a model of them, such as physics that the projection lacks.
    further_parts : dict
        The shape of the `BOUNDARY` values (component, face) and of the `PRESSURE`, if it has them.
    imposed : dict
        The faces of each patch on which the solver was given the velocity.
    is_measured : bool
        Whether any vector may be missing from a snapshot, as in PIV.
    viscosity : float or None
        As the files state it.
    """

    times: Array
    space: Space
    dtype: np.dtype
    copy: Copy
    assumptions: dict[str, str]
    name_of: Callable[[int], str] = lambda snapshot: ""
    warnings: tuple[str, ...] = ()
    further_parts: dict[str, tuple[int, ...]] = field(default_factory=dict)
    imposed: dict[str, slice] = field(default_factory=dict)
    is_measured: bool = False
    viscosity: float | None = None
    faults: tuple[str, ...] = ()


@contextmanager
def open_source(path: Path, options: SourceOptions) -> Iterator[SnapshotSource]:
    """Open the snapshots of a file, a folder or a pattern, to be read until the block ends."""
    kind, files = list_source(path.expanduser(), options)
    with ExitStack() as stack:
        source = kind.open(files, options, stack)
        yield replace(source, assumptions={"format": kind.name} | source.assumptions)


class Timeline(NamedTuple):
    """The increasing `times`, and for each the index of its snapshot as the files list them.

    `note` tells the user where they are from.
    """

    times: Array
    indices: Indices
    warnings: tuple[str, ...]
    note: str

    def one_by_one(self, read: Callable[[int], Mapping[str, np.ndarray]]) -> Copy:
        """Make the `copy` of a source that can `read` all parts at one of the `indices`."""

        def copy(snapshots: Indices, matrices: Matrices, advance: Advance) -> None:
            for row, index in enumerate(self.indices[snapshots]):
                parts = read(int(index))
                for name, matrix in matrices.items():
                    matrix.write(parts[name].reshape(1, -1), row)
                advance((row + 1) / len(snapshots))

        return copy


def choose_times(given: ArrayLike, options: SourceOptions, origin: str) -> Timeline:
    """Order the `given` stamps (times, or with `spacing` frame numbers), and take the wanted ones.

    `origin` says what in the files gave them.
    """
    stamps = np.asarray(given, float)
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
    if len(times) > 1 and options.spacing:
        times = frame_counts(times) * options.spacing
    elif len(times) > 1:
        times = np.concatenate([when for _, when in repaired_records(times)])
    chosen = _window(times, options)[:: options.stride]
    note = "from the option spacing" if options.spacing else f"from {origin}"
    if len(chosen) < len(times):
        note += f"; start, stop and stride leave {len(chosen):,} of {len(times):,}"
    return Timeline(times[chosen], indices[chosen], tuple(warnings), note)


def _window(times: Array, options: SourceOptions) -> Indices:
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
