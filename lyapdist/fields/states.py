"""From velocity fields to a model's states: `project`, and the modes' inner product."""

import os
import tempfile
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from lyapdist.errors import LyapdistError, refuse, warn
from lyapdist.fields.velocity import (
    as_pyvista,
    field_modes,
    flow_with_fields,
    mean_and_modes,
    on_geometry,
    positions,
)
from lyapdist.flows.definitions import FLOWS
from lyapdist.galerkin.arrays import Array, real_array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.grid import STENCIL, GridSpace
from lyapdist.readers import roles
from lyapdist.readers.grids.dataset import dataset_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import VELOCITY, SnapshotSource, open_source
from lyapdist.times import unrounded

if TYPE_CHECKING:
    from lyapdist.projection.spaces.mesh import MeshSpace

_SAME_PLACE = 0.02  # of the distance to the next point
_SINGLE_PRECISION = 1e-6  # of the largest coordinate
_ORTHONORMAL = 1e-3
_MOST_MISSING = 0.2  # of a field's values
# A field is foreign if the modes miss this many times the energy that they miss of the data,
# and this share of the energy that they hold.
_FOREIGN_FACTOR = 10.0
_FOREIGN_SHARE = 0.1
_INTERPOLATE = "Interpolate it to the coordinates that ld.reconstruct gives first."


def project(
    model: FlowModel | ReducedModel,
    velocity: ArrayLike | xr.Dataset | str | Path | Sequence[xr.Dataset | str | Path],
    reduced: ReducedModel | None = None,
    *,
    insist: bool = False,
) -> Array:
    """Give the states of velocity fields: the inverse of `reconstruct`.

    They are the best fit in the inner product that the modes were built with. Up to a fifth of a
    field may be masked or NaN, and the fit then uses the rest.

    Parameters
    ----------
    model : ReducedModel or FlowModel
        The model whose states to give. Its flow was built with `spatial_modes=True`.
    velocity : array, DataArray, Dataset or path, or a list of them
        Whatever the model was built from, or what `reconstruct` returns. A plain array is
        (..., component, x, y[, z]) with rising axes, or (..., component, cell) with the cells in
        the solver's own order. A DataArray's dimensions and points may come in any order. The
        states of a list of runs are laid end to end.
    reduced : ReducedModel, optional
        With a flow model as `model`: the reduced model whose states to give.
    insist : bool
        Go on though the modes miss far more of the velocity than of their own data.

    Returns
    -------
    (..., n) ndarray, or (..., N) for a flow model
    """
    flow, reduced = flow_with_fields(model, reduced)
    mean, modes = mean_and_modes(flow)
    values = _values(flow, velocity, mean)
    weights = weights_of(flow)
    overlaps = gram(modes, modes, weights)
    changes = (values - mean.to_numpy()).reshape(-1, mean.size)
    is_missing = _missing(changes, modes)
    changes[~np.isfinite(changes)] = 0.0
    products = gram(changes, modes, weights)
    states = np.asarray(np.linalg.lstsq(overlaps, products.T)[0].T, np.float64)
    for row in np.flatnonzero(is_missing.any(axis=1)):
        seen = gram(modes, modes, weights * ~is_missing[row])
        states[row] = np.linalg.lstsq(seen, products[row])[0]
    total = np.einsum("fp,fp,p->", changes, changes, weights)
    missed = (total - np.vdot(states, products)) / overlaps.diagonal().mean() / len(states)
    refuse(_foreign(flow, states, missed), insist)
    _check_weights(flow, overlaps)
    if reduced and flow is reduced.flow:  # all its modes were fitted, which need not be orthogonal
        states = states[:, : len(reduced.transform)] @ reduced.transform
    return states.reshape(*values.shape[: -mean.ndim], -1)


def _values(flow: FlowModel, velocity: Any, mean: xr.DataArray) -> Array:
    """Any form of the velocity, as an array whose last axes are those of `mean`."""
    if isinstance(velocity, list | tuple) and any(_is_whole(one, mean) for one in velocity):
        runs = (_values(flow, one, mean) for one in velocity)
        return np.concatenate([run.reshape(-1, *mean.shape) for run in runs])
    if isinstance(velocity, xr.Dataset) and flow.mesh and "velocity" in velocity:
        velocity = velocity["velocity"]
    if isinstance(velocity, xr.Dataset | str | os.PathLike):
        velocity = _read(flow, velocity)
    if isinstance(velocity, xr.DataArray):
        velocity = _aligned(velocity, mean)
    values = real_array("The velocity", velocity)
    if values.shape[-mean.ndim :] != mean.shape and values.shape[-1:] == (mean.size,):
        values = values.reshape(*values.shape[:-1], *mean.shape)  # one component after another
    if values.shape[-mean.ndim :] != mean.shape or not values.size:
        layout = ", ".join(f"{name}: {length}" for name, length in mean.sizes.items())
        raise LyapdistError(
            f"The velocity has the shape {values.shape}, and the model's fields end in ({layout}). "
            f"Put its axes in that order, with only those components. Is it on another grid? "
            f"{_INTERPOLATE}"
        )
    return values


