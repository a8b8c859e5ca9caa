"""NumPy's .npz and .npy files, read without unpickling."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.variables import TEXT, FileVariable, kind_of, reporting_damage

NPY_MAGIC = b"\x93NUMPY"


@contextmanager
def open_npz(path: Path) -> Iterator[list[FileVariable]]:
    with reporting_damage():
        archive = zipfile.ZipFile(path)
    with archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise LyapdistError(
                "This is a zip archive without NumPy arrays. Unpack it, or save the model with "
                "numpy.savez."
            )
        yield [npy_variable(name[:-4], partial(archive.open, name)) for name in members]


def npy_variable(name: str, open_stream: Callable[[], IO[bytes]]) -> FileVariable:
    """Describe the array in one .npy stream. Only its header is read."""
    with reporting_damage(), open_stream() as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
        if any(length < 0 for length in shape):
            raise ValueError(f"{name} has a negative length")

    def load() -> Any:
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    kind = kind_of(dtype)
    return FileVariable(name, (*shape, dtype.itemsize) if kind == TEXT else shape, kind, load)


def write_npz(file: IO[bytes], arrays: Mapping[str, Any], compressed: bool = False) -> None:
    (np.savez_compressed if compressed else np.savez)(file, allow_pickle=False, **arrays)
