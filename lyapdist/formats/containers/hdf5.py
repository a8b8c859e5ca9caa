"""NetCDF-4 and plain HDF5 files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from lyapdist.formats.containers.conventions import decode_netcdf
from lyapdist.formats.containers.guard import guarded
from lyapdist.formats.containers.variables import (
    MAX_DEPTH,
    FileVariable,
    attribute_variables,
    check_size,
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


def try_hdf5(path: Path) -> None:
    """Raise if the library crashes or hangs on the file's attributes or labels, as it can."""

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
    """Every group and dataset, by path. Links and MATLAB's own "#" groups are passed over."""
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
    return variables + attribute_variables(file.attrs)
