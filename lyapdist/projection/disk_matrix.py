"""A matrix in a raw file, of which only the part in use is ever in memory."""

import math
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError, exceeds

FILL_SIZE = 1e19  # from here on a value is a fill, such as 1e20 or NetCDF's default of 9.97e36
BLOCK_BYTES, _SMALL_BLOCK_BYTES = 64 * 2**20, 4 * 2**20


@dataclass(frozen=True)
class DiskMatrix:
    """`rows` fields of one `shape`, each flattened into a row.

    `stored_rows` has each row's place in the file, for a matrix that was made by `take`.
    """

    path: Path
    rows: int
    shape: tuple[int, ...]
    dtype: np.dtype
    stored_rows: tuple[int, ...] | None = None

    @property
    def columns(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.rows * self.columns * self.dtype.itemsize

    def create(self) -> "DiskMatrix":
        """Make the file, all zeros."""
        free = shutil.disk_usage(self.path.parent).free
        if free < self.nbytes:
            needed, left = exceeds(self.nbytes / 1e9, free / 1e9, 4)
            raise LyapdistError(
                f"The build needs {needed} GB in {self.path.parent}, where "
                f"{left} GB are free. Set LYAPDIST_CACHE to a folder on a larger disk."
            )
        with self.path.open("wb") as file:
            file.truncate(self.nbytes)
        return self

    def take(self, rows: Iterable[int]) -> "DiskMatrix":
        """Some of the rows, as a matrix that shares this one's file."""
        stored = tuple(self.stored_rows[row] if self.stored_rows else int(row) for row in rows)
        return replace(self, rows=len(stored), stored_rows=stored)

    def _offset(self, row: int, column: int = 0) -> int:
        stored = self.stored_rows[row] if self.stored_rows else row
        return (stored * self.columns + column) * self.dtype.itemsize

    def write(self, block: np.ndarray, row: int = 0, column: int = 0) -> None:
        """Put a (row, column) block with its first corner at `row` and `column`."""
        with self.path.open("r+b") as file:
            for index, values in enumerate(np.ascontiguousarray(block, self.dtype), start=row):
                file.seek(self._offset(index, column))
                file.write(values.data)

    def column_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All rows of a few columns at a time, in double precision."""
        size = min(BLOCK_BYTES, max(_SMALL_BLOCK_BYTES, self.nbytes // 32))
        width = max(1, size // (8 * max(1, self.rows)))
        for start in range(0, self.columns, width):
            columns = slice(start, min(start + width, self.columns))
            yield columns, self.read(columns)

    def read(self, columns: slice) -> np.ndarray:
        """All rows of a run of columns, in double precision."""
        block = np.empty((self.rows, columns.stop - columns.start), self.dtype)
        with self.path.open("rb") as file:
            for index, values in enumerate(block):
                file.seek(self._offset(index, columns.start))
                if file.readinto(values.data) != values.nbytes:
                    raise LyapdistError(f"{self.path} is cut short. Delete its folder.")
        return block.astype(float, copy=False)

    def field(self, row: int) -> np.ndarray:
        """One row as a writable memory map of `shape`. Dropping it releases its pages."""
        return np.memmap(self.path, self.dtype, "r+", self._offset(row), self.shape)

    def read_row(self, row: int) -> np.ndarray:
        """One row, in the matrix's own precision."""
        return np.fromfile(self.path, self.dtype, self.columns, offset=self._offset(row))
