"""The inner product in which a model's spatial modes are orthonormal."""

from typing import TYPE_CHECKING

import numpy as np

from lyapdist.fields.velocity import as_pyvista, field_modes
from lyapdist.flows.definitions import FLOWS
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel
from lyapdist.projection.spaces.grid import STENCIL, GridSpace
from lyapdist.readers.roles import by_axis

if TYPE_CHECKING:
    from lyapdist.projection.spaces.mesh import MeshSpace


def weights_of(model: FlowModel) -> Array:
    """A weight for each value of a mode, up to a common factor: (component · point,).

    A model that keeps no weights gets those of its mesh or grid, and without either, equal ones.
    """
    modes = field_modes(model)
    grid = model.grid
    if model.spatial_weights is not None:
        weights = model.spatial_weights
    elif model.mesh is not None:
        weights = space_of_mesh(model.mesh).weights
    elif grid and min(map(len, grid.values())) >= STENCIL:
        is_smooth = not model.metadata.get("masked_share")
        weights = np.abs(GridSpace(grid, _periods(model, grid), is_smooth).weights)
    else:
        return np.ones(modes[0].size)
    return np.tile(weights.ravel(), modes.shape[1])


def space_of_mesh(mesh: Mesh) -> "MeshSpace":
    cells = as_pyvista(mesh)  # first, since it says what to install
    from lyapdist.projection.spaces.cells import Cells
    from lyapdist.projection.spaces.mesh import MeshSpace

    directions = ["xyz".index(axis) for axis in mesh.axes]
    return MeshSpace(Cells(cells, directions, np.arange(mesh.size), mesh.data_on_points))


def _periods(model: FlowModel, grid: dict[str, Array]) -> dict[str, float]:
    recipe = model.metadata.get("recipe", {})
    if flow := FLOWS.get(recipe.get("flow")):
        return {
            axis: len(grid[axis]) * (grid[axis][1] - grid[axis][0]) for axis in flow.periodic_axes
        }
    periods = by_axis("periodic", dict(recipe.get("periodic", ())).items(), list(grid))
    # A box that cuts a periodic axis leaves more than a step between its ends.
    return {
        axis: period
        for axis, period in periods.items()
        if period - np.ptp(grid[axis]) < 1.5 * np.diff(grid[axis]).max()
    }


def gram(first: Array, second: Array, weights: Array) -> Array:
    """The inner products of fields (i, component, ...) with fields (j, component, ...): (i, j)."""
    return (first.reshape(len(first), -1) * weights) @ second.reshape(len(second), -1).T
