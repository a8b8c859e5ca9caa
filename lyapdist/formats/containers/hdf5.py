"""HDF5 files: plain ones, NetCDF-4, and MATLAB 7.3, in which every array's axes are reversed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from lyapdist.formats.containers.netcdf import decode_netcdf
from lyapdist.formats.containers.variables import (
    MAX_DEPTH,
    NUMERIC_CLASSES,
    REAL,
    TEXT,
    FileVariable,
    attribute_variables,
    cell_array,
    check_size,
    guarded,
    kind_of,
    reporting_damage,
)
from lyapdist.text import decode


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    with reporting_damage():
        try_hdf5(path)
        file = _open(path)
    with file:
        yield file


def contents(path: Path) -> dict[str, list[str]]:
    """List a file's groups and datasets by their paths, with the names of their attributes."""
    with open_hdf5(path) as file, reporting_damage():
        return {name: list(node.attrs) for name, node in walk(file)}


def try_hdf5(path: Path) -> None:
    """Raise if the library crashes or hangs on the file's attributes or labels, as it can."""
    status = path.stat()
    _try_once(path.absolute(), status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=2**14)
def _try_once(path: Path, size: int, changed: int) -> None:
    def visit() -> None:
        with suppress(Exception), _open(path) as file:  # the reader reports any other damage
            for _, node in [("", file), *walk(file)]:
                for name in node.attrs:
                    with suppress(Exception):
                        node.attrs[name]
                if isinstance(node, h5py.Dataset) and node.dtype.hasobject and node.ndim < 2:
                    node[: 2**16] if node.ndim else node[()]

    guarded(visit, path)


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)  # cluster file systems often refuse locks
    except OSError:  # this process already holds the file open, with a lock
        return h5py.File(path, "r")


def walk(group: h5py.Group, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every group and dataset, by path. Links and MATLAB's own "#" groups are passed over."""
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        yield prefix + name, node
        if isinstance(node, h5py.Group) and prefix.count("/") < MAX_DEPTH:
            yield from walk(node, f"{prefix}{name}/")


def text_attribute(node: Any, name: str) -> str:
    return decode(node.attrs.get(name, ""))


def check_chunks(dataset: h5py.Dataset) -> None:
    check_size(f"A chunk of {dataset.name}", math.prod(dataset.chunks or ()))


def dataset_variable(name: str, dataset: h5py.Dataset) -> FileVariable:
    if dataset.shape is None or dataset.dtype.hasobject:
        return FileVariable(name)

    def load() -> Any:
        check_chunks(dataset)
        return decode_netcdf(dataset[()], dataset.attrs)

    dims = []
    if "DIMENSION_LIST" in dataset.attrs:
        dims = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in dataset.dims]
    units = text_attribute(dataset, "units")
    return FileVariable(name, dataset.shape, kind_of(dataset.dtype), load, tuple(dims), units)


def hdf5_variables(file: h5py.File) -> list[FileVariable]:
    variables = [
        dataset_variable(name, node)
        for name, node in walk(file)
        if isinstance(node, h5py.Dataset)
        and not text_attribute(node, "NAME").startswith("This is a netCDF dimension")
    ]
    return [*variables, *attribute_variables(file.attrs)]


def matlab73_variables(file: h5py.File) -> list[FileVariable]:
    return [
        _matlab_variable(name, node)
        for name, node in walk(file)
        if (isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs)
        and "MATLAB_sparse" not in node.parent.attrs
    ]


def _matlab_variable(name: str, node: Any, inside_cell: bool = False) -> FileVariable:
    if "MATLAB_sparse" in node.attrs:
        return _sparse(name, node)
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return FileVariable(name)
    if node.attrs.get("MATLAB_empty", 0):  # the data is the shape
        return FileVariable(name, (0, 0), REAL, list)
    shape = node.shape[::-1]
    if h5py.check_ref_dtype(node.dtype):
        if inside_cell:
            return FileVariable(name)

        def cells() -> list[FileVariable]:
            return [_matlab_variable(name, node.file[link], True) for link in _read(node).ravel()]

        return cell_array(name, shape, cells)
    matlab_class = text_attribute(node, "MATLAB_class")
    if matlab_class == "char":
        return FileVariable(name, shape, TEXT, lambda: "".join(map(chr, _read(node).ravel())))
    if node.dtype.hasobject or (matlab_class and not matlab_class.startswith(NUMERIC_CLASSES)):
        return FileVariable(name)
    return FileVariable(name, shape, kind_of(node.dtype), lambda: _read(node).T)


def _sparse(name: str, group: h5py.Group) -> FileVariable:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" not in group:
        return FileVariable(name, shape, REAL, lambda: np.zeros(shape))

    def load() -> Any:
        matrix = csc_array(tuple(_read(group[part]) for part in ("data", "ir", "jc")), shape)
        matrix.check_format()
        return matrix.toarray()

    return FileVariable(name, shape, kind_of(group["data"].dtype), load)


def _read(dataset: h5py.Dataset) -> Any:
    check_size(dataset.name, math.prod(dataset.shape))
    check_chunks(dataset)
    return np.asarray(dataset[()])
