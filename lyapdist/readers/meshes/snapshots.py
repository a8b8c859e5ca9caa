"""From any reader of meshes, which gives VTK's data for each time, to a source of snapshots."""

import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyvista as pv
from scipy.spatial import KDTree

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.spaces.cells import FLAT
from lyapdist.projection.spaces.mesh import PointSpace
from lyapdist.projection.spaces.space import Indices
from lyapdist.projection.spaces.volumes import CellSpace
from lyapdist.readers import roles
from lyapdist.readers.listing import NoFlow
from lyapdist.readers.meshes.domain import find_cells
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import BOUNDARY, PRESSURE, VELOCITY, SnapshotSource, Timeline
from lyapdist.text import naming

Blocks = list[pv.DataSet]
Patches = dict[str, pv.DataSet]  # blocks of one dimension less than the inside


def mesh_source(
    timeline: Timeline,
    read: Callable[[int], pv.DataObject],
    files: Sequence[Path],
    options: SourceOptions,
    imposed: Collection[str] = (),
    is_piv: bool = False,
) -> SnapshotSource:
    """Make a source of meshes. `read` takes a snapshot's index in `files`, which has one for each.

    `imposed` names the patches on which the solver was given the velocity. `is_piv` says that
    a PIV program may have written the files.
    """
    if not len(timeline.indices):
        raise LyapdistError("The files list no snapshot with a time. Check that they are whole.")
    start = int(timeline.indices[0])
    data = read(start)
    with naming(files[start]):
        first = _sort_blocks(data, options)
        mesh = _Mesh(*first, files[start], options, is_piv)
        parts = mesh.values(*first)

    def read_parts(index: int) -> dict[str, np.ndarray]:
        data = read(index)
        with naming(files[index]):
            return mesh.values(*_sort_blocks(data, options))

    cells = mesh.cells
    faces = mesh.faces[:, cells.directions]
    return SnapshotSource(
        timeline.times,
        PointSpace(cells) if cells.data_on_points else CellSpace(cells, faces),
        np.result_type(np.float32, parts.pop(VELOCITY).dtype),
        timeline.one_by_one(read_parts),
        {"times": timeline.note, **mesh.assumptions(options)},
        lambda snapshot: str(files[timeline.indices[snapshot]]),
        timeline.warnings,
        {name: values.shape for name, values in parts.items()},
        {name: faces for name, faces in mesh.patches.items() if name in imposed},
        is_measured=bool(mesh.marks),
    )


