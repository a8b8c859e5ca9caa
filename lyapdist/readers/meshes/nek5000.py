"""The field files of Nek5000 and nekRS, as cells between the points of their spectral elements.

VTK's reader is not used: it gives wrong values, without an error, for a file that is cut short or
whose elements come in another order, as after a restart on other processors.
"""

import glob
import itertools
import math
import re
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyvista as pv
from scipy import sparse
from scipy.spatial import KDTree

from lyapdist.errors import LyapdistError
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers import indexes, listing
from lyapdist.readers.meshes.snapshots import mesh_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times
from lyapdist.text import naming, read_bytes

_HEADER_BYTES = 132
_BYTE_ORDER_MARK = 6.54321
_HEADER = re.compile(
    rb"#std +([48]) +(\d+) +(\d+) +(\d+) +(\d+) +(\d+) +([-+]?\d*\.?\d+(?:[Ee][-+]?\d\d?)?)"
    rb" +\d+ +\d+ +\d+ +((?:[XUPT] *|S[ \d]\d *)+)(?:(?<= )|\0)"
)


class _File(NamedTuple):
    """Some `elements` of the `total`, each with points of `shape` (z, y, x).

    `fields` has the place in the file and the number of components of X, U and P.
    """

    path: Path
    time: float
    dtype: np.dtype
    shape: tuple[int, int, int]
    elements: int
    total: int
    fields: dict[str, tuple[int, int]]


def nek5000_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """Read field files, or those that the index of each restart lists."""
    warnings = []
    if files[0].suffix.lower() == ".nek5000":
        listing.check_restarts(files)
        listed = [indexes.nek5000_files(index) for index in files]
        files = [file for some in listed for file in some]
        if unlisted := sorted({one for some in listed for one in _siblings(some[0])} - set(files)):
            warnings.append(
                f"{len(unlisted):,} field files, from {unlisted[0].name} on, are left out, since "
                "the index does not list them. To use all, name them with a pattern."
            )
    dumps = _dumps(files)
    snapshots = [dump for dump in dumps if "U" in dump[0].fields]
    if not snapshots:
        raise listing.NoFlow(f"{files[0]} holds no velocity. Name the files that do.")
    with_mesh = next((dump for dump in dumps if "X" in dump[0].fields), None)
    with_mesh = with_mesh or _dumps([_siblings(file.path)[0] for file in dumps[0]])[0]
    if "X" not in with_mesh[0].fields:
        raise LyapdistError(f"No file from {files[0]} on holds the mesh. Add the run's first.")
    elements = _elements(with_mesh)[0]
    with naming(with_mesh[0].path):
        grid, origins = _cells(_field(with_mesh, "X"), with_mesh[0].shape)

    def read(index: int) -> pv.DataSet:
        dump = snapshots[index]
        if dump[0].shape != with_mesh[0].shape or not np.array_equal(_elements(dump)[0], elements):
            raise LyapdistError(
                f"{dump[0].path} has other elements or another order than {with_mesh[0].path.name}."
                " Use the files of one mesh."
            )
        snapshot = pv.UnstructuredGrid()
        snapshot.CopyStructure(grid)
        if "X" in dump[0].fields:
            snapshot.SetPoints(pv.vtk_points(_in_space(_field(dump, "X")[origins])))
        snapshot.point_data["Velocity"] = _field(dump, "U")[origins]
        if "P" in dump[0].fields:
            snapshot.point_data["Pressure"] = _field(dump, "P")[origins, 0]
        return snapshot

    stamps = [dump[0].time for dump in snapshots]
    timeline = choose_times(stamps, options, "the header of each field file")
    timeline = timeline._replace(warnings=(*timeline.warnings, *warnings))
    return mesh_source(timeline, read, [dump[0].path for dump in snapshots], options)


def _siblings(file: Path) -> list[Path]:
    """List the files of all times that the same processor wrote."""
    pattern = f"{glob.escape(file.stem)}.f[0-9][0-9][0-9][0-9]*[0-9]"
    return sorted({file, *file.parent.glob(pattern)})


def _dumps(files: list[Path]) -> list[list[_File]]:
    """Group the files of each time. Each restart, in a folder of its own, counts from 1 again."""
    legs: dict[str, list[list[_File]]] = {}
    for file in map(_header, files):
        same = legs.setdefault(file.path.suffix, [[]])
        is_whole = same[-1] and sum(one.elements for one in same[-1]) >= same[-1][0].total
        if is_whole and file.path.parent != same[-1][0].path.parent:
            same.append([])
        same[-1].append(file)
    dumps = [dump for same in legs.values() for dump in same]
    folders = {folder: i for i, folder in enumerate(dict.fromkeys(one.parent for one in files))}
    dumps.sort(key=lambda dump: (folders[dump[0].path.parent], dump[0].path.suffix.zfill(12)))
    for dump in dumps:
        held = sum(file.elements for file in dump)
        kinds = {(file.shape, *file.fields) for file in dump}
        if held > dump[0].total or len(kinds) > 1:
            raise LyapdistError(
                f"{dump[0].path} and {dump[-1].path.name} belong to different series. Name one, "
                f'with a pattern such as "{dump[-1].path.stem}.f*".'
            )
        if held < dump[0].total:
            raise LyapdistError(
                f"{dump[0].path} and its kin hold {held:,} of {dump[0].total:,} elements. Give the "
                "files of all processors."
            )
    return dumps


