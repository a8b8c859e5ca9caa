"""The cells that a model is made on, and their faces, which in two dimensions are edges."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.projection.spaces.space import Indices

_PIECES = 32
_POLYHEDRON = 42  # as VTK numbers the kinds of cells
FLAT = 1e-6  # of the mesh's size


@dataclass(frozen=True)
class Cells:
    """A `grid` of areas in a plane, or of volumes, and the `directions` that it extends in.

    `origins` says which of the file's cells, or points, has each value of a field.
    """

    grid: Any  # PyVista's UnstructuredGrid, which a build from a grid must not import
    directions: list[int]
    origins: Indices
    data_on_points: bool
    periodic: tuple[str, ...] = ()

    @property
    def axes(self) -> list[str]:
        return ["xyz"[direction] for direction in self.directions]

    @cached_property
    def points(self) -> Array:
        """(point, direction)."""
        return np.asarray(self.grid.points)[:, self.directions]

    @cached_property
    def centres(self) -> Array:
        """The cells' centroids, (cell, direction), as far as their corners tell."""
        corners = self.corners()
        return corners @ self.points / np.diff(corners.indptr)[:, None]

    @cached_property
    def twins(self) -> Indices:
        """Each point itself, or if it repeats one a period before it, that one."""
        twins = np.arange(len(self.points))
        for _, low, high in self._seams.values():
            twins[high] = low
        return twins[twins[twins]]

    @cached_property
    def _seams(self) -> dict[int, tuple[float, Indices, Indices]]:
        """For each periodic axis whose two ends have the same points: its period, and those."""
        seams = {}
        tolerance = 10 * FLAT * self.grid.length
        for axis in map(self.axes.index, self.periodic):
            places = self.points[:, axis] - self.points[:, axis].min()
            low, high = (np.flatnonzero(abs(places - end) < tolerance) for end in (0, places.max()))
            across = np.delete(self.points, axis, axis=1)
            gaps, nearest = KDTree(across[low]).query(across[high])
            # Of only two layers, each would be the other's neighbour on both sides.
            layers = np.count_nonzero(np.diff(np.sort(places)) > tolerance)
            if layers > 2 and gaps.max() < tolerance:
                seams[axis] = places.max(), low[nearest], high
        return seams

    def corners(self, joined: bool = False) -> sparse.csr_array:
        """(cell, point): 1 where the point belongs to the cell, or if `joined` its twin does."""
        points = np.asarray(self.grid.cell_connectivity, np.int32)
        points = self.twins[points].astype(np.int32) if joined else points
        starts = np.asarray(self.grid.cell_offsets, np.int32)
        ones = np.ones(len(points), np.int16)
        return sparse.csr_array((ones, points, starts), (self.grid.n_cells, self.grid.n_points))

    def shortest(self, steps: Array) -> Array:
        """The `steps` (step, direction) between neighbours, taken across a period if shorter."""
        for axis, (period, *_) in self._seams.items():
            steps[:, axis] -= period * np.rint(steps[:, axis] / period)
        return steps

    def on_periodic_side(self, places: Array) -> NDArray[np.bool_]:
        """Which `places` (place, direction) lie where what leaves comes in again."""
        axes = [self.axes.index(axis) for axis in self.periodic]
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        return np.any((abs(2 * places - low - high) > (1 - 1e-5) * (high - low))[:, axes], axis=1)

    def as_mesh(self) -> Mesh:
        """The cells as plain arrays, which need no PyVista."""
        grid = self.grid
        cells = np.asarray(self.grid.cells, np.int64)
        if (grid.celltypes == _POLYHEDRON).any():
            cells = np.concatenate([_with_faces(cell) for cell in grid.cell])
        kinds = grid.celltypes.astype(np.int64)
        return Mesh(np.asarray(grid.points), cells, kinds, self.data_on_points)


def _with_faces(cell: Any) -> list[int]:
    numbers = cell.point_ids
    if cell.type == _POLYHEDRON:
        numbers = [cell.n_faces]
        for face in cell.faces:
            numbers += [face.n_points, *face.point_ids]
    return [len(numbers), *numbers]


class Faces(NamedTuple):
    """Each face once, with the `outer` ones last. Vectors are (direction, face).

    `areas` point out of a face's owner. From that one's centre, `offsets` lead to the face, and
    `steps` to its neighbour; `shares` of a step reach the face. `conductances` are the areas over
    the steps' lengths across them. An outer face has no step, and its owner as its neighbour.
    `signs` (face, cell) is 1 for the owner, and −1 for another neighbour.
    """

    outer: slice
    owners: Indices
    neighbours: Indices
    signs: sparse.csr_array
    areas: Array
    offsets: Array
    steps: Array
    shares: Array
    conductances: Array

    def interpolate(self, values: Array) -> Array:
        """From the cells to the faces. An outer face gets its cell's value."""
        return values[self.owners] - self.shares * (self.signs @ values)


