"""The cells that a model is made on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyvista as pv
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.projection.spaces.space import Indices

FLAT = 1e-6  # of the mesh's size


@dataclass(frozen=True)
class Cells:
    """A `grid` of areas in a plane, or of volumes, and the `directions` that it extends in.

    `origins` says which of the file's cells, or points, has each value of a field.
    """

    grid: pv.UnstructuredGrid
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
        if (grid.celltypes == pv.CellType.POLYHEDRON).any():
            cells = np.concatenate([_with_faces(cell) for cell in grid.cell])
        return Mesh(
            np.asarray(grid.points), cells, grid.celltypes.astype(np.int64), self.data_on_points
        )


def _with_faces(cell: pv.Cell) -> list[int]:
    numbers = cell.point_ids
    if cell.type == pv.CellType.POLYHEDRON:
        numbers = [cell.n_faces]
        for face in cell.faces:
            numbers += [face.n_points, *face.point_ids]
    return [len(numbers), *numbers]
