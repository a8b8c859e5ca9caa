"""From a model's coefficients back to velocity fields."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError, exceeds
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel, check_belongs, check_reduced
from lyapdist.readers.meshes import need_pyvista
from lyapdist.simulation.integration import Trajectories

if TYPE_CHECKING:
    import pyvista as pv

_MAX_BYTES = 2**32


def reconstruct(
    model: FlowModel,
    coefficients: ArrayLike | Trajectories,
    reduced: ReducedModel | None = None,
    times: ArrayLike | None = None,
) -> xr.DataArray:
    """Give the velocity that coefficients stand for: the mean flow + Σ a_i u_i.

    Parameters
    ----------
    model : FlowModel
        One that was built with `spatial_modes=True`.
    coefficients : (mode,) or (time, mode) array, or Trajectories
        Those of the model's first modes. The result of `integrate` gives its times too, and
        a dimension `member` if it has several.
    reduced : ReducedModel, optional
        A result of `stabilize`, if the coefficients are those of its rotated modes.
    times : (time,) array, optional
        The result's time coordinate.

    Returns
    -------
    xarray.DataArray
        (time, component, x, y[, z]) on a grid. On a mesh it is (time, component, cell) or
        (time, component, point), with the positions as coordinates.
    """
    mean, modes = mean_and_modes(model, reduced)
    states = labelled(model, coefficients, times, len(modes), reduced is not None)
    size = 8 * mean.size * states.size // states.shape[-1]
    if size > _MAX_BYTES:
        taken, limit = exceeds(size / 2**30, _MAX_BYTES / 2**30, 3)
        raise LyapdistError(
            f"The fields would take {taken} GiB, over the limit of {limit} GiB. Give fewer times, "
            "or write them to a file with export_fields."
        )
    values = np.tensordot(states.to_numpy(), modes[: states.shape[-1]], 1)
    values += mean.to_numpy()
    leading = states.isel({states.dims[-1]: 0}, drop=True)
    coordinates = {**leading.coords, **mean.coords}
    return xr.DataArray(values, coordinates, (*leading.dims, *mean.dims), "velocity")


def field_modes(model: FlowModel, reduced: ReducedModel | None = None) -> Array:
    """The model's spatial modes, or those of `reduced`: (mode, component, ...)."""
    modes = as_flow_model(model).spatial_modes
    if modes is None:
        raise LyapdistError(
            "The model has no spatial modes, so it has no velocity fields. Build it with "
            "spatial_modes = true (on the command line, --spatial-modes)."
        )
    if reduced is None:
        return modes
    transform = rotation(model, reduced)
    return np.tensordot(transform, modes[: len(transform)], (0, 0))


def rotation(model: FlowModel, reduced: ReducedModel) -> Array:
    """X (N, n), or the identity if `model` was read from the export of `reduced`."""
    check_reduced(reduced)
    if model.coefficients is None and np.array_equal(model.system.linear, reduced.system.linear):
        return np.eye(model.n_modes)
    check_belongs(model, reduced)
    return reduced.transform


def as_pyvista(mesh: Mesh) -> "pv.UnstructuredGrid":
    need_pyvista("Showing a flow on a mesh")
    import pyvista as pv

    return pv.UnstructuredGrid(mesh.cells.copy(), mesh.cell_types.astype("u1"), mesh.points.copy())


def positions(mesh: Mesh) -> Array:
    """Where a field's values lie: (value, axis)."""
    points = mesh.points if mesh.data_on_points else as_pyvista(mesh).cell_centers().points
    return np.array(points[:, ["xyz".index(axis) for axis in mesh.axes]])


def mean_and_modes(model: FlowModel, reduced: ReducedModel | None) -> tuple[xr.DataArray, Array]:
    modes = field_modes(model, reduced)
    if model.mean_flow is None:
        raise LyapdistError(
            "The model has spatial modes but no mean flow. Build it again, or add the mean flow "
            "to its file as mean_flow, in the shape of one mode and without NaN."
        )
    coordinates: dict[str, object] = {}
    if mesh := model.mesh:
        dimensions = ["component", "point" if mesh.data_on_points else "cell"]
        coordinates["component"] = list(mesh.axes)
        for axis, places in zip(mesh.axes, positions(mesh).T, strict=True):
            coordinates[axis] = dimensions[1], places
    elif grid := model.grid:
        dimensions = ["component", *grid]
        coordinates = {"component": list(grid), **grid} if len(grid) == modes.shape[1] else {**grid}
    else:
        dimensions = [f"space_{axis}" for axis in range(model.mean_flow.ndim)]
    return xr.DataArray(model.mean_flow, coordinates, dimensions), modes


def labelled(
    model: FlowModel,
    coefficients: ArrayLike | Trajectories,
    times: ArrayLike | None,
    size: int,
    is_rotated: bool,
) -> xr.DataArray:
    """The coefficients (..., mode), with names for their dimensions and any times."""
    if isinstance(coefficients, Trajectories):
        if np.isnan(coefficients.states).any():
            raise LyapdistError(
                f"The run stopped at t = {coefficients.end_times.min():g} ({coefficients.status})."
                " Give the states and the times before that."
            )
        runs = coefficients.states
        times = coefficients.times if times is None else times
        coefficients = runs[0] if len(runs) == 1 else runs
    elif coefficients is model.coefficients and times is None:
        times = model.times
    rank = min(max(1, np.ndim(coefficients)), 3)
    values = frozen_array("coefficients", coefficients, (None,) * rank)
    if not (size if is_rotated else 1) <= values.shape[-1] <= size:
        raise LyapdistError(
            f"The coefficients have the shape {values.shape}, but there are {size} modes. Give "
            "the modes as the last axis."
        )
    if isinstance(coefficients, xr.DataArray):
        states = coefficients.copy(data=values)
    else:
        states = xr.DataArray(values, dims=("member", "time", "mode")[-rank:])
    if times is None or rank == 1:
        return states
    return states.assign_coords(
        {states.dims[-2]: frozen_array("times", times, values.shape[-2:-1])}
    )
