"""Tecplot's zones as VTK's blocks: several, curved, of elements, or with values in the cells."""

from dataclasses import replace

import numpy as np
import pyvista as pv
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.readers import roles
from lyapdist.readers.meshes.snapshots import mesh_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, Timeline, choose_times
from lyapdist.readers.tecplot.zones import Zone
from lyapdist.readers.units import Units, labelled_units
from lyapdist.text import naming

_CELL_TYPES = {
    "LINESEG": pv.CellType.LINE,
    "TRIANGLE": pv.CellType.TRIANGLE,
    "QUADRILATERAL": pv.CellType.QUAD,
    "TETRAHEDRON": pv.CellType.TETRA,
    "BRICK": pv.CellType.HEXAHEDRON,
}


def tecplot_mesh_source(
    frames: list[list[Zone]], timeline: Timeline | None, options: SourceOptions
) -> SnapshotSource:
    first = frames[0][0]
    stated = {name: {"units": unit} for name, unit in labelled_units(first.labels).items()}
    axes = roles.axis_names(stated, options)
    with naming(first.file):
        if len(axes) < 2:
            raise roles.no_axes(stated)
        velocity = roles.velocity_names(list(axes)[:2], list(stated), options)
        units = Units({name: stated[name] for name in velocity})
        factors = {axis: units.length_factor(name, stated[name]) for axis, name in axes.items()}
        if timeline is None:
            if not (clock := roles.time_column(first.columns(), options)):
                raise LyapdistError(
                    "No SOLUTIONTIME changes. Give the time between snapshots as spacing."
                )
            factor = units.time_factor(xr.DataArray(0.0, name=clock, attrs=stated[clock]))
            stamps = [factor * frame[0].columns().get(clock, [np.nan])[0] for frame in frames]
            timeline = choose_times(stamps, options, f"the variable {clock}")

    def block(zone: Zone) -> pv.DataSet:
        values, corners = zone.read()
        columns = dict(zip(stated, values, strict=False))
        if zone.labels != first.labels or any(
            len(columns[name]) != zone.nodes for name in axes.values()
        ):
            raise LyapdistError(
                f"{zone.file}: {zone.title} has other variables than {first.file.name}, or its "
                "positions are not those of its nodes. Write it again."
            )
        points = np.zeros((zone.nodes, 3))
        for axis, name in axes.items():
            points[:, "xyz".index(axis)] = factors[axis] * columns[name]
        dataset: pv.DataSet
        if zone.element:
            dataset = pv.UnstructuredGrid({_CELL_TYPES[zone.element]: corners}, points)
        else:
            dataset = pv.StructuredGrid()
            dataset.points = points
            dataset.dimensions = zone.shape[::-1]
        for index, (name, column) in enumerate(columns.items()):
            (dataset.cell_data if index in zone.centred else dataset.point_data)[name] = column
        return dataset

    def read(index: int) -> pv.MultiBlock:
        return pv.MultiBlock([block(zone) for zone in frames[index]])

    plain = options.model_copy(update={"axes": None})
    source = mesh_source(timeline, read, [frame[0].file for frame in frames], plain, is_piv=True)
    assumptions = source.assumptions | {"units": units.described()}
    return replace(source, assumptions=assumptions, faults=tuple(units.faults))
