"""Derivatives and boundary terms for values on a mesh's points."""

from functools import cached_property

import numpy as np

from lyapdist.flows.spaces.faces import dot, find_sides
from lyapdist.flows.spaces.mesh import MeshSpace, sums
from lyapdist.flows.spaces.space import Indices
from lyapdist.galerkin.arrays import Array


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
