"""Reading snapshots once into a plain matrix on disk, and finding what in them is not data.

Files are mostly ordered by time, while the POD wants all times of a few points. One pass into a
plain matrix serves every format at the cost of reading the source once.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.readers.source import SnapshotSource
from lyapdist.flows.spaces.space import Indices

FILL_SIZE = 1e19  # from here on a value is a fill, such as 1e20 or NetCDF's default of 9.97e36
_MORE_ZEROS = 0.01  # of a snapshot's values


def _missing(sizes: np.ndarray) -> NDArray[np.bool_]:
    """NaN, huge values, and nines such as −9999 or 9.99e9 that tower above the rest."""
    missing = ~(sizes < FILL_SIZE)
    largest = np.fmax.reduce(sizes, axis=None)
    if largest >= 999 and re.match(r"9\.99+0*e", f"{largest:.6e}"):
        is_nines = sizes == largest
        if 10 * sizes[~missing & ~is_nines].max(initial=0) < largest:
            return missing | is_nines
    return missing


class WorkingCopy:
    """Reads some of a source's snapshots at a time, and leaves out those that were not written.

    `solid` (point,) marks what is missing in every snapshot. It is set to zero.
    """

    def __init__(self, source: SnapshotSource) -> None:
        self.is_written = np.ones(len(source.times), bool)
        self.solid: NDArray[np.bool_] = np.zeros(0, bool)
        self._source = source
        self._first_read = 0

    def read(self, snapshots: Indices, path: Path, advance: Callable[[float], None]) -> DiskMatrix:
        """Those of the `snapshots` that were written, in a file at `path`."""
        source = self._source
        matrix = DiskMatrix(path, len(snapshots), source.space.shape, source.dtype).create()
        source.copy(snapshots, matrix, advance)
        zeros = np.array([self._clean(matrix, *place) for place in enumerate(snapshots)])
        is_written = np.isfinite(zeros)
        if is_written.any():
            # A part that was never written reads as zero in Zarr and HDF5. An initial
            # condition has a right to more zeros than the others.
            usual = np.median(zeros[is_written])
            scatter = np.median(np.abs(zeros[is_written] - usual))
            is_written &= (zeros <= usual + _MORE_ZEROS + 10 * scatter) | (snapshots == 0)
        self.is_written[snapshots] &= is_written
        return matrix.take(np.flatnonzero(is_written))

    def warnings(self) -> list[str]:
        """What the user should know of the snapshots that were left out."""
        lost = np.flatnonzero(~self.is_written)
        if not len(lost):
            return []
        return [
            f"{len(lost):,} of the {len(self.is_written):,} snapshots hold nothing but fill values "
            "or one uniform velocity, or have a block of zeros that the others lack. They were "
            f"taken as not written, and left out. The first is {self._name(lost[0])}."
        ]

    def _clean(self, matrix: DiskMatrix, row: int, snapshot: int) -> float:
        """The share of a row's values that are zero, or NaN if it holds no flow."""
        field = matrix.read_row(row).reshape(matrix.shape[0], -1)
        missing = _missing(np.abs(field))
        if missing.any():
            if np.isinf(field).any():
                raise LyapdistError(
                    f"The velocity is infinite in {self._name(snapshot)}. Leave that time out, "
                    "for example with start or stop."
                )
            if missing.all(axis=1).any():
                return np.nan
            field[missing] = np.nan
        if (np.fmin.reduce(field, axis=1) == np.fmax.reduce(field, axis=1)).all():
            return np.nan
        if not self.solid.size:
            self.solid = np.logical_and.reduce(missing)
            self._first_read = snapshot
        if len(patchy := np.flatnonzero((missing != self.solid).any(axis=0))):
            other = "" if snapshot == self._first_read else f" or {self._name(self._first_read)}"
            raise LyapdistError(
                "The velocity is NaN at some times or in some components (or is a fill value): at "
                f"{len(patchy):,} points in {self._name(snapshot)}{other}, the first at "
                f"{self._source.space.where(int(patchy[0]))}. A mask must be the same throughout. "
                "Fill the gaps, or leave them out with start, stop or box."
            )
        if self.solid.any():
            field[:, self.solid] = 0
            matrix.write(field.reshape(1, -1), row)
        return 1 - np.count_nonzero(field) / field.size

    def _name(self, snapshot: int) -> str:
        file = self._source.name_of(int(snapshot))
        return file or f"the snapshot at t = {self._source.times[snapshot]:g}"
