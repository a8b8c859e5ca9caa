"""MATLAB 7.3 files: HDF5 in which every array's axes are reversed."""

import math
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from lyapdist.formats.containers.hdf5 import check_chunks, text_attribute, walk
from lyapdist.formats.containers.variables import (
    NUMERIC_CLASSES,
    REAL,
    TEXT,
    FileVariable,
    check_size,
    kind_of,
    stack_cells,
)
from lyapdist.galerkin.model import MAX_MODES


def is_matlab73(file: h5py.File) -> bool:
    return any("MATLAB_class" in node.attrs for _, node in walk(file))


def matlab73_variables(file: h5py.File) -> list[FileVariable]:
    nodes = dict(walk(file))
    return [
        _variable(name, node)
        for name, node in nodes.items()
        if (isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs)
        and "MATLAB_sparse" not in node.parent.attrs
    ]


def _variable(name: str, node: Any, inside_cell: bool = False) -> FileVariable:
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
            return [_variable(name, node.file[link], True) for link in _read(node).ravel()]

        if math.prod(shape) > MAX_MODES:
            return FileVariable(name, kind=f"more cells than the limit of {MAX_MODES}", cells=cells)
        return replace(stack_cells(name, shape, cells()), cells=cells)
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
