"""Finite volumes for values on a mesh's cells, as the solvers that write such values have them.

Where cells are too coarse for the flow, its snapshots obey their solver's sums over faces far
better than they obey any other discretisation.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from lyapdist.galerkin.arrays import Array
from lyapdist.projection.spaces.cells import Cells, dot, find_faces
from lyapdist.projection.spaces.mesh import MeshSpace, sums

_CLOSED = 0.8  # flux at the boundary over that in the cells: 1 if open, 0 to 0.7 at walls
_SWEEPS = 16
_DAMPING = 0.8


class CellSpace(MeshSpace):
    """Sums over faces, for which it must be `prepare`d.

    A `boundary` is the velocity (component, face) that the source gives on the faces with the
    centres `given` (face, direction). At other outer faces, the cells tell what the solver did.
    """

    def __init__(self, cells: Cells, given: Array) -> None:
        super().__init__(cells)
        self._given_centres = given

    def prepare(self, velocities: list[Array], boundary: Array) -> None:
        """Find the faces, and what the solver did at the outer ones.

        The `velocities` are the mean flow, whose `boundary` that is, and the first modes.
        """
        self._faces = faces = find_faces(self.cells)
        self._outer_cells = owners = faces.owners[faces.outer]
        self._outer_areas = areas = faces.areas[:, faces.outer]
        squares = dot(areas, areas)
        # How the outer faces of one cell share the flux that it lacks.
        self._outer_shares = squares / self._gather(owners, squares)[owners]

        offsets = faces.offsets[:, faces.outer]
        centres = self.cells.centres[owners] + offsets.T
        depths = np.abs(dot(offsets, areas)) / np.sqrt(squares)
        distances, nearest = KDTree(self._given_centres).query(centres)
        # The outer faces that have a given value, and which value that is.
        self._given = is_given = distances < depths / 4
        self._given_values = nearest[is_given]
        self._given_conductances = np.sqrt(squares[is_given]) / depths[is_given]

        # At a smooth face, such as a box's cut, the flow goes on as it does inside, with no
        # condition from its solver. There extrapolation leaves less outflow than no rise at all.
        rises, lacks = map(np.array, zip(*map(self._to_boundary, velocities), strict=True))
        pairs = (zip(self._gradient, velocity, strict=True) for velocity in velocities[1:])
        outflows = np.array([sum(slope[owners] @ u for slope, u in pair) for pair in pairs])
        outflows *= self.weights[owners] * self._outer_shares
        rounding = 1e-6 * np.sum(rises[1:] ** 2, axis=(0, 1)) * squares
        self._is_smooth = dot(outflows, outflows) <= dot(lacks[1:], lacks[1:]) + rounding

        # What crosses an open face leaves the domain. If the flux falls off on the way from the
        # cells to the boundary, the domain is closed.
        is_open = ~self.cells.on_periodic_side(centres)
        inside = np.array([dot(velocity[:, owners], areas) for velocity in velocities])
        inside *= is_open & ~is_given
        fluxes = inside + np.sum(rises * areas, axis=1)
        crossing = np.sum((fluxes - _CLOSED * inside) * inside, axis=1)
        is_closed = crossing[:2].max() <= 0
        self._is_open = is_open & (is_given | ~is_closed)
        self.mean_flux = self.on_faces(velocities[0], boundary)[self.shape[0]].copy()

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        faces = self._faces
        slopes = self.slopes(values)
        # ∇u·S: along the line between two centres from their values, and the rest from the slopes.
        fluxes = -faces.conductances * (faces.signs @ values)
        for slope, area, step in zip(slopes, faces.areas, faces.steps, strict=True):
            fluxes += (area - faces.conductances * step) * faces.interpolate(slope)
        owners = self._outer_cells[self._given]
        fluxes[faces.outer][self._given] = -self._given_conductances * values[owners]
        return slopes, faces.signs.T @ fluxes

    def diffusion_from(self, boundary: Array) -> Array:
        """What one component's `boundary` values (face,) add to its diffusion (point,)."""
        fluxes = self._given_conductances * boundary[self._given_values]
        return self._gather(self._outer_cells[self._given], fluxes)

    def pressure_force(self, pressure: Array) -> Array:
        """The `pressure` is that of the cells, and then perhaps that of the given faces."""
        faces = self._faces
        inside, boundary = np.split(pressure, [self.shape[1]])
        on_faces = faces.interpolate(inside)
        rise, _ = self._boundary_operators
        on_faces[faces.outer] += self._is_smooth * (rise @ inside)
        if len(boundary):
            on_faces[faces.outer][self._given] = boundary[self._given_values]
        return np.array([-(faces.signs.T @ (area * on_faces)) for area in faces.areas])

    def on_boundary(self, velocity: Array, boundary: Array) -> tuple[Array, Array]:
        values = velocity[:, self._outer_cells] + self._outer_jumps(velocity, boundary)
        return values, dot(values, self._outer_areas) * self._is_open

    def on_faces(self, velocity: Array, boundary: Array) -> Array:
        """Return rows with each face's test value (component), flux, and jump (component).

        ∫ u_i · (u_j · ∇) u_k is the sum of test_i · flux_j jump_k.
        """
        faces = self._faces
        count = len(velocity)
        factors = np.zeros((2 * count + 1, len(faces.owners)))
        for index, outer_jumps in enumerate(self._outer_jumps(velocity, boundary)):
            own = velocity[index, faces.owners]
            jumps = -(faces.signs @ velocity[index])
            jumps[faces.outer] = outer_jumps
            steps = faces.shares * jumps
            steps[faces.outer] = outer_jumps
            factors[index] = own + jumps - steps
            factors[count + 1 + index] = jumps
            factors[count] += (own + steps) * faces.areas[index]
        self._conserve_mass(factors[count])
        return factors

    def advection(self, velocity: Array, boundary: Array) -> Array:
        """Return f (component, point) such that the sum of `v * f` is −∫ v · (u · ∇) u."""
        faces = self._faces
        count = len(velocity)
        _, flux, jumps = np.split(self.on_faces(velocity, boundary), [count, count + 1])
        force = np.zeros_like(velocity)
        for component, carried in zip(force, flux * jumps, strict=True):
            component -= self._gather(faces.owners, faces.shares * carried)
            component -= self._gather(faces.neighbours, (1 - faces.shares) * carried)
        return force

    def upwinding(self, values: Array) -> Array:
        """What each cell gains if the mean flow carries `values` upwind, and not interpolated."""
        faces = self._faces
        is_in = self.mean_flux < 0
        upwind = np.where(is_in, faces.neighbours, faces.owners)
        change = values[upwind] - faces.interpolate(values)
        slopes = self.slopes(values)
        for slope, offset, step in zip(slopes, faces.offsets, faces.steps, strict=True):
            change += slope[upwind] * (offset - is_in * step)
        change[faces.outer] = 0
        return -(faces.signs.T @ (self.mean_flux * change))

    def _gather(self, cells: NDArray[np.intp], values: Array) -> Array:
        return sums(cells, values, self.shape[1])

    def _conserve_mass(self, flux: Array) -> None:
        """Correct the `flux` through the inner faces in place, as its solver's pressure did.

        Interpolation leaves an error that changes sign from cell to cell, so a few sweeps do.
        """
        faces = self._faces
        totals = self._gather(faces.owners, faces.conductances)
        totals += self._gather(faces.neighbours, faces.conductances)
        steps = np.divide(_DAMPING, totals, out=np.zeros_like(totals), where=totals > 0)
        for _ in range(_SWEEPS):
            flux -= faces.conductances * (faces.signs @ (steps * (faces.signs.T @ flux)))

    def _outer_jumps(self, velocity: Array, boundary: Array) -> Array:
        """From their cells to the outer faces, (component, face).

        At a condition that is not given, a face has its cell's velocity, but the flux that
        conserves the cell's mass.
        """
        rise, lack = self._to_boundary(velocity)
        areas = self._outer_areas
        jumps = np.where(self._is_smooth, rise, lack * areas / dot(areas, areas))
        owners = self._outer_cells[self._given]
        jumps[:, self._given] = boundary[:, self._given_values] - velocity[:, owners]
        return jumps

    def _to_boundary(self, velocity: Array) -> tuple[Array, Array]:
        """How much the velocity rises from its cell to each outer face, (component, face), and
        the flux that the face lacks without any rise for the cell to conserve mass."""
        rise, lacks = self._boundary_operators
        lack = np.sum([one @ values for one, values in zip(lacks, velocity, strict=True)], axis=0)
        return np.array([rise @ values for values in velocity]), lack

    @cached_property
    def _boundary_operators(self) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
        faces = self._faces
        diagonal = sparse.diags_array
        owners = self._outer_cells
        pairs = zip(self._gradient, faces.offsets[:, faces.outer], strict=True)
        rise = sum(diagonal(offset) @ derivative[owners] for derivative, offset in pairs)
        inflow = faces.signs[:, owners] @ diagonal(-self._outer_shares)
        near = np.flatnonzero(np.diff(inflow.indptr))
        signs = faces.signs[near]
        to_faces = signs.maximum(0) - diagonal(faces.shares[near]) @ signs
        return rise, [inflow[near].T @ diagonal(area[near]) @ to_faces for area in faces.areas]
