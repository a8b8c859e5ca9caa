"""MATLAB files up to version 7, through SciPy."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.variables import (
    MAX_DEPTH,
    NUMERIC_CLASSES,
    REAL,
    TEXT,
    FileVariable,
    cell_array,
    check_size,
    guarded,
    kind_of,
    reporting_damage,
)

_Listing = list[tuple[str, tuple[int, ...], str]]  # each variable's name, shape and class
_CLASSES = (*NUMERIC_CLASSES, "sparse", "char", "cell", "struct")
_FIX = "Save or copy it again (in Octave, with `save -v7`)."
_LARGEST_VARIABLE = 2**32 - 2**22  # bytes, with room for its header and for compression
_READ_AT_ONCE = 2**20  # values. Only reading an array shows whether it is complex.
_LARGEST_SPARSE_FIELD = 2**24  # a struct may hold the full-order operators too


@contextmanager
def open_matlab(path: Path) -> Iterator[list[FileVariable]]:
    """List a file's arrays, with the fields of its structs. Large arrays are read on demand."""
    import scipy.io  # noqa: F401  (once here, and not in each child)

    def load(name: str) -> Any:
        return guarded(partial(_read, path, [name]), path)[name]

    def survey() -> tuple[_Listing, dict[str, Any]]:
        listing = _list(path)
        small = [name for name, shape, _ in listing if math.prod(shape) <= _READ_AT_ONCE]
        return listing, _read(path, small)

    with reporting_damage(_FIX):
        listing, values = guarded(survey, path)
        variables = []
        for name, shape, label in listing:
            if name in values:
                variables += _variables(name, values[name])
            elif label not in ("cell", "struct"):
                kind = TEXT if label == "char" else REAL
                lengths = tuple(map(int, shape))
                variables.append(FileVariable(name, lengths, kind, partial(load, name)))
    yield variables


def _list(path: Path) -> _Listing:
    from scipy.io import matlab

    listing = []
    with path.open("rb") as file:
        # whosmat fails on objects such as strings and tables, which SciPy names "None".
        pieces = matlab.varmats_from_mat(file) if matlab.matfile_version(file)[0] else [("", file)]
        for piece in (piece for name, piece in pieces if name != "None"):
            listing += matlab.whosmat(piece)
            if piece.tell() > piece.seek(0, os.SEEK_END):
                raise EOFError("its last variable ends early")
    return [entry for entry in listing if entry[2].startswith(_CLASSES)]


def _read(path: Path, names: list[str]) -> dict[str, Any]:
    from scipy.io import loadmat

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        found = loadmat(file, variable_names=names)
    return {name: _plain(found[name]) for name in names}


def _plain(value: Any, depth: int = 0) -> Any:
    """Turn structs into dicts, sparse matrices into arrays, and what is no part into None."""
    if hasattr(value, "toarray"):
        if depth and math.prod(value.shape) > _LARGEST_SPARSE_FIELD:
            return None
        check_size("A sparse matrix", math.prod(value.shape))
        value = value.tocsc()
        value.check_format()
        return value.toarray()
    if type(value) is not np.ndarray or depth > MAX_DEPTH:
        return None
    if value.dtype.names:
        fields = value.dtype.names if value.size == 1 else ()
        return {name: _plain(value[name].item(), depth + 1) for name in fields} or None
    if value.dtype.hasobject:
        for index in np.ndindex(value.shape):
            value[index] = _plain(value[index], depth + 1)
    return "".join(value.ravel()) if value.dtype.kind == "U" else value


def _variables(name: str, value: Any) -> list[FileVariable]:
    if isinstance(value, dict):
        return [one for key, field in value.items() for one in _variables(f"{name}/{key}", field)]
    if isinstance(value, str):
        return [FileVariable(name, (), TEXT, lambda: value)]
    if value is None:
        return [FileVariable(name)]
    if not value.dtype.hasobject:
        return [FileVariable(name, value.shape, kind_of(value.dtype), lambda: value)]
    cells = [_variables(name, None if isinstance(cell, dict) else cell)[0] for cell in value.flat]
    return [cell_array(name, value.shape, lambda: cells)]


def write_matlab(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """Write a file of version 7. Vectors become columns, as in the paper's appendix."""
    from scipy.io import savemat

    for name, values in arrays.items():
        if (size := np.asarray(values).nbytes) > _LARGEST_VARIABLE:
            raise LyapdistError(
                f"{name} takes {size / 2**30:.1f} GiB, and a variable of a .mat file holds under "
                "4 GiB. Write an .nc or .npz file."
            )

    savemat(file, dict(arrays), oned_as="column", do_compression=True, long_field_names=True)
