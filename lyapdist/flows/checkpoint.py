"""Saving a solver's state now and then, so that an interrupted run goes on bit for bit."""

import time
import zipfile
from pathlib import Path

import numpy as np

from lyapdist.files import replacing, sync

INTERVAL_SECONDS = 20.0


class Checkpoint:
    """Named arrays in `path`, which count the rows that have been written to `rows_file`."""

    def __init__(self, path: Path, rows_file: Path) -> None:
        self._path = path
        self._rows_file = rows_file
        self._saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= INTERVAL_SECONDS

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        if self._rows_file.exists():
            sync(self._rows_file)  # a checkpoint never counts rows that could be lost
        with replacing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        self._saved_at = time.monotonic()

    def load(self) -> dict[str, np.ndarray] | None:
        """The arrays, or None if they are missing, damaged or of another form."""
        try:
            with self._path.open("rb") as file, np.load(file) as saved:
                return dict(saved) if "rewinds" in saved else None
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def rows_are_whole(self, nbytes: int) -> bool:
        return self._rows_file.exists() and self._rows_file.stat().st_size == nbytes
