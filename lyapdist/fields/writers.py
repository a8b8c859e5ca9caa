"""Writing a run's velocity fields for a viewer."""

import os
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError
from lyapdist.fields.velocity import as_pyvista, labelled, mean_and_modes
from lyapdist.files import replacing
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.readers.meshes import need_pyvista
from lyapdist.simulation.integration import Trajectories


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
    mean, modes = mean_and_modes(model, reduced)
    states = labelled(model, coefficients, times, len(modes), reduced is not None)
    if states.ndim > 2:
        raise LyapdistError("A file holds one run. Give one member's states, with their times.")
    rows = np.atleast_2d(states.to_numpy())
    clock = states[states.dims[0]].to_numpy() if states.ndim == 2 else np.zeros(1)
    fields = (mean.to_numpy() + np.tensordot(row, modes[: len(row)], 1) for row in rows)
    write = _write_netcdf if path.suffix.lower() == ".nc" else _write_vtk_series
    write(model, mean, frozen_array("times", clock, (None,)), fields, path)


def _write_netcdf(
    model: FlowModel, mean: xr.DataArray, times: Array, fields: Iterator[Array], path: Path
) -> None:
    """ParaView reads only scalars over (time, z, y, x), so each component is written again.

    It shows the variables whose names sort first, and knows the time by an attribute in ASCII.
    """
    import h5netcdf

    clock = xr.Variable("time", times, {"axis": np.bytes_("T")})
    with replacing(path) as scratch:
        fixed = mean.to_dataset(name="mean_flow").assign_coords(time=clock)
        fixed.to_netcdf(scratch, engine="h5netcdf")
        with h5netcdf.File(scratch, "a") as file:
            velocity = file.create_variable("velocity", ("time", *mean.dims), float)
            if "coordinates" in file["mean_flow"].attrs:
                velocity.attrs["coordinates"] = file["mean_flow"].attrs["coordinates"]
            components = []
            if model.grid and "component" in mean.coords:
                dimensions = ("time", *reversed(mean.dims[1:]))
                components = [
                    file.create_variable(f"U{axis}", dimensions, "f4") for axis in model.grid
                ]
            for index, field in enumerate(fields):
                velocity[index] = field
                for component, values in zip(components, field, strict=False):
                    component[index] = values.T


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