def _header(path: Path) -> _File:
    start = read_bytes(path, _HEADER_BYTES + 4)
    words = _HEADER.match(start)
    mark = start[_HEADER_BYTES:].ljust(4)
    orders = [one for one in "<>" if mark == struct.pack(f"{one}f", _BYTE_ORDER_MARK)]
    if not words or not orders:
        raise LyapdistError(f"{path} lacks the header of a Nek5000 field. Write it again.")
    word_size, nx, ny, nz, elements, total = map(int, words.groups()[:6])
    if min(nx, ny) < 2 or min(nz, elements) < 1:
        raise LyapdistError(f"{path} is damaged: its header gives no cells. Write it again.")
    dimensions = 2 if nz == 1 else 3
    scalars = re.search(rb"S(\d\d)", words[8])
    components = {"X": dimensions, "U": dimensions, "P": 1, "T": 1}
    components["S"] = int(scalars[1]) if scalars else 0
    fields = {}
    end = _HEADER_BYTES + 4 + 4 * elements
    for name in (name for name in components if name.encode() in words[8]):
        fields[name] = end, components[name]
        end += components[name] * elements * nx * ny * nz * word_size
    if path.stat().st_size < end:
        raise LyapdistError(
            f"{path} is truncated: it has {path.stat().st_size:,} of {end:,} bytes. Write it "
            "again, or leave it out."
        )
    if start[:_HEADER_BYTES].rstrip(b" \0").endswith(b" T"):  # the pressure has points of its own
        fields.pop("P", None)
    dtype = np.dtype(f"{orders[0]}f{word_size}")
    return _File(path, float(words[7]), dtype, (nz, ny, nx), elements, total, fields)


def _elements(dump: list[_File]) -> tuple[np.ndarray, Indices]:
    """Read the elements' numbers in rising order, with the place of each in the files."""
    numbers = [
        np.fromfile(file.path, f"{file.dtype.byteorder}i4", file.elements, "", _HEADER_BYTES + 4)
        for file in dump
    ]
    distinct, order = np.unique(np.concatenate(numbers), return_index=True)
    if len(order) < dump[0].total:
        raise LyapdistError(f"{dump[0].path} is damaged: it repeats an element. Write it again.")
    return distinct, order


def _field(dump: list[_File], name: str) -> np.ndarray:
    """Read a field (point, component), with the elements in the order of their numbers."""
    values = []
    for file in dump:
        start, components = file.fields[name]
        count = file.elements * components * math.prod(file.shape)
        stored = np.fromfile(file.path, file.dtype, count, offset=start)
        values.append(stored.reshape(file.elements, components, -1))
    ordered = np.concatenate(values)[_elements(dump)[1]]
    return ordered.swapaxes(1, 2).reshape(-1, ordered.shape[1]).astype(f"f{ordered.itemsize}")


def _cells(points: np.ndarray, shape: tuple[int, int, int]) -> tuple[pv.UnstructuredGrid, Indices]:
    """Make the mesh, and say which of the elements' `points` it keeps. Neighbours share some."""
    nodes = np.arange(len(points)).reshape(-1, *shape)
    axes = [1 + axis for axis in range(3) if shape[axis] > 1]
    with np.errstate(all="ignore"):
        steps = [np.linalg.norm(np.diff(points[nodes], axis=axis), axis=-1).min() for axis in axes]
        if not (np.abs(points).max() < 1e15 and min(steps) > 0):
            raise LyapdistError("Its mesh is damaged: points are NaN or coincide. Write it again.")
    on_faces = np.unique(np.concatenate([nodes.take([0, -1], axis).ravel() for axis in axes]))
    twins = on_faces[KDTree(points[on_faces]).query_pairs(0.1 * min(steps), output_type="ndarray")]
    links = sparse.coo_array((np.ones(len(twins)), tuple(twins.T)), (len(points),) * 2)
    groups = sparse.csgraph.connected_components(links, directed=False)[1]
    _, origins, numbers = np.unique(groups, return_index=True, return_inverse=True)

    low, high = slice(None, -1), slice(1, None)
    layers = [slice(None)] if shape[0] == 1 else [low, high]
    around = [(low, low), (low, high), (high, high), (high, low)]
    corners = [nodes[:, z, y, x] for z, (y, x) in itertools.product(layers, around)]
    cells = numbers[np.stack(corners, axis=-1).reshape(-1, len(corners))]
    kind = pv.CellType.QUAD if shape[0] == 1 else pv.CellType.HEXAHEDRON
    return pv.UnstructuredGrid({kind: cells}, _in_space(points[origins])), origins


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
