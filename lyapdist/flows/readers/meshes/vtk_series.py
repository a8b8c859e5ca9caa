"""Snapshots in VTK files: those that a .pvd or .series file lists, or one file for each time."""

from pathlib import Path

import numpy as np
import pyvista as pv

from lyapdist.errors import LyapdistError
from lyapdist.flows.readers import locate, names
from lyapdist.flows.readers.meshes.domain import find_cells
from lyapdist.flows.readers.meshes.reading import is_on_points, read_velocity, vtk_errors
from lyapdist.flows.readers.source import SnapshotSource, one_by_one
from lyapdist.flows.readers.timeline import choose_times
from lyapdist.flows.snapshots.options import SnapshotOptions
from lyapdist.flows.spaces.volumes import mesh_space
from lyapdist.formats.tables.text import read_bytes
from lyapdist.galerkin.arrays import Array


def vtk_source(files: list[Path], options: SnapshotOptions) -> SnapshotSource:
    """`files` is one index, or the snapshots in their order."""
    stamps, pieces = _list_times(files, options)
    timeline = choose_times(stamps, options)
    pieces = [pieces[index] for index in timeline.indices]
    first = _read(pieces[0])
    with locate.naming(pieces[0][0]):
        cells = find_cells(first, is_on_points(first, options), options)
        dtype = np.result_type(np.float32, read_velocity(first, cells, options).dtype)
    points = np.array(first.points)
    connections = _checksum(first)
    tolerance = 1e-6 * first.length

    def read(snapshot: int) -> np.ndarray:
        dataset = _read(pieces[snapshot])
        with locate.naming(pieces[snapshot][0]):
            is_alike = dataset.n_points == len(points) and _checksum(dataset) == connections
            if not is_alike or np.abs(dataset.points - points).max() > tolerance:
                raise LyapdistError(
                    f"Its mesh is not that of {pieces[0][0].name}. A mesh that moves or changes "
                    "cannot be used: resample the snapshots onto one."
                )
            return read_velocity(dataset, cells, options)

    return SnapshotSource(
        timeline.times,
        mesh_space(cells),
        dtype,
        one_by_one(read),
        lambda snapshot: str(pieces[snapshot][0]),
        warnings=timeline.warnings,
    )


def _list_times(files: list[Path], options: SnapshotOptions) -> tuple[Array, list[list[Path]]]:
    """The times, and for each the files that hold its parts."""
    if files[0].suffix.lower() in locate.VTK_INDEXES:
        if len(files) > 1:
            raise LyapdistError(f"{files[0]} and {files[1]} each list a series. Name one.")
        stamps: list[float] = []
        pieces: list[list[Path]] = []
        for time, part, file in locate.vtk_index(files[0]):
            if part and time in stamps:
                pieces[len(stamps) - 1 - stamps[::-1].index(time)].append(file)
            else:
                stamps.append(time)
                pieces.append([file])
        return np.array(stamps), pieces
    if options.spacing is not None:
        return locate.frame_numbers(files), [[file] for file in files]
    return np.array([_time(file, options) for file in files]), [[file] for file in files]


def _time(file: Path, options: SnapshotOptions) -> float:
    data = _read([file]).field_data
    name = names.find([options.time] if options.time else ["TimeValue", "time", "t"], data)
    if name is None:
        raise LyapdistError(
            f"{file} has no time in its field data. Give the time between the files as spacing, "
            "or list them in a .pvd file."
        )
    return float(np.ravel(data[name])[0])


def _read(files: list[Path]) -> pv.DataSet:
    parts = []
    for file in files:
        read_bytes(file, 64)
        with vtk_errors(file):
            parts.append(_inside(pv.read(file)))
    return parts[0] if len(parts) == 1 else pv.merge(parts, merge_points=False)


def _inside(dataset: pv.DataObject) -> pv.DataSet:
    """Of several blocks, OpenFOAM's inner mesh or else all together."""
    if not isinstance(dataset, pv.MultiBlock):
        return dataset  # type: ignore[return-value]
    name = names.find(["internal", "internalMesh"], dataset.keys())
    inside = _inside(dataset[name]) if name else dataset.combine()  # type: ignore[arg-type]
    inside.field_data.update(dataset.field_data)
    return inside


def _checksum(dataset: pv.DataSet) -> tuple[int, int]:
    """Tells cells that were numbered anew."""
    corners = getattr(dataset, "cell_connectivity", np.zeros(0, int))
    return dataset.n_cells, int(corners.astype(np.int64) @ np.arange(len(corners)))
