"""Tecplot's zones as VTK's blocks: several, curved, of elements, or with values in the cells."""

from dataclasses import replace

import numpy as np
import pyvista as pv

from lyapdist.errors import LyapdistError
from lyapdist.readers import names
from lyapdist.readers.locate import naming
from lyapdist.readers.meshes.series import mesh_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, Timeline
from lyapdist.readers.tecplot.zones import Zone
from lyapdist.readers.units import Units, labelled_units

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
    if timeline is None:
        raise LyapdistError(
            f"{first.file} has no SOLUTIONTIME that changes. Give the time between snapshots as "
            "spacing."
        )
    stated = {name: {"units": unit} for name, unit in labelled_units(first.labels).items()}
    found = zip("xyz", (names.find([axis], stated) for axis in options.axes or "xyz"), strict=False)
    axes = {direction: name for direction, name in found if name}
    with naming(first.file):
        if len(axes) < 2:
            raise LyapdistError(
                f"It needs two or three axes, among {list(stated)}. "
                'Name them, as in axes = ["x", "y"].'
            )
        velocity = names.velocity_names(list(axes)[:2], list(stated), options)
        units = Units({name: stated[name] for name in velocity})
        factors = {axis: units.length_factor(name, stated[name]) for axis, name in axes.items()}

    def block(zone: Zone) -> pv.DataSet:
        values, corners = zone.read()
        if (
            zone.labels != first.labels
            or len(values[list(stated).index(axes[min(axes)])]) != zone.nodes
        ):
            raise LyapdistError(
                f"{zone.file}: {zone.title} has other variables than {first.file.name}, or its "
                "positions are not those of its nodes. Write it again."
            )
        columns = dict(zip(stated, values, strict=True))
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
    source = mesh_source(timeline, read, lambda index: frames[index][0].file, plain)
    return replace(
        source,
        assumptions=source.assumptions | {"units": units.described()},
        faults=tuple(units.faults),
    )
