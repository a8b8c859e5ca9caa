"""Finite volumes for values on a mesh's cells, as the solvers that write such values have them.

Where cells are too coarse for the flow, its snapshots obey their solver's sums over faces far
better than they obey any other discretisation.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lyapdist.flows.spaces.cells import Cells
from lyapdist.flows.spaces.faces import Faces, dot, find_faces
from lyapdist.flows.spaces.mesh import MeshSpace, sums
from lyapdist.flows.spaces.points import PointSpace
from lyapdist.galerkin.arrays import Array

_CLOSED = 0.8  # flux at the boundary over that in the cells: 1 if open, 0 to 0.7 at walls


def mesh_space(cells: Cells) -> "PointSpace | CellSpace":
    return PointSpace(cells) if cells.data_on_points else CellSpace(cells)


class CellSpace(MeshSpace):
    # For each outer face: whether the flow goes on to it as it does inside, as at a box's cut,
    # with no condition from its solver. And whether what crosses it leaves the domain.
    _is_smooth: NDArray[np.bool_] | bool = True
    _is_open: NDArray[np.bool_] | bool = True

    def fit_boundary(self, velocities: list[Array]) -> None:
        """Only the cells' values are used, since a VTK copy may hold no others."""
        faces = self._faces
        cells = self.cells
        owners = faces.owners[faces.outer]
        areas = faces.areas[:, faces.outer]
        rises, lacks = map(np.array, zip(*map(self._to_boundary, velocities), strict=True))
        # A face is smooth if extrapolation leaves the modes less outflow than no rise at all does.
        pairs = (zip(self._gradient, velocity, strict=True) for velocity in velocities[1:])
        outflows = np.array([sum(slope[owners] @ u for slope, u in pair) for pair in pairs])
        outflows *= self.weights[owners] * self._outer_shares
        rounding = 1e-6 * np.sum(rises[1:] ** 2, axis=(0, 1)) * dot(areas, areas)
        self._is_smooth = dot(outflows, outflows) <= dot(lacks[1:], lacks[1:]) + rounding
        # If the flux falls off on the way from the cells to the boundary, the domain is closed.
        is_open = ~cells.on_periodic_side(cells.centres[owners] + faces.offsets[:, faces.outer].T)
        inside = np.array([dot(velocity[:, owners], areas) * is_open for velocity in velocities])
        fluxes = inside + np.sum(rises * areas, axis=1)
        crossing = np.sum((fluxes - _CLOSED * inside) * inside, axis=1)
        is_closed = crossing[:2].max() <= 0
        self._is_open = is_open & ~is_closed

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        faces = self._faces
        slopes = self.slopes(values)
        # ∇u·S: along the line between two centres from their values, and the rest from the slopes.
        fluxes = -faces.conductances * (faces.signs @ values)
        for slope, area, step in zip(slopes, faces.areas, faces.steps, strict=True):
            fluxes += (area - faces.conductances * step) * faces.interpolate(slope)
        return slopes, faces.signs.T @ fluxes

    def on_boundary(self, velocity: Array) -> tuple[Array, Array]:
        faces = self._faces
        values = velocity[:, faces.owners[faces.outer]] + self._outer_jumps(velocity)
        return values, dot(values, faces.areas[:, faces.outer]) * self._is_open

    def on_faces(self, velocity: Array) -> Array:
        faces = self._faces
        count = len(velocity)
        factors = np.zeros((2 * count + 1, len(faces.owners)))
        for index, outer_jumps in enumerate(self._outer_jumps(velocity)):
            own = velocity[index, faces.owners]
            jumps = -(faces.signs @ velocity[index])
            jumps[faces.outer] = outer_jumps
            steps = faces.shares * jumps
            steps[faces.outer] = outer_jumps
            factors[index] = own + jumps - steps
            factors[count + 1 + index] = jumps
            factors[count] += (own + steps) * faces.areas[index]
        return factors

    def upwinding(self, flux: Array, values: Array) -> Array:
        faces = self._faces
        is_in = flux < 0
        upwind = np.where(is_in, faces.neighbours, faces.owners)
        change = values[upwind] - faces.interpolate(values)
        for slope, offset, step in zip(
            self.slopes(values), faces.offsets, faces.steps, strict=True
        ):
            change += slope[upwind] * (offset - is_in * step)
        change[faces.outer] = 0
        return -(faces.signs.T @ (flux * change))

    def _outer_jumps(self, velocity: Array) -> Array:
        """At a condition, a face has its cell's velocity, but the flux that conserves its mass."""
        (rise, lack) = self._to_boundary(velocity)
        areas = self._faces.areas[:, self._faces.outer]
        return np.where(self._is_smooth, rise, lack * areas / dot(areas, areas))

    def _to_boundary(self, velocity: Array) -> tuple[Array, Array]:
        """How much the velocity rises from its cell to each outer face, (component, face), and
        the flux that the face lacks without any rise for the cell to conserve mass."""
        rise, lacks = self._boundary_operators
        lack = np.sum([one @ values for one, values in zip(lacks, velocity, strict=True)], axis=0)
        return np.array([rise @ values for values in velocity]), lack

    @cached_property
    def _boundary_operators(self) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        gradient = self._gradient
        faces = self._faces
        diagonal = sparse.diags_array
        owners = faces.owners[faces.outer]
        pairs = zip(gradient, faces.offsets[:, faces.outer], strict=True)
        rise = sum(diagonal(offset) @ derivative[owners] for derivative, offset in pairs)
        inflow = faces.signs[:, owners] @ diagonal(-self._outer_shares)
        near = np.flatnonzero(np.diff(inflow.indptr))
        signs = faces.signs[near]
        to_faces = signs.maximum(0) - diagonal(faces.shares[near]) @ signs
        return rise, [inflow[near].T @ diagonal(area[near]) @ to_faces for area in faces.areas]

    @property
    def _outer_shares(self) -> Array:
        """How the outer faces of one cell share what it lacks."""
        faces = self._faces
        owners = faces.owners[faces.outer]
        areas = faces.areas[:, faces.outer]
        return dot(areas, areas) / sums(owners, dot(areas, areas), self.shape[1])[owners]

    @cached_property
    def _faces(self) -> Faces:
        return find_faces(self.cells)
