"""From a model's states to velocity fields: `reconstruct`, and the geometry that they lie on."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError, exceeds
from lyapdist.galerkin.arrays import Array, in_named_order, user_array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import MODES_MARK, ReducedModel, with_flow
from lyapdist.readers.meshes import need_pyvista
from lyapdist.simulation.integration import Trajectories

if TYPE_CHECKING:
    import pyvista as pv

_MAX_BYTES = 2**32
_STATES = ("member", "time", "mode")


def reconstruct(
    model: FlowModel | ReducedModel,
    coefficients: ArrayLike | Trajectories,
    reduced: ReducedModel | None = None,
    times: ArrayLike | None = None,
) -> xr.DataArray:
    """Give the velocity that coefficients stand for: the mean flow + Σ a_i u_i.

    Parameters
    ----------
    model : ReducedModel or FlowModel
        The model in whose modes the coefficients are. Its flow was built with `spatial_modes=True`.
    coefficients : (mode,), (time, mode) or (member, time, mode) array, or Trajectories
        Of a flow model, its first few modes will do. The result of `integrate` knows its own model
        and times, and gives a dimension `member` if it has several.
    reduced : ReducedModel, optional
        With a flow model as `model`: the reduced model in whose modes the coefficients are.
    times : (time,) array, optional
        The result's time coordinate.

    Returns
    -------
    xarray.DataArray
        (time, component, x, y[, z]) on a grid. On a mesh it is (time, component, cell) or
        (time, component, point), with the positions as coordinates. It may take up to 4 GiB.
    """
    flow, states = flow_and_states(model, coefficients, reduced, times)
    mean, modes = mean_and_modes(flow)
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


def flow_with_fields(model: object, reduced: object) -> tuple[FlowModel, ReducedModel | None]:
    """Find the flow with the most spatial modes that the arguments hold, and any reduced model."""
    if reduced is None and not isinstance(model, ReducedModel):
        return as_flow_model(model), None
    own = with_flow(model, reduced)
    return own.flow if own.flow and own.flow.spatial_modes is not None else own.data, own


def flow_and_states(
    model: FlowModel | ReducedModel,
    coefficients: ArrayLike | Trajectories,
    reduced: ReducedModel | None,
    times: ArrayLike | None,
) -> tuple[FlowModel, xr.DataArray]:
    """Find the flow in the modes of some coefficients (..., mode), and label those."""
    mark = None
    if isinstance(coefficients, Trajectories):
        if (own := coefficients.model) is not None:
            mark = own.modes_mark
            if mark and reduced is None and not isinstance(model, ReducedModel):
                reduced = own
        times = coefficients.times if times is None else times
        coefficients = _whole_states(coefficients)
    elif isinstance(coefficients, xr.DataArray) and "mode" in coefficients.coords:
        mark = coefficients["mode"].attrs.get(MODES_MARK)
    flow, reduced = flow_with_fields(model, reduced)
    if mark is not None and mark != (reduced.modes_mark if reduced else ""):
        raise LyapdistError(
            "These states are in the modes of another model. Give the reduced model that they came "
            "from."
        )
    flow = reduced.data if reduced else flow
    if coefficients is flow.coefficients and times is None:
        times = flow.times
    states = _labelled(coefficients, times)
    if not (flow.n_modes if reduced else 1) <= states.shape[-1] <= flow.n_modes:
        raise LyapdistError(
            f"The coefficients have the shape {states.shape}, but there are {flow.n_modes} modes. "
            "Give the modes as the last axis."
        )
    return flow, states


def _whole_states(run: Trajectories) -> Array:
    if np.isnan(run.states).any():
        raise LyapdistError(
            f"The run stopped at t = {run.end_times.min():g} ({run.status}). Give the states and "
            "the times before that."
        )
    return run.states[0] if len(run.states) == 1 else run.states


def _labelled(coefficients: ArrayLike, times: ArrayLike | None) -> xr.DataArray:
    values = user_array("coefficients", coefficients, _STATES, least_rank=1)
    if isinstance(coefficients, xr.DataArray):
        states = in_named_order("coefficients", coefficients, _STATES).copy(data=values)
    else:
        states = xr.DataArray(values, dims=_STATES[-values.ndim :])
    if times is None or values.ndim == 1:
        return states
    clock = user_array("times", times, ("time",))
    if len(clock) != values.shape[-2]:
        raise LyapdistError(
            f"There are {len(clock):,} times for {values.shape[-2]:,} states. Give one for each."
        )
    return states.assign_coords({states.dims[-2]: clock})


def field_modes(flow: FlowModel) -> Array:
    """The flow's spatial modes, (mode, component, ...), or an error that says how to get them."""
    if flow.spatial_modes is None:
        raise LyapdistError(
            "The model has no spatial modes, so it has no velocity fields. Build it with "
            "spatial_modes = true (on the command line, --spatial-modes)."
        )
    return flow.spatial_modes


def mean_and_modes(flow: FlowModel) -> tuple[xr.DataArray, Array]:
    """The mean flow with its dimensions and coordinates, and the spatial modes."""
    modes = field_modes(flow)
    if flow.mean_flow is None:
        raise LyapdistError(
            "The model has spatial modes but no mean flow. Build it again, or add the mean flow "
            "to its file as mean_flow, in the shape of one mode and without NaN."
        )
    if geometry := flow.mesh or flow.grid:
        return on_geometry(flow.mean_flow, geometry), modes
    return xr.DataArray(flow.mean_flow, dims=[f"space_{i}" for i in range(modes.ndim - 1)]), modes


def on_geometry(values: Array, geometry: Mesh | Mapping[str, Array], *leading: str) -> xr.DataArray:
    """Label fields (*leading, component, ...) with the points of their mesh or grid."""
    if isinstance(geometry, Mesh):
        along = ["point" if geometry.data_on_points else "cell"]
        places = zip(geometry.axes, positions(geometry).T, strict=True)
        points: dict[str, object] = {axis: (along, one) for axis, one in places}
    else:
        along, points = list(geometry), dict(geometry)
    components = {"component": list(points)} if len(points) == values.shape[len(leading)] else {}
    return xr.DataArray(values, {**components, **points}, (*leading, "component", *along))


def as_pyvista(mesh: Mesh) -> "pv.UnstructuredGrid":
    need_pyvista("Showing a flow on a mesh")
    import pyvista as pv

    return pv.UnstructuredGrid(mesh.cells.copy(), mesh.cell_types.astype("u1"), mesh.points.copy())


def positions(mesh: Mesh) -> Array:
    """Where a field's values lie: (value, axis)."""
    points = mesh.points if mesh.data_on_points else as_pyvista(mesh).cell_centers().points
    return np.array(points[:, ["xyz".index(axis) for axis in mesh.axes]])
