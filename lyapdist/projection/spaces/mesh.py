"""Quadrature and derivatives on a mesh of any cells, for values on its cells or on its points.

The gradient is a least-squares fit to the nearest neighbours, so it is exact for a linear field.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.projection.spaces.cells import Cells, dot, find_sides
from lyapdist.projection.spaces.space import Indices, Space

_ROWS_AT_ONCE = 2000
# The least that the squares of the unit vectors to a stencil's points may sum to, along any line.
_WELL_SPREAD = 0.3
_SINGULAR = 1e-9


def sums(places: Indices, values: Array, count: int) -> Array:
    return np.asarray(np.bincount(places, values, count), dtype=float)


class MeshSpace(Space):
    """A space whose derivatives are too rough to preserve energy by themselves."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.shape = len(cells.directions), len(cells.origins)

    @cached_property
    def weights(self) -> Array:
        """Each cell's size, or each point's equal share of its cells."""
        is_volume = self.shape[0] == 3
        sized = self.cells.grid.compute_cell_sizes(
            length=False, area=not is_volume, volume=is_volume
        )
        sizes = np.abs(np.array(sized["Volume" if is_volume else "Area"]))
        if not self.cells.data_on_points:
            return sizes
        corners = self.cells.corners()
        return corners.T @ (sizes / np.diff(corners.indptr))

    def where(self, point: int) -> str:
        place = zip(self.cells.axes, self._positions[point], strict=True)
        return ", ".join(f"{axis} = {value:g}" for axis, value in place)

    def geometry(self) -> Mesh:
        return self.cells.as_mesh()

    def slopes(self, values: Array) -> Array:
        """The gradient: (point,) -> (direction, point)."""
        return np.array([derivative @ values for derivative in self._gradient])

    def on_boundary(self, velocity: Array, boundary: Array) -> tuple[Array, Array]:
        """A velocity (component, point) on the boundary's faces, and its flux through each."""
        raise NotImplementedError

    @property
    def _positions(self) -> Array:
        return self.cells.points if self.cells.data_on_points else self.cells.centres

    @cached_property
    def _gradient(self) -> list[sparse.csr_array]:
        back = self.cells.corners(joined=True)
        if self.cells.data_on_points:
            links = back.T.tocsr()[self.cells.twins]
        else:
            links = back
            back = back.T.tocsr()
        parts = []
        for start in range(0, links.shape[0], _ROWS_AT_ONCE):
            shared = (links[start : start + _ROWS_AT_ONCE] @ back).tocoo()
            parts.append(self._fit(shared, start))
        return [sparse.vstack(blocks, format="csr") for blocks in zip(*parts, strict=True)]

    def _fit(self, shared: sparse.coo_array, start: int) -> list[sparse.csr_array]:
        """The gradient's rows from `start` on. `shared` counts common points, or common cells."""
        dimensions = self.shape[0]
        count = shared.shape[0]
        own = np.arange(start, start + count, dtype=shared.row.dtype)
        selves = self.cells.twins[own] if self.cells.data_on_points else own
        is_other = shared.col != selves[shared.row]
        rows = shared.row[is_other]
        columns = shared.col[is_other]
        offsets = self.cells.shortest(self._positions[columns] - self._positions[rows + start])
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        units = offsets / distances

        def moments(chosen: NDArray[np.bool_], weights: Array) -> Array:
            products = (weights * units)[chosen, :, None] * units[chosen, None, :]
            entries = products.reshape(-1, dimensions**2).T
            totals = [sums(rows[chosen], entry, count) for entry in entries]
            return np.stack(totals, axis=1).reshape(count, dimensions, dimensions)

        # Neighbours across a face, or along an edge, and all that touch where those are too few.
        chosen = shared.data[is_other] >= dimensions
        spread = np.linalg.eigvalsh(moments(chosen, np.ones_like(distances)))[:, 0]
        chosen |= (spread < _WELL_SPREAD)[rows]
        # Along a line, points get a derivative of second order also on uneven steps. Cells get
        # that of linear interpolation to their faces, which is what finite volumes obey.
        weights = 1 / distances if self.cells.data_on_points else np.ones_like(distances)
        normal = moments(chosen, weights)
        extremes = np.linalg.eigvalsh(normal)
        if len(flat := np.flatnonzero(~(extremes[:, 0] > _SINGULAR * extremes[:, -1]))):
            raise LyapdistError(
                f"The mesh gives no gradient at {self.where(start + flat[0])}, where the "
                "neighbours lie in one line or plane. Use a larger box. A wedge, which stands for "
                "an axisymmetric flow, cannot be used."
            )
        rows = rows[chosen]
        columns = columns[chosen]
        pulls = (weights * units / distances)[chosen]
        entries = np.einsum("pij,pj->ip", np.linalg.inv(normal)[rows], pulls)
        places = np.r_[rows, own - start], np.r_[columns, own]
        return [
            sparse.csr_array((np.r_[one, -sums(rows, one, count)], places), shared.shape)
            for one in entries
        ]


class PointSpace(MeshSpace):
    """For values on the points. The viscous term is integrated by parts."""

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        slopes = self.slopes(values)
        points, areas = self._boundary
        # ∫ v Δu = ∮ v ∇u·n − ∫ ∇v·∇u
        diffusion = sums(points, dot(slopes[:, points], areas), len(values))
        for derivative, slope in zip(self._gradient, slopes, strict=True):
            diffusion -= derivative.T @ (self.weights * slope)
        return slopes, diffusion

    def pressure_force(self, pressure: Array) -> Array:
        """By parts, which leaves only the boundary's share for a flow without divergence."""
        points, areas = self._boundary
        force = np.zeros(self.shape)
        force[:, points] = -pressure[points] * areas
        return force

    def on_boundary(self, velocity: Array, boundary: Array) -> tuple[Array, Array]:
        points, areas = self._boundary
        return velocity[:, points], dot(velocity[:, points], areas)

    @cached_property
    def _boundary(self) -> tuple[Indices, Array]:
        """Its points, and each one's share of the outward areas. Inside, those cancel."""
        ((_, corners, areas, _),) = find_sides(self.cells)
        areas[self.cells.on_periodic_side(corners @ self.cells.points)] = 0
        shares = corners.T @ areas
        sizes = corners.T @ np.abs(areas).sum(axis=1)
        points = np.flatnonzero(np.abs(shares).sum(axis=1) > 1e-9 * sizes)
        return points, shares[points].T
