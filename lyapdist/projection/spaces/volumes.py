"""Finite volumes for values on a mesh's cells, as the solvers that write such values have them.

Where cells are too coarse for the flow, its snapshots obey their solver's sums over faces far
better than they obey any other discretisation.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from lyapdist.galerkin.arrays import Array
from lyapdist.projection.spaces.cells import Cells, Faces, dot, find_faces
from lyapdist.projection.spaces.mesh import MeshSpace, sums
from lyapdist.projection.spaces.space import Indices

_CLOSED = 0.8  # flux at the boundary over that in the cells: 1 if open, 0 to 0.7 at walls
_SWEEPS = 16
_DAMPING = 0.8


class _Given(NamedTuple):
    """The outer `faces` whose values the source gives, which of its `values` those are, and the
    faces' areas over their distances from their cells' centres."""

    faces: Indices
    values: Indices
    conductances: Array


class CellSpace(MeshSpace):
    """The source gives values on the faces with the centres `given` (face, direction).

    At other outer faces, what the solver did is told from the cells.
    """

    # For each outer face: whether the flow goes on to it as it does inside, as at a box's cut,
    # with no condition from its solver. And whether what crosses it leaves the domain.
    _is_smooth: NDArray[np.bool_] | bool = True
    _is_open: NDArray[np.bool_] | bool = True

    def __init__(self, cells: Cells, given: Array) -> None:
        super().__init__(cells)
        self._given_centres = given

    def fit_boundary(self, velocities: list[Array]) -> None:
        faces = self._faces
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
        is_open = ~self.cells.on_periodic_side(self._outer_centres)
        is_given = np.isin(np.arange(len(owners)), self._given.faces)
        inside = np.array([dot(velocity[:, owners], areas) for velocity in velocities])
        inside *= is_open & ~is_given
        fluxes = inside + np.sum(rises * areas, axis=1)
        crossing = np.sum((fluxes - _CLOSED * inside) * inside, axis=1)
        is_closed = crossing[:2].max() <= 0
        self._is_open = is_open & (is_given | ~is_closed)

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        faces = self._faces
        slopes = self.slopes(values)
        # ∇u·S: along the line between two centres from their values, and the rest from the slopes.
        fluxes = -faces.conductances * (faces.signs @ values)
        for slope, area, step in zip(slopes, faces.areas, faces.steps, strict=True):
            fluxes += (area - faces.conductances * step) * faces.interpolate(slope)
        given = self._given
        owners = faces.owners[faces.outer][given.faces]
        fluxes[faces.outer][given.faces] = -given.conductances * values[owners]
        return slopes, faces.signs.T @ fluxes

    def diffusion_from(self, boundary: Array) -> Array:
        given = self._given
        owners = self._faces.owners[self._faces.outer][given.faces]
        return sums(owners, given.conductances * boundary[given.values], self.shape[1])

    def pressure_force(self, pressure: Array) -> Array:
        """The `pressure` is that of the cells, and then perhaps that of the given faces."""
        faces = self._faces
        inside, boundary = np.split(pressure, [self.shape[1]])
        on_faces = faces.interpolate(inside)
        rise, _ = self._boundary_operators
        on_faces[faces.outer] += self._is_smooth * (rise @ inside)
        if len(boundary):
            on_faces[faces.outer][self._given.faces] = boundary[self._given.values]
        return np.array([-(faces.signs.T @ (area * on_faces)) for area in faces.areas])

    def on_boundary(self, velocity: Array, boundary: Array) -> tuple[Array, Array]:
        faces = self._faces
        values = velocity[:, faces.owners[faces.outer]] + self._outer_jumps(velocity, boundary)
        return values, dot(values, faces.areas[:, faces.outer]) * self._is_open

    def on_faces(self, velocity: Array, boundary: Array) -> Array:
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
        faces = self._faces
        count = len(velocity)
        _, flux, jumps = np.split(self.on_faces(velocity, boundary), [count, count + 1])
        gather = partial(sums, count=self.shape[1])
        return -np.array(
            [
                gather(faces.owners, faces.shares * carried)
                + gather(faces.neighbours, (1 - faces.shares) * carried)
                for carried in flux * jumps
            ]
        )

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

    def _conserve_mass(self, flux: Array) -> None:
        """Correct the `flux` through the inner faces in place, as its solver's pressure did.

        Interpolation leaves an error that changes sign from cell to cell, so a few sweeps do.
        """
        faces = self._faces
        totals = sums(faces.owners, faces.conductances, self.shape[1])
        totals += sums(faces.neighbours, faces.conductances, self.shape[1])
        steps = np.divide(_DAMPING, totals, out=np.zeros_like(totals), where=totals > 0)
        for _ in range(_SWEEPS):
            flux -= faces.conductances * (faces.signs @ (steps * (faces.signs.T @ flux)))

    def _outer_jumps(self, velocity: Array, boundary: Array) -> Array:
        """From their cells to the outer faces, (component, face).

        At a condition that is not given, a face has its cell's velocity, but the flux that
        conserves the cell's mass.
        """
        faces = self._faces
        given = self._given
        rise, lack = self._to_boundary(velocity)
        areas = faces.areas[:, faces.outer]
        jumps = np.where(self._is_smooth, rise, lack * areas / dot(areas, areas))
        owners = faces.owners[faces.outer][given.faces]
        jumps[:, given.faces] = boundary[:, given.values] - velocity[:, owners]
        return jumps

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

    @property
    def _outer_centres(self) -> Array:
        """(face, direction)."""
        faces = self._faces
        return self.cells.centres[faces.owners[faces.outer]] + faces.offsets[:, faces.outer].T

    @cached_property
    def _given(self) -> _Given:
        faces = self._faces
        areas = faces.areas[:, faces.outer]
        sizes = np.sqrt(dot(areas, areas))
        depths = np.abs(dot(faces.offsets[:, faces.outer], areas)) / sizes
        distances, nearest = KDTree(self._given_centres).query(self._outer_centres)
        found = np.flatnonzero(distances < depths / 4)
        return _Given(found, nearest[found], sizes[found] / depths[found])

    @cached_property
    def _faces(self) -> Faces:
        return find_faces(self.cells)
