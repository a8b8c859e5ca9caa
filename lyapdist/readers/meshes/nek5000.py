"""The field files of Nek5000 and nekRS, as cells between the points of their spectral elements.

VTK's reader is not used: it gives wrong values, without an error, for a file that is cut short or
whose elements come in another order, as after a restart on other processors.
"""

import itertools
import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyvista as pv
from scipy import sparse
from scipy.spatial import KDTree

from lyapdist.errors import LyapdistError
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers import formats, listings
from lyapdist.readers.meshes.series import mesh_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times
from lyapdist.text import read_bytes

_HEADER_BYTES = 132
_BYTE_ORDER_MARK = 6.54321
_HEADER = re.compile(
    r"#std +([48]) +(\d+) +(\d+) +(\d+) +(\d+) +(\d+) +([-+.\dEe]+) +\d+ +\d+ +\d+ +([XUPTS\d ]+)"
)


@dataclass(frozen=True)
class _File:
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
    """`files` is an index, or field files."""
    warnings = []
    if files[0].suffix.lower() in formats.NEK5000.indexes:
        if len(files) > 1:
            raise LyapdistError(f"{files[0]} and {files[1]} each list a series. Name one.")
        index = files[0]
        files = listings.nek5000_files(index)
        if unlisted := sorted(set(_siblings(files[0])) - set(files)):
            warnings.append(
                f"{len(unlisted):,} field files, from {unlisted[0].name} on, are left out, since "
                f"{index.name} does not list them. To use all, name them with a pattern."
            )
    dumps = _dumps(files)
    snapshots = [dump for dump in dumps if "U" in dump[0].fields]
    if not snapshots:
        raise LyapdistError(f"{files[0]} holds no velocity. Name the files that do.")
    with_mesh = next((dump for dump in dumps if "X" in dump[0].fields), None)
    with_mesh = with_mesh or _dumps(_siblings(files[0])[:1])[0]
    if "X" not in with_mesh[0].fields:
        raise LyapdistError(f"No file from {files[0]} on holds the mesh. Add the run's first.")
    grid, origins = _cells(_field(with_mesh, "X"), with_mesh[0].shape)

    def read(index: int) -> pv.DataSet:
        dump = snapshots[index]
        if (dump[0].shape, dump[0].total) != (with_mesh[0].shape, with_mesh[0].total):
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

    stamps = np.array([dump[0].time for dump in snapshots])
    timeline = choose_times(stamps, options, "the header of each field file")
    timeline = replace(timeline, warnings=(*timeline.warnings, *warnings))
    return mesh_source(timeline, read, lambda index: snapshots[index][0].path, options)


def _siblings(file: Path) -> list[Path]:
    same_name = (one for one in file.parent.iterdir() if one.stem == file.stem)
    return sorted(one for one in same_name if formats.suffix_of(one) in formats.NEK5000.suffixes)


def _dumps(files: list[Path]) -> list[list[_File]]:
    """The files of each time. A large run writes its elements into several."""
    dumps: dict[str, list[_File]] = {}
    for path in sorted(files, key=lambda path: path.suffix):
        dumps.setdefault(path.suffix, []).append(_header(path))
    for dump in dumps.values():
        held = sum(file.elements for file in dump)
        if held > dump[0].total:
            raise LyapdistError(
                f"{dump[0].path} and {dump[-1].path.name} belong to different series. Name one, "
                f'with a pattern such as "{dump[-1].path.stem}.f*".'
            )
        if held < dump[0].total:
            raise LyapdistError(
                f"{dump[0].path} and its kin hold {held:,} of {dump[0].total:,} elements. Give the "
                "files of all processors."
            )
    return list(dumps.values())


def _header(path: Path) -> _File:
    start = read_bytes(path, _HEADER_BYTES + 4)
    words = _HEADER.match(start.decode("latin-1"))
    mark = start[_HEADER_BYTES:].ljust(4)
    orders = [one for one in "<>" if np.isclose(np.frombuffer(mark, f"{one}f4"), _BYTE_ORDER_MARK)]
    if not words or not orders:
        raise LyapdistError(f"{path} lacks the header of a Nek5000 field. Write it again.")
    word_size, nx, ny, nz, elements, total = map(int, words.groups()[:6])
    dimensions = 2 if nz == 1 else 3
    scalars = re.search(r"S(\d\d)", words[8])
    components = {"X": dimensions, "U": dimensions, "P": 1, "T": 1}
    components["S"] = int(scalars[1]) if scalars else 0
    fields = {}
    end = _HEADER_BYTES + 4 + 4 * elements
    for name in (name for name in components if name in words[8]):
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


def _field(dump: list[_File], name: str) -> np.ndarray:
    """(point, component), with the elements in the order of their numbers."""
    numbers = []
    values = []
    for file in dump:
        start, components = file.fields[name]
        whole_number = np.dtype("i4").newbyteorder(file.dtype.byteorder)
        numbers.append(np.fromfile(file.path, whole_number, file.elements, "", _HEADER_BYTES + 4))
        shape = file.elements, components, int(np.prod(file.shape))
        values.append(
            np.fromfile(file.path, file.dtype, int(np.prod(shape)), "", start).reshape(shape)
        )
    ordered = np.concatenate(values)[np.argsort(np.concatenate(numbers), kind="stable")]
    return ordered.swapaxes(1, 2).reshape(-1, ordered.shape[1]).astype(f"f{ordered.itemsize}")


def _cells(points: np.ndarray, shape: tuple[int, int, int]) -> tuple[pv.UnstructuredGrid, Indices]:
    """The mesh, and which of the elements' `points` its own are. Neighbours share some."""
    nodes = np.arange(len(points)).reshape(-1, *shape)
    axes = [1 + axis for axis in range(3) if shape[axis] > 1]
    steps = (np.linalg.norm(np.diff(points[nodes], axis=axis), axis=-1).min() for axis in axes)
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