def dot(first: Array, second: Array) -> Array:
    """Of vectors (direction, face)."""
    return np.asarray(np.einsum("df,df->f", first, second))


def find_sides(cells: Cells) -> Iterator[tuple[Indices, sparse.csr_array, Array, Array]]:
    """Yield the faces of a few cells at a time. Data on a volume's points needs only outer ones.

    Each has its cell, its corners (face, point), its outward area (face, direction), and its
    offset from the cell's centre.
    """
    grid = cells.grid.copy(deep=False)
    grid.cell_data["cell"] = np.arange(grid.n_cells)
    grid.point_data["point"] = np.arange(grid.n_points)
    is_volume = len(cells.directions) == 3
    points = cells.points
    pieces = iter([grid])
    if is_volume and not cells.data_on_points:
        runs = np.array_split(np.arange(grid.n_cells), min(_PIECES, 1 + grid.n_cells // 1000))
        pieces = (grid.extract_cells(run.tolist()).separate_cells() for run in runs)
    for piece in pieces:
        surface = piece.extract_surface(
            algorithm="dataset_surface", nonlinear_subdivision=int(cells.data_on_points)
        ).cast_to_unstructured_grid()
        owners = np.array(surface.cell_data["cell"])
        starts = polygons = np.array(surface.cell_offsets, np.intp)
        connectivity = np.asarray(surface.cell_connectivity, np.intp)
        first = np.array(surface.point_data["point"])[connectivity]
        second = np.roll(first, -1)
        second[starts[1:] - 1] = first[starts[:-1]]
        if is_volume:
            origins = np.repeat(points[first[starts[:-1]]], np.diff(starts), axis=0)
            twice = np.cross(points[first] - origins, points[second] - origins)
            areas = np.add.reduceat(twice, starts[:-1]) / 2
            members = first
        else:
            areas = (points[second] - points[first])[:, ::-1] * [1, -1]
            owners = np.repeat(owners, np.diff(starts))
            members = np.c_[first, second].ravel()
            starts = 2 * np.arange(len(owners) + 1)
        shares = np.repeat(1 / np.diff(starts), np.diff(starts))
        corners = sparse.csr_array((shares, members, starts), (len(owners), len(points)))
        offsets = corners @ points - cells.centres[owners]
        outward = np.einsum("fd,fd->f", areas, offsets)
        if not is_volume:  # the sense of a whole polygon, which need not be convex
            outward = np.repeat(np.add.reduceat(outward, polygons[:-1]), np.diff(polygons))
        yield owners, corners, areas * np.sign(outward)[:, None], offsets


def find_faces(cells: Cells) -> Faces:
    """Join the sides that have the same corners, also across a period."""
    # The sum of a side's random labels tells it from all others.
    labels = np.random.default_rng(0).integers(2**63, size=cells.grid.n_points, dtype=np.uint64)
    labels = labels[cells.twins]
    parts = []
    for owners, corners, areas, offsets in find_sides(cells):
        keys = np.add.reduceat(labels[corners.indices], corners.indptr[:-1])
        is_face = areas.any(axis=1)  # a collapsed side is none
        parts.append([values[is_face] for values in (keys, owners, areas, offsets)])
    keys, owners, areas, offsets = map(np.concatenate, zip(*parts, strict=True))
    del parts
    first, second = _pairs(keys)
    count = len(first)
    inner = np.count_nonzero(first != second)
    areas, offsets = areas[first].T.copy(), offsets[first].T.copy()
    owners, neighbours = owners[first], owners[second]
    starts = np.r_[0 : 2 * inner : 2, 2 * inner : count + inner + 1].astype(np.int32)
    members = np.r_[np.c_[owners, neighbours][:inner].ravel(), owners[inner:]].astype(np.int32)
    ones = np.r_[np.tile([1.0, -1], inner), np.ones(count - inner)]
    signs = sparse.csr_array((ones, members, starts), (count, cells.grid.n_cells))
    steps = cells.shortest(np.array([one[neighbours] - one[owners] for one in cells.centres.T]).T).T
    across = np.where(first == second, np.inf, np.abs(dot(steps, areas)))
    shares = (dot(offsets, areas) / across).clip(0, 1)
    conductances = dot(areas, areas) / across
    return Faces(
        slice(inner, None), owners, neighbours, signs, areas, offsets, steps, shares, conductances
    )


def _pairs(keys: np.ndarray) -> tuple[Indices, Indices]:
    """Where each key is first and where last: in order, but those that come once at the end."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.r_[True, np.diff(keys[order]) != 0])
    first, last = order[starts], order[np.r_[starts[1:], 0] - 1]
    order = np.lexsort((first, first == last))
    return first[order], last[order]
