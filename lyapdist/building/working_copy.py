"""Reading snapshots once into a plain matrix on disk, and finding what in them is not data.

Files are mostly ordered by time, while the POD wants all times of a few points. One pass into a
plain matrix serves every format at the cost of reading the source once.
"""

import math
import re
from collections.abc import Callable
from functools import cached_property, reduce
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from lyapdist.errors import LyapdistError
from lyapdist.projection.disk_matrix import FILL_SIZE, DiskMatrix
from lyapdist.projection.spaces.grid import GridSpace
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers.source import VELOCITY, SnapshotSource

_MORE_ZEROS = 0.01  # of a snapshot's values
# The shares of the vectors that may be filled in.
MOST_FILLED = 0.2
MOST_FILLED_IN_ONE = 0.5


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

    `solid` (point,) marks what is missing in every snapshot of the first reading. It is set to
    zero. What is missing only in some is filled in.
    """

    def __init__(self, source: SnapshotSource) -> None:
        self.is_written = np.ones(len(source.times), bool)
        self.solid: NDArray[np.bool_] = np.zeros(0, bool)
        self._source = source
        self._filled = np.zeros(len(source.times))

    @property
    def filled_share(self) -> float:
        """Of the vectors outside the solid, in the snapshots that were read."""
        return float(self._filled[self.is_written].mean())

    def read(
        self, snapshots: Indices, path: Path, advance: Callable[[float], None], whole: bool = False
    ) -> dict[str, DiskMatrix]:
        """Those of the `snapshots` that were written, in files whose names begin like `path`.

        That is their velocity, or if `whole` all their parts.
        """
        source = self._source
        shapes = {VELOCITY: source.space.shape, **(source.further_parts if whole else {})}
        matrices = {
            part: DiskMatrix(Path(f"{path}-{part}"), len(snapshots), shape, source.dtype).create()
            for part, shape in shapes.items()
        }
        source.copy(snapshots, matrices, advance)
        written = self._clean(matrices[VELOCITY], snapshots)
        return {part: matrix.take(written) for part, matrix in matrices.items()}

    def warnings(self) -> list[str]:
        """What the user should know of the snapshots that were left out or filled in."""
        warnings = []
        if len(lost := np.flatnonzero(~self.is_written)):
            warnings.append(
                f"{len(lost):,} of the {len(self.is_written):,} snapshots hold nothing but fill "
                "values or one uniform velocity, or have a block of zeros that the others lack. "
                f"They were taken as not written, and left out. The first is {self._name(lost[0])}."
            )
        if self.filled_share:
            warnings.append(
                f"{100 * self.filled_share:.2g}% of the vectors were missing or invalid"
                f"{self._marks}, and were filled in from their neighbours. The most are in "
                f"{self._name(int(self._filled.argmax()))}."
            )
        return warnings

    def _clean(self, matrix: DiskMatrix, snapshots: Indices) -> Indices:
        """Mend the rows that hold a flow, and say which they are."""
        zeros = np.full(len(snapshots), np.nan)
        lacks_some = np.zeros(len(snapshots), bool)
        always_missing = np.ones(len(self._source.space.weights), bool)
        for row, snapshot in enumerate(snapshots):
            field = self._with_nan(matrix, row, snapshot)
            if _holds_a_flow(field):
                missing = np.isnan(field)
                zeros[row] = 1 - np.count_nonzero(field) / field.size
                lacks_some[row] = missing.any()
                always_missing &= missing.all(axis=0)
        is_written = np.isfinite(zeros)
        if is_written.any():
            # A part that was never written reads as zero in Zarr and HDF5. An initial
            # condition has a right to more zeros than the others.
            usual = np.median(zeros[is_written])
            scatter = np.median(np.abs(zeros[is_written] - usual))
            is_written &= (zeros <= usual + _MORE_ZEROS + 10 * scatter) | (snapshots == 0)
            if not self.solid.size:
                self.solid = always_missing
            for row in np.flatnonzero(is_written & (lacks_some | self.solid.any())).tolist():
                self._fill(matrix, row, snapshots[row])
            if (share := self._filled[snapshots[is_written]].mean()) > MOST_FILLED:
                raise self._too_many(share, "the snapshots", MOST_FILLED)
        self.is_written[snapshots] &= is_written
        return np.flatnonzero(is_written)

    def _with_nan(self, matrix: DiskMatrix, row: int, snapshot: int) -> np.ndarray:
        """A row as (component, point), with NaN for every kind of missing value."""
        field = matrix.read_row(row).reshape(matrix.shape[0], -1)
        missing = _missing(np.abs(field))
        if missing.any():
            if np.isinf(field).any():
                raise LyapdistError(
                    f"The velocity is infinite in {self._name(snapshot)}. Leave that time out, "
                    "for example with start or stop."
                )
            field[missing] = np.nan
        return field

    def _fill(self, matrix: DiskMatrix, row: int, snapshot: int) -> None:
        field = self._with_nan(matrix, row, snapshot)
        field[:, self.solid] = 0
        missing = np.isnan(field)
        gaps = missing.any(axis=0)
        if gaps.any():
            if not self._are_bad_vectors(missing):
                raise LyapdistError(
                    "The velocity is NaN at some times or in some components (or is a fill value): "
                    f"at {gaps.sum():,} points in {self._name(snapshot)}, the first at "
                    f"{self._source.space.where(int(gaps.argmax()))}. Only scattered vectors on a "
                    "grid are filled in. Fill the gaps, or leave them out with start, stop or box."
                )
            self._filled[snapshot] = gaps.sum() / np.count_nonzero(~self.solid)
            if self._filled[snapshot] > MOST_FILLED_IN_ONE:
                where = self._name(snapshot)
                raise self._too_many(self._filled[snapshot], where, MOST_FILLED_IN_ONE)
            self._filler.fill(field, gaps)
        matrix.write(field.reshape(1, -1), row)

    def _are_bad_vectors(self, missing: NDArray[np.bool_]) -> bool:
        """A lone component, or a whole line or plane of a grid, is rather a part not written."""
        space = self._source.space
        if not isinstance(space, GridSpace):
            return False
        if self._source.is_measured:
            return True
        gaps = missing[0].reshape(space.shape[1:])
        spans_the_grid = any(gaps.all(axis=axis).any() for axis in range(gaps.ndim))
        return bool((missing == missing[0]).all()) and not spans_the_grid

    def _too_many(self, share: float, where: str, limit: float) -> LyapdistError:
        return LyapdistError(
            f"{share:.1%} of the vectors in {where} are missing or invalid{self._marks}, and at "
            f"most {limit:.0%} are filled in. Leave out the worst files, or the worst region with "
            "box. If the marks mean something else, list the good ones with the option valid."
        )

    @cached_property
    def _filler(self) -> "GapFiller":
        return GapFiller(self._source.space.shape[1:])

    @property
    def _marks(self) -> str:
        marks = self._source.assumptions.get("valid vectors")
        return f" (valid: {marks})" if marks else ""

    def _name(self, snapshot: int) -> str:
        file = self._source.name_of(int(snapshot))
        return file or f"the snapshot at t = {self._source.times[snapshot]:g}"


def _holds_a_flow(field: np.ndarray) -> bool:
    """Not if a whole component (component, point) is NaN, or if all are uniform."""
    spreads = np.fmax.reduce(field, axis=1) - np.fmin.reduce(field, axis=1)
    return bool(not np.isnan(spreads).any() and spreads.any())


_TENSION = 0.1  # keeps a wide gap from overshooting


class GapFiller:
    """Gives the gaps the values that bend the field least, in steps of the grid of this `shape`."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        terms = []
        for axis, size in enumerate(shape):
            slopes = _differences(size)
            bends = _differences(size - 1) @ slopes
            roughness = bends.T @ bends + _TENSION * slopes.T @ slopes
            before = sparse.eye_array(math.prod(shape[:axis]))
            after = sparse.eye_array(math.prod(shape[axis + 1 :]))
            terms.append(reduce(sparse.kron, [before, roughness, after]).tocsr())
        self._roughness = sum(terms[1:], terms[0])

    def fill(self, field: np.ndarray, gaps: NDArray[np.bool_]) -> None:
        """In place, for `field` (component, point) and `gaps` (point,)."""
        field[:, gaps] = 0
        rows = self._roughness[np.flatnonzero(gaps)]
        among_gaps = splu(rows[:, np.flatnonzero(gaps)].tocsc())
        field[:, gaps] = among_gaps.solve(-(rows @ field.T)).T


def _differences(size: int) -> sparse.dia_array:
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
