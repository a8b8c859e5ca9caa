"""What a build needs from any snapshots, whatever their files and their mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.spaces.space import Indices, Space
from lyapdist.galerkin.arrays import Array

# The parts of a snapshot. Every source has the first.
VELOCITY = "velocity"
BOUNDARY = "boundary"
PRESSURE = "pressure"

Copy = Callable[[Indices, Mapping[str, DiskMatrix], Callable[[float], None]], None]


@dataclass(frozen=True)
class SnapshotSource:
    """Velocity snapshots that have been found and checked, but not yet read.

    Attributes
    ----------
    times : (snapshot,) array
        They increase.
    copy : callable
        `copy(snapshots, matrices, advance)` writes those snapshots into the rows of each part's
        matrix, with NaN for missing values, and calls `advance` with the share that is done.
    assumptions : dict
        For the user: what was taken as the velocity, the times and so on, and from where.
    name_of : callable
        The file of a snapshot, or "" if all share one.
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


def one_by_one(read: Callable[[int], Mapping[str, np.ndarray]]) -> Copy:
    """The `copy` of a source that can `read` all parts of a snapshot at a time."""

    def copy(
        snapshots: Indices, matrices: Mapping[str, DiskMatrix], advance: Callable[[float], None]
    ) -> None:
        for row, snapshot in enumerate(snapshots):
            parts = read(int(snapshot))
            for name, matrix in matrices.items():
                matrix.write(parts[name].reshape(1, -1), row)
            advance((row + 1) / len(snapshots))

    return copy