def _is_whole(part: Any, mean: xr.DataArray) -> bool:
    """Tell an entry of a list that is a run or a snapshot by itself, and no mere component."""
    if isinstance(part, xr.DataArray):
        return "component" in _with_names_of(mean, part).dims
    return isinstance(part, xr.Dataset | str | os.PathLike) or getattr(part, "ndim", 0) > mean.ndim


def _read(flow: FlowModel, snapshots: xr.Dataset | str | os.PathLike[str]) -> xr.DataArray:
    """Read snapshots with the options of the flow's build. One alone has no dimension of time."""
    recipe = flow.metadata.get("recipe", {})
    keys = SourceOptions.model_fields.keys() - {"start", "stop", "stride"}
    settings = {key: recipe[key] for key in keys & recipe.keys() if "flow" not in recipe}
    options = SourceOptions.parse(settings | {"spacing": 1.0, "pressure": "none"})
    if not isinstance(snapshots, xr.Dataset):
        with open_source(Path(snapshots), options) as source:
            fields = _fields(source)
        return fields[0] if len(fields) == 1 else fields
    time = roles.time_name([*snapshots.dims, *snapshots.coords], options) or "time"
    if time in snapshots.dims or (time in snapshots.coords and snapshots[time].ndim):
        # Each row gets its state, in the order given, whatever its time.
        rows = snapshots[time].dims[0], np.arange(snapshots[time].size)
        return _fields(dataset_source(snapshots.assign_coords({time: rows}), options))
    return _fields(dataset_source(snapshots.expand_dims(time), options))[0]


def _fields(source: SnapshotSource) -> xr.DataArray:
    count = len(source.times)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, VELOCITY)
        matrix = DiskMatrix(path, count, source.space.shape, source.dtype).create()
        source.copy(np.arange(count), {VELOCITY: matrix}, lambda share: None)
        values = matrix.read(slice(0, matrix.columns)).reshape(count, *matrix.shape)
    return on_geometry(values, source.space.geometry() or {}, "time")


def _aligned(velocity: xr.DataArray, mean: xr.DataArray) -> xr.DataArray:
    """Put the dimensions of `mean` last, and the components and points in its order."""
    velocity = _with_names_of(mean, velocity)
    if not set(mean.dims[1:]) & set(velocity.dims):
        return velocity  # no name says anything, so it is a plain array
    if lacking := [str(name) for name in mean.dims if name not in velocity.dims]:
        raise LyapdistError(
            f"The velocity has the dimensions {velocity.dims}, and lacks {' and '.join(lacking)}. "
            "Name its dimensions as reconstruct does."
        )
    for dimension in mean.dims:
        labels = [name for name, one in mean.coords.items() if one.dims == (dimension,)]
        if not labels or not set(labels) <= set(velocity.coords):
            continue
        if dimension == "component":
            order: Any = roles.component_order(velocity.component.values, mean.component.values)
        else:
            given, wanted = (_points(one, labels) for one in (velocity, mean))
            order = _places(given, wanted)
        if order is None or max(order, default=0) >= velocity.sizes[dimension]:
            raise LyapdistError(
                f"The velocity is on another grid or mesh: its {' and '.join(map(str, labels))} "
                f"lack some of the model's. {_INTERPOLATE}"
            )
        velocity = velocity.isel({dimension: order})
    return velocity.transpose(..., *mean.dims)


def _with_names_of(mean: xr.DataArray, velocity: xr.DataArray) -> xr.DataArray:
    """Rename axes that differ in letter case, and a dimension whose labels are components."""
    renamed = {}
    for name in map(str, {*mean.dims, *mean.coords}):
        if (own := roles.find([name], [*velocity.dims, *velocity.coords])) not in (name, None):
            renamed[own] = name
    velocity = velocity.rename(renamed)
    if "component" in mean.dims and "component" not in velocity.dims:
        others = [name for name in velocity.dims if name not in mean.dims]
        worded = [name for name in others if velocity[name].dtype.kind in "OSUT"]
        fitting = [name for name in others if velocity.sizes[name] == len(mean) and name != "time"]
        if len(found := worded or fitting) == 1:
            return velocity.rename({found[0]: "component"})
    return velocity


