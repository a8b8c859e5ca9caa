"""A matrix in a raw file, of which only the part in use is ever in memory."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError

FILL_SIZE = 1e19  # from here on a value is a fill, such as 1e20 or NetCDF's default of 9.97e36
BLOCK_BYTES = 32 * 2**20  # of what is read at a time


@dataclass(frozen=True)
class DiskMatrix:
    """`rows` fields of one `shape`, each flattened into a row.

    `stored_rows` has each row's place in the file, for a matrix that was made by `take`. Each
    row starts at a multiple of `page` bytes.
    """

    path: Path
    rows: int
    shape: tuple[int, ...]
    dtype: np.dtype
    stored_rows: tuple[int, ...] | None = None
    page: int = 1

    @property
    def columns(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.rows * self._row_bytes

    @property
    def _row_bytes(self) -> int:
        return -(-self.columns * self.dtype.itemsize // self.page) * self.page

    def create(self) -> "DiskMatrix":
        """Make the file, or keep what it holds. What has not been written is zero."""
        with self.path.open("ab") as file:
            file.truncate(self.nbytes)
        return self

    def take(self, rows: Iterable[int]) -> "DiskMatrix":
        """Some of the rows, as a matrix that shares this one's file."""
        stored = tuple(self.stored_rows[row] if self.stored_rows else int(row) for row in rows)
        return replace(self, rows=len(stored), stored_rows=stored)

    def _offset(self, row: int, column: int = 0) -> int:
        stored = self.stored_rows[row] if self.stored_rows else row
        return stored * self._row_bytes + column * self.dtype.itemsize

    def write(self, block: np.ndarray, row: int = 0, column: int = 0) -> None:
        """Put a (row, column) block with its first corner at `row` and `column`."""
        with self.path.open("r+b") as file:
            for index, values in enumerate(np.ascontiguousarray(block, self.dtype), start=row):
                file.seek(self._offset(index, column))
                file.write(values.data)

    def read(self, run: slice | None = None, points: int | None = None) -> np.ndarray:
        """Read a `run` of columns, or all, in double precision: (row, column).

        If each row is several scalar fields of as many `points`, read the run of each:
        (row, field, point).
        """
        run = run or slice(0, self.columns)
        starts = range(run.start, self.columns, points or self.columns)
        block = np.empty((self.rows, len(starts), run.stop - run.start), self.dtype)
        size = self.dtype.itemsize
        with self.path.open("rb", buffering=0) as file:
            descriptor = file.fileno()
            found = sum(
                os.preadv(descriptor, [values], offset + size * start)
                for offset, fields in zip(map(self._offset, range(self.rows)), block, strict=True)
                for start, values in zip(starts, fields, strict=True)
            )
        if found != block.nbytes:
            raise LyapdistError(f"{self.path} is cut short. Delete its folder.")
        return (block if points else block[:, 0]).astype(float, copy=False)

    def field(self, row: int) -> np.ndarray:
        """One row as a writable memory map of `shape`. Dropping it releases its pages."""
        return np.memmap(self.path, self.dtype, "r+", self._offset(row), self.shape)

    def read_row(self, row: int) -> np.ndarray:
        """One row, in the matrix's own precision."""
        return np.fromfile(self.path, self.dtype, self.columns, offset=self._offset(row))


def runs(points: slice, values: int, multiple: int = 1) -> Iterator[slice]:
    """Split `points` that each have as many `values` into runs that fit into `BLOCK_BYTES`."""
    length = multiple * max(1, BLOCK_BYTES // (8 * max(1, values) * multiple))
    starts = range(points.start, points.stop, length)
    return (slice(start, min(start + length, points.stop)) for start in starts)