class _Mesh:
    """The first snapshot's cells and arrays. Later ones may number the same cells otherwise."""

    def __init__(
        self, inside: Blocks, patches: Patches, file: Path, options: SourceOptions, is_piv: bool
    ) -> None:
        self._file = file
        whole = pv.MultiBlock(inside).combine(merge_points=False) if inside[1:] else inside[0]
        # Where both have the velocity, the cells have the solver's own, and the points averages.
        self._on_points = _velocity_of(inside[0], options)[0] not in inside[0].cell_data
        self.cells = find_cells(whole, self._on_points, options)
        self._velocity = _velocity_of(inside[0], options, self.cells.axes)
        self._tolerance = FLAT * whole.length
        self._cell_count = _own_cells(inside)

        data = whole.point_data if self._on_points else whole.cell_data
        scalars = [name for name, values in data.items() if values.ndim == 1]
        self._pressure = roles.pressure_name(scalars, options)
        self.marks = roles.find_marks(scalars, is_piv, options)
        names = [name for name, patch in patches.items() if self._is_boundary(patch)]
        boundary = [patches[name] for name in names]
        ends = np.cumsum([patch.n_cells for patch in boundary]).tolist()
        self.patches = dict(zip(names, map(slice, [0, *ends], ends), strict=False))
        self.faces = _positions(boundary, on_points=False)
        self._pressure_on_faces = all(self._pressure in list(one.cell_data) for one in boundary)
        self._places = _positions(inside, self._on_points)[self.cells.origins]
        # Where blocks with these checksums keep the values of our places, and of our faces.
        self._checksums = list(map(_checksum, inside + boundary))
        self._numbers = self.cells.origins, np.arange(len(self.faces))

    def assumptions(self, options: SourceOptions) -> dict[str, str]:
        cells = self.cells
        place = "points" if self._on_points else "cells"
        periodic = f", periodic in {' and '.join(cells.periodic)}" if cells.periodic else ""
        count = cells.grid.n_cells
        assumptions = {
            "velocity": roles.described(self._velocity, options.velocity) + f", on the {place}",
            "axes": f"{', '.join(cells.axes)}, of a mesh with {count:,} cells{periodic}",
            "units": "those of the files, which are taken to agree",
        }
        if self.patches:
            assumptions["boundary"] = f"its own values on {', '.join(self.patches)}"
        elif not self._on_points:
            assumptions["boundary"] = (
                "the files hold no boundary values, so they are estimated from the cells. At "
                "walls, and above all at moving ones, that gives a poorer model"
            )
        if self._pressure:
            assumptions["pressure"] = self._pressure
        return assumptions | roles.described_marks(self.marks)

    def values(self, inside: Blocks, patches: Patches) -> dict[str, np.ndarray]:
        if not patches.keys() >= self.patches.keys():
            raise self._changed()
        boundary = [patches[name] for name in self.patches]
        if (checksums := list(map(_checksum, inside + boundary))) != self._checksums:
            if _own_cells(inside) != self._cell_count:
                raise self._changed()
            places = self._find(self._places, _positions(inside, self._on_points))
            self._numbers = places, self._find(self.faces, _positions(boundary, on_points=False))
            self._checksums = checksums
        places, faces = self._numbers
        velocity = self._vectors(inside, places)
        for name, mark in self.marks.items():
            marks = _gathered(inside, [name], self._on_points)[places, 0]
            velocity = np.where(mark.is_bad(marks), np.nan, velocity)
        parts = {VELOCITY: velocity}
        if boundary:
            parts[BOUNDARY] = self._vectors(boundary, faces)
        if self._pressure:
            parts[PRESSURE] = self._pressures(inside, places)
            if boundary and self._pressure_on_faces:
                parts[PRESSURE] = np.r_[parts[PRESSURE], self._pressures(boundary, faces)]
        return parts

    def _is_boundary(self, patch: pv.DataSet) -> bool:
        """Tell a patch of the boundary from the front or back of a layer that is a plane."""
        if self._on_points or not all(name in patch.cell_data for name in self._velocity):
            return False
        if len(self.cells.directions) == 3 or patch.GetMaxSpatialDimension() == 1:
            return True
        (across,) = {0, 1, 2} - set(self.cells.directions)
        heights = _positions([patch], on_points=False)[:, across]
        low, high = np.reshape(patch.bounds, (3, 2))[across]
        return bool((np.minimum(heights - low, high - heights) > self._tolerance).any())

    def _vectors(self, blocks: Blocks, wanted: Indices) -> np.ndarray:
        """Gather the velocity: (component, value)."""
        values = _gathered(blocks, self._velocity, self._on_points)
        directions = self.cells.directions
        if values.shape[1] not in (3, len(directions)):
            raise LyapdistError(
                f"{' and '.join(self._velocity)} has {values.shape[1]} components, but the mesh "
                f"has {len(directions)} dimensions. Name the velocity with the option velocity."
            )
        return values[wanted].T[directions if values.shape[1] == 3 else slice(None)]

    def _pressures(self, blocks: Blocks, wanted: Indices) -> np.ndarray:
        """Gather the pressure, or NaN if it is missing, since the model can do without."""
        try:
            return _gathered(blocks, [str(self._pressure)], self._on_points)[wanted, 0]
        except LyapdistError:
            return np.full(len(wanted), np.nan)

    def _find(self, wanted: Array, among: Array) -> Indices:
        distances, found = KDTree(among).query(wanted, distance_upper_bound=self._tolerance)
        if np.isinf(distances).any():
            raise self._changed()
        return np.asarray(found)

    def _changed(self) -> LyapdistError:
        return LyapdistError(
            f"Its mesh is not that of {self._file.name}. It may be half written. A mesh that moves "
            "or changes cannot be used: resample the snapshots onto one."
        )


def _own_cells(blocks: Blocks) -> int:
    """Count the cells, without those that a partition copies from its neighbours."""
    marks = [one.cell_data["vtkGhostType"] for one in blocks if "vtkGhostType" in one.cell_data]
    return sum(block.n_cells for block in blocks) - sum(int(np.count_nonzero(one)) for one in marks)


