"""What a build needs from any snapshots, whatever their files and their mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.spaces.space import Indices, Space
from lyapdist.galerkin.arrays import Array


@dataclass(frozen=True)
class SnapshotSource:
    """Velocity snapshots that have been found and checked, but not yet read.

    Attributes
    ----------
    times : (snapshot,) array
        They increase.
    copy : callable
        `copy(snapshots, matrix, advance)` writes those snapshots into the rows of `matrix`, with
        NaN for missing values, and calls `advance` with the share that is done.
    name_of : callable
        The file of a snapshot, or "" if all share one.
    viscosity : float or None
        As the files state it.
    """

    times: Array
    space: Space
    dtype: np.dtype
    copy: Callable[[Indices, DiskMatrix, Callable[[float], None]], None]
    name_of: Callable[[int], str] = lambda snapshot: ""
    viscosity: float | None = None
    warnings: tuple[str, ...] = ()


def one_by_one(
    read: Callable[[int], np.ndarray],
) -> Callable[[Indices, DiskMatrix, Callable[[float], None]], None]:
    """The `copy` of a source that can `read` a whole snapshot at a time."""

    def copy(snapshots: Indices, matrix: DiskMatrix, advance: Callable[[float], None]) -> None:
        for row, snapshot in enumerate(snapshots):
            matrix.write(read(int(snapshot)).reshape(1, -1), row)
            advance((row + 1) / len(snapshots))

    return copy
