"""Writing a run's velocity fields for a viewer."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lyapdist.errors import LyapdistError
from lyapdist.fields.velocity import as_pyvista, flow_and_states, mean_and_modes
from lyapdist.files import Kind, check_output, has_mark, writing
from lyapdist.galerkin.arrays import Array, frozen_array
from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import ReducedModel
from lyapdist.readers.meshes import need_pyvista
from lyapdist.simulation.integration import Trajectories

_MARK = "lyapdist_fields"


def _are_fields(path: Path) -> bool:
    if path.suffix.lower() != ".nc":
        return has_mark(_MARK)(path)
    with xr.open_dataset(path, engine="h5netcdf") as file:  # xarray keeps the mark as users add
        own = {"velocity", "mean_flow", *(f"U{axis}" for axis in file.dims)}
        return file.attrs.get("source") == _MARK and file.data_vars.keys() <= own


FIELDS = Kind("a file of fields", (".nc", ".pvd"), _are_fields)
_VTK_FILE = FIELDS._replace(suffixes=(".vtu", ".vtr"))


def export_fields(
    model: FlowModel | ReducedModel,
    coefficients: ArrayLike | Trajectories,
    path: str | Path,
    reduced: ReducedModel | None = None,
    times: ArrayLike | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a run's velocity as NetCDF, or as a VTK series for ParaView, a time at a time.

    Parameters
    ----------
    model, coefficients, reduced
        As for `reconstruct`, with the states of one member.
    path : path
        A name that ends in .nc, or in .pvd. The files of `run.pvd` go into `run_vtk` beside it.
        ParaView reads the NetCDF file of a grid, but not that of a mesh.
    times : (time,) array, optional
        By default the run's own times, or else 0, 1, 2 and so on.
    overwrite : bool
        Replace any file. Without it, only earlier fields of lyapdist's are replaced.
    """
    path = check_output(path, FIELDS, overwrite)
    flow, states = flow_and_states(model, coefficients, reduced, times)
    mean, modes = mean_and_modes(flow)
    if states.ndim > 2:
        raise LyapdistError("A file holds one run. Give one member's states, with their times.")
    rows = np.atleast_2d(states.to_numpy())
    clock = states[states.dims[0]].to_numpy() if states.ndim == 2 else np.zeros(1)
    clock = frozen_array("times", clock, (None,))
    fields = (mean.to_numpy() + np.tensordot(row, modes[: len(row)], 1) for row in rows)
    with writing(path, FIELDS, overwrite) as scratch:
        if path.suffix.lower() == ".nc":
            _write_netcdf(flow, mean, clock, fields, scratch)
            return
        suffix = ".vtu" if flow.mesh else ".vtr"
        names = [f"{path.stem}_vtk/{index:06}{suffix}" for index in range(len(clock))]
        files = [check_output(path.parent / name, _VTK_FILE, overwrite) for name in names]
        _write_vtk_files(flow, mean, fields, files)
        _write_collection(clock, names, scratch)


def _write_netcdf(
    model: FlowModel, mean: xr.DataArray, times: Array, fields: Iterator[Array], path: Path
) -> None:
    """ParaView reads only scalars over (time, z, y, x), so each component is written again.

    It shows the variables whose names sort first, and knows the time by an attribute in ASCII.
    """
    import h5netcdf

    clock = xr.Variable("time", times, {"axis": np.bytes_("T")})
    fixed = mean.to_dataset(name="mean_flow").assign_coords(time=clock)
    fixed.assign_attrs(source=np.bytes_(_MARK)).to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        velocity = file.create_variable("velocity", ("time", *mean.dims), float)
        if "coordinates" in file["mean_flow"].attrs:
            velocity.attrs["coordinates"] = file["mean_flow"].attrs["coordinates"]
        components = []
        if model.grid and "component" in mean.coords:
            dimensions = ("time", *reversed(mean.dims[1:]))
            components = [file.create_variable(f"U{axis}", dimensions, "f4") for axis in model.grid]
        for index, field in enumerate(fields):
            velocity[index] = field
            for component, values in zip(components, field, strict=False):
                component[index] = values.T


def _write_vtk_files(
    model: FlowModel, mean: xr.DataArray, fields: Iterator[Array], files: list[Path]
) -> None:
    need_pyvista("Writing a VTK series")
    import pyvista as pv

    dataset: pv.DataSet
    if mesh := model.mesh:
        dataset = as_pyvista(mesh)
        axes = list(mesh.axes)
    elif (grid := model.grid) and "component" in mean.coords:
        axes = [name.lower() for name in grid]
        axes = axes if set(axes) <= set("xyz") else list("xyz"[: len(axes)])
        lines = dict(zip(axes, grid.values(), strict=True))
        dataset = pv.RectilinearGrid(*(lines.get(axis, np.zeros(1)) for axis in "xyz"))
    else:
        raise LyapdistError("The model has no grid or mesh for its fields. Write them as .nc.")
    data = dataset.cell_data if mesh and not mesh.data_on_points else dataset.point_data
    dataset.field_data[_MARK] = [1]
    for file, field in zip(files, fields, strict=True):
        vectors = np.zeros((field[0].size, 3))
        for axis, component in zip(axes, field, strict=True):
            # In VTK's grids x runs fastest.
            ordered = component if mesh else component.transpose(np.argsort(axes)[::-1])
            vectors[:, "xyz".index(axis)] = ordered.ravel()
        data["velocity"] = vectors
        with writing(file, _VTK_FILE, overwrite=True) as scratch:
            dataset.save(scratch.with_suffix(file.suffix))  # PyVista tells the format by it
            scratch.with_suffix(file.suffix).rename(scratch)


def _write_collection(times: Array, names: list[str], path: Path) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    root.append(ElementTree.Comment(_MARK))
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in zip(times.tolist(), names, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)
