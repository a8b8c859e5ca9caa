"""From a model's coefficients back to velocity fields."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError, exceeds
from lyapdist.files import replacing
from lyapdist.flows.readers.meshes import need_pyvista
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.galerkin.model import FlowModel, as_flow_model
from lyapdist.galerkin.reduced import ReducedModel, check_belongs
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
    mean, modes = _mean_and_modes(model, reduced)
    states = _labelled(model, coefficients, times, len(modes), reduced is not None)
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


def export_fields(
    model: FlowModel,
    coefficients: ArrayLike | Trajectories,
    path: str | Path,
    reduced: ReducedModel | None = None,
    times: ArrayLike | None = None,
) -> None:
    """Write a run's velocity as NetCDF, or as a VTK series for ParaView, a time at a time.

    Parameters
    ----------
    model : FlowModel
        One that was built with `spatial_modes=True`.
    coefficients : (time, mode) array, or Trajectories of one member
    path : path
        A name that ends in .nc, or in .pvd. The files of `run.pvd` go into `run_vtk` beside it.
    reduced : ReducedModel, optional
        A result of `stabilize`, if the coefficients are those of its rotated modes.
    times : (time,) array, optional
        By default the run's own times, or else 0, 1, 2 and so on.
    """
    path = Path(os.path.expanduser(path))
    if path.suffix.lower() not in (".nc", ".pvd"):
        raise LyapdistError(f"The suffix of {path} names no format for fields. Use .nc or .pvd.")
    mean, modes = _mean_and_modes(model, reduced)
    states = _labelled(model, coefficients, times, len(modes), reduced is not None)
    if states.ndim > 2:
        raise LyapdistError("A file holds one run. Give one member's states, with their times.")
    rows = np.atleast_2d(states.to_numpy())
    clock = states[states.dims[0]].to_numpy() if states.ndim == 2 else np.zeros(1)
    fields = (mean.to_numpy() + np.tensordot(row, modes[: len(row)], 1) for row in rows)
    write = _write_netcdf if path.suffix.lower() == ".nc" else _write_vtk_series
    write(model, mean, frozen_array("times", clock, (None,)), fields, path)


def field_modes(model: FlowModel, reduced: ReducedModel | None = None) -> Array:
    """The model's spatial modes, or those of `reduced`: (mode, component, ...)."""
    modes = as_flow_model(model).spatial_modes
    if modes is None:
        raise LyapdistError(
            "The model has no spatial modes, so its flow cannot be shown. Build it with "
            "spatial_modes = true (on the command line, --spatial-modes)."
        )
    if reduced is None:
        return modes
    check_belongs(model, reduced)
    return np.tensordot(reduced.transform, modes[: len(reduced.transform)], (0, 0))


def as_pyvista(mesh: Mesh) -> "pv.UnstructuredGrid":
    need_pyvista("Showing a flow on a mesh")
    import pyvista as pv

    return pv.UnstructuredGrid(mesh.cells.copy(), mesh.cell_types.astype("u1"), mesh.points.copy())


def _mean_and_modes(model: FlowModel, reduced: ReducedModel | None) -> tuple[xr.DataArray, Array]:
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
        positions = mesh.points if mesh.data_on_points else as_pyvista(mesh).cell_centers().points
        for axis in mesh.axes:
            coordinates[axis] = dimensions[1], np.array(positions[:, "xyz".index(axis)])
    elif grid := model.grid:
        dimensions = ["component", *grid]
        coordinates = {"component": list(grid), **grid} if len(grid) == modes.shape[1] else {**grid}
    else:
        dimensions = [f"space_{axis}" for axis in range(model.mean_flow.ndim)]
    return xr.DataArray(model.mean_flow, coordinates, dimensions), modes


def _labelled(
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


def _write_netcdf(
    model: FlowModel, mean: xr.DataArray, times: Array, fields: Iterator[Array], path: Path
) -> None:
    import h5netcdf

    with replacing(path) as scratch:
        mean.to_dataset(name="mean_flow").assign_coords(time=times).to_netcdf(
            scratch, engine="h5netcdf"
        )
        with h5netcdf.File(scratch, "a") as file:
            velocity = file.create_variable("velocity", ("time", *mean.dims), float)
            if "coordinates" in file["mean_flow"].attrs:
                velocity.attrs["coordinates"] = file["mean_flow"].attrs["coordinates"]
            for index, field in enumerate(fields):
                velocity[index] = field


def _write_vtk_series(
    model: FlowModel, mean: xr.DataArray, times: Array, fields: Iterator[Array], path: Path
) -> None:
    need_pyvista("Writing a VTK series")
    import pyvista as pv

    dataset: pv.DataSet
    if mesh := model.mesh:
        dataset = as_pyvista(mesh)
        axes = list(mesh.axes)
        suffix = ".vtu"
    elif (grid := model.grid) and "component" in mean.coords:
        axes = [name.lower() for name in grid]
        suffix = ".vtr"
        axes = axes if set(axes) <= set("xyz") else list("xyz"[: len(axes)])
        lines = dict(zip(axes, grid.values(), strict=True))
        dataset = pv.RectilinearGrid(*(lines.get(axis, np.zeros(1)) for axis in "xyz"))
    else:
        raise LyapdistError("The model has no grid or mesh for its fields. Write them as .nc.")
    data = dataset.cell_data if mesh and not mesh.data_on_points else dataset.point_data
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, (time, field) in enumerate(zip(times.tolist(), fields, strict=True)):
        vectors = np.zeros((field[0].size, 3))
        for axis, component in zip(axes, field, strict=True):
            # In VTK's grids x runs fastest.
            ordered = component if mesh else component.transpose(np.argsort(axes)[::-1])
            vectors[:, "xyz".index(axis)] = ordered.ravel()
        data["velocity"] = vectors
        name = f"{path.stem}_vtk/{index:06}{suffix}"
        with replacing(path.parent / name) as scratch:  # PyVista tells the format by the suffix
            dataset.save(scratch.with_suffix(suffix))
            scratch.with_suffix(suffix).rename(scratch)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    with replacing(path) as scratch:
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)