def _points(field: xr.DataArray, axes: list[Hashable]) -> Array:
    """The positions (point, axis) along one dimension."""
    columns = [real_array(f"The coordinate {axis}", field[axis].values) for axis in axes]
    return np.column_stack(columns).astype(np.float64)


def _places(given: Array, wanted: Array) -> NDArray[np.intp] | None:
    """Where each of the `wanted` points (point, axis) is among the `given`, if all are there."""
    if np.array_equal(given, wanted):
        return np.arange(len(given))
    if not len(given) or not np.isfinite(given).all():
        return None
    spacing = KDTree(wanted).query(wanted, k=2)[0][:, 1]
    slack = np.maximum(_SAME_PLACE * spacing, _SINGLE_PRECISION * np.abs(wanted).max())
    distances, order = KDTree(given).query(wanted)
    if (distances > slack).any() and given.shape[1] == 1:  # an axis may have few digits
        rising = np.argsort(given[:, 0])
        distances, order = KDTree(unrounded(given[rising, 0])[:, None]).query(wanted)
        order = rising[order]
    return order if (distances <= slack).all() else None


def matching_cells(given: Mesh, wanted: Mesh) -> NDArray[np.intp] | None:
    """Where each value of a field on `wanted` is in one on `given`. None for another mesh."""
    if (given.size, given.axes) != (wanted.size, wanted.axes):
        return None
    if np.array_equal(given.points, wanted.points) and np.array_equal(given.cells, wanted.cells):
        return np.arange(given.size)
    return _places(positions(given), positions(wanted))


def _missing(changes: Array, modes: Array) -> NDArray[np.bool_]:
    """Find the values (field, value) that a fit lacks. Inside a body no mode needs any."""
    is_missing = ~np.isfinite(changes)
    if not is_missing.any():
        return is_missing
    moves = modes.any(axis=0).ravel()
    is_missing &= moves
    share = is_missing.sum(axis=1).max() / moves.sum()
    if share > _MOST_MISSING:
        raise LyapdistError(
            f"{share:.0%} of a velocity field is masked, NaN or infinite, and the limit is "
            f"{_MOST_MISSING:.0%}. Leave that field out, or fill it in from its neighbours."
        )
    if share:
        text = f"Up to {share:.2%} of a velocity field is masked or NaN, so the fit uses the rest."
        warn("missing velocity", text, stacklevel=3)
    return is_missing


def _check_weights(flow: FlowModel, overlaps: Array) -> None:
    has_geometry = flow.spatial_weights is not None or flow.mesh or flow.grid
    error = np.abs(overlaps / overlaps.diagonal().mean() - np.eye(len(overlaps))).max()
    if not has_geometry and error > _ORTHONORMAL:
        warn(
            "unknown weights",
            "The model does not say in which inner product its modes are orthonormal, so the "
            "coefficients are a plain least-squares fit. Build it again, or add spatial_weights.",
            stacklevel=3,
        )


def _foreign(flow: FlowModel, states: Array, missed: float) -> list[str]:
    """The fault of fields in other units, or with cells or components in another order.

    `missed` is the mean square of what the modes miss of them.
    """
    data = states if flow.coefficients is None else flow.coefficients
    held = float(np.mean(np.sum(data**2, axis=1)))
    if flow.coefficients is None and flow.second_moments is not None:
        held = float(flow.second_moments.trace())
    usual = held if flow.tke is None else 2 * float(flow.tke.mean()) - held
    if not held or missed <= max(_FOREIGN_FACTOR * usual, _FOREIGN_SHARE * held):
        return []
    return [
        f"The modes miss much of this velocity: {np.sqrt(missed / held):.2g} times the rms "
        "amplitude. Check its units, and the order of its components and cells. A DataArray with "
        "coordinates, or the path of the snapshots, is put in order for you."
    ]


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
    periods = roles.by_axis("periodic", dict(recipe.get("periodic", ())).items(), list(grid))
    # A box that cuts a periodic axis leaves more than a step between its ends.
    return {
        axis: period
        for axis, period in periods.items()
        if period - np.ptp(grid[axis]) < 1.5 * np.diff(grid[axis]).max()
    }


def gram(first: Array, second: Array, weights: Array) -> Array:
    """The inner products of fields (i, component, ...) with fields (j, component, ...): (i, j)."""
    return (first.reshape(len(first), -1) * weights) @ second.reshape(len(second), -1).T
