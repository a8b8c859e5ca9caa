"""A matrix in a raw file, of which only the part in use is ever in memory."""

import math
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError

BLOCK_BYTES = 64 * 2**20


@dataclass(frozen=True)
class DiskMatrix:
    """`rows` fields of one `shape`, each flattened into a row."""

    path: Path
    rows: int
    shape: tuple[int, ...]
    dtype: np.dtype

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
            raise LyapdistError(
                f"The build needs {self.nbytes / 1e9:.1f} GB in {self.path.parent}, where "
                f"{free / 1e9:.1f} GB are free. Set LYAPDIST_CACHE to a folder on a larger disk."
            )
        with self.path.open("wb") as file:
            file.truncate(self.nbytes)
        return self

    def write(self, block: np.ndarray, row: int = 0, column: int = 0) -> None:
        """Put a (row, column) block with its first corner at `row` and `column`."""
        with self.path.open("r+b") as file:
            for index, values in enumerate(np.ascontiguousarray(block, self.dtype), start=row):
                file.seek((index * self.columns + column) * self.dtype.itemsize)
                file.write(values.data)

    def column_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All rows of a few columns at a time, in double precision."""
        width = max(1, BLOCK_BYTES // (8 * self.rows))
        with self.path.open("rb") as file:
            for start in range(0, self.columns, width):
                block = np.empty((self.rows, min(width, self.columns - start)), self.dtype)
                for index, values in enumerate(block):
                    file.seek((index * self.columns + start) * self.dtype.itemsize)
                    if file.readinto(values.data) != values.nbytes:
                        raise LyapdistError(f"{self.path} is cut short. Delete its folder.")
                yield slice(start, start + block.shape[1]), block.astype(float, copy=False)

    def field(self, row: int, writable: bool = False) -> np.ndarray:
        """One row as a memory map of `shape`. Its pages are released when it is dropped."""
        offset = row * self.columns * self.dtype.itemsize
        if writable:
            return np.memmap(self.path, self.dtype, "r+", offset, self.shape)
        return np.memmap(self.path, self.dtype, "r", offset, self.shape)

    def box(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """The same box of every field, given by indices along each axis: (row, *box)."""
        return np.stack([self.field(row)[np.ix_(*indices)] for row in range(self.rows)])