def _sort_blocks(data: pv.DataObject, options: SourceOptions) -> tuple[Blocks, Patches]:
    """Find the inner blocks that have a velocity, and the patches."""
    leaves = list(named_blocks(data))
    if not leaves:
        raise NoFlow("It has no cells. Save the mesh together with the velocity.")
    if not all(np.abs(np.asarray(leaf.points)).max() < 1e15 for _, leaf in leaves):  # VTK crashes
        raise LyapdistError("Its mesh is damaged: some points are NaN or huge. Write it again.")
    dimension = max(leaf.GetMaxSpatialDimension() for _, leaf in leaves)
    volumes = [(name, leaf) for name, leaf in leaves if leaf.GetMaxSpatialDimension() == dimension]
    # Beside OpenFOAM's inner mesh there may be its zones, which have the same cells again.
    internal = [leaf for name, leaf in volumes if name.lower() in ("internal", "internalmesh")]
    candidates = _joined(internal or [leaf for _, leaf in volumes])
    inside = [leaf for leaf in candidates if velocity_dimension(leaf, options)]
    if not inside:
        _velocity_of(candidates[0], options)  # says what is there instead
        raise NoFlow("It has only points. Save the mesh together with the velocity.")
    for leaf in inside:
        roles.refuse_unknown_marks({**leaf.point_data, **leaf.cell_data}, options)
    patches: Patches = {}
    for name, leaf in leaves:
        if leaf.GetMaxSpatialDimension() == dimension - 1:
            patches[f"{name} {len(patches)}" if name in patches else name] = leaf
    return inside, patches


def _velocity_of(block: pv.DataSet, options: SourceOptions, axes: Sequence[str] = ()) -> list[str]:
    data = {**block.point_data, **block.cell_data}
    extents = np.ptp(np.reshape(block.bounds, (3, 2)), axis=1)
    widest = sorted("xyz"[direction] for direction in np.argsort(extents)[1:])
    vectors = [name for name, values in data.items() if values.shape[1:] in ((2,), (3,))]
    return roles.velocity_names(axes or widest, list(data), options, vectors)


def _gathered(blocks: Blocks, arrays: Sequence[str], on_points: bool) -> np.ndarray:
    """Put the `arrays` side by side, of one block after another: (value, column)."""
    parts = []
    for block in blocks:
        data = block.point_data if on_points else block.cell_data
        for name in arrays:
            if name not in data:
                raise LyapdistError(
                    f"A part of it has no {name!r}, which the first snapshot has there. It may be "
                    "half written: write it again, or leave its time out with start or stop."
                )
        parts.append(np.column_stack([data[name] for name in arrays]))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _positions(blocks: Blocks, on_points: bool) -> Array:
    """List the points, or the means of the cells' corners, of all blocks: (value, 3)."""
    parts = [np.zeros((0, 3))]
    for block in blocks:
        points = np.asarray(block.points, float)
        if not on_points:
            grid = block.cast_to_unstructured_grid()
            starts = np.asarray(grid.cell_offsets)
            corners = np.asarray(grid.cell_connectivity)
            sums = [np.add.reduceat(along[corners], starts[:-1]) for along in points.T]
            points = np.column_stack(sums) / np.diff(starts)[:, None]
        parts.append(points)
    return np.concatenate(parts)


def _checksum(block: pv.DataSet) -> tuple[int, ...]:
    """Sum the points and the corners, so as to tell cells that moved or were numbered anew."""
    corners = block.cell_connectivity if isinstance(block, pv.UnstructuredGrid) else ()
    sums = (zlib.crc32(np.ascontiguousarray(array).data) for array in (block.points, corners))
    return block.n_points, block.n_cells, *sums


def named_blocks(data: object, name: str = "") -> Iterator[tuple[str, pv.DataSet]]:
    """Yield the blocks that have cells, however deep they lie."""
    if isinstance(data, pv.MultiBlock):
        for key, block in zip(data.keys(), data, strict=True):
            yield from named_blocks(block, (key or "").strip())
    elif isinstance(data, pv.PartitionedDataSet):
        for block in data:
            yield from named_blocks(block, name)
    elif isinstance(data, pv.DataSet) and data.n_cells:
        yield name, data


def _joined(blocks: Blocks) -> Blocks:
    """Make one block of those with the same cells, as XDMF has one for each variable."""
    if len(blocks) == 1:
        return blocks
    distinct: dict[object, pv.DataSet] = {}
    for block in blocks:
        joined = distinct.setdefault(_checksum(block), block.copy(deep=False))
        joined.point_data.update(dict(block.point_data))
        joined.cell_data.update(dict(block.cell_data))
    return list(distinct.values())


def velocity_dimension(data: pv.DataObject, options: SourceOptions) -> int:
    """Return the highest dimension of the cells that have a velocity, or 0 if none have."""
    dimension = 0
    for _, leaf in named_blocks(data):
        with suppress(LyapdistError):
            _velocity_of(leaf, options)
            dimension = max(dimension, leaf.GetMaxSpatialDimension())
    return dimension
