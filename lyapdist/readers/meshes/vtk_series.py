"""Snapshots in VTK files: those that a .pvd or .series file lists, or one file for each time."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyvista as pv

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.readers import formats, listings, locate, names
from lyapdist.readers.meshes.reading import vtk_errors
from lyapdist.readers.meshes.series import mesh_source
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, choose_times
from lyapdist.text import read_bytes


def vtk_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """`files` is one index, or the snapshots in their order."""
    pieces = [[file] for file in files]
    origin = "the field data of each file"
    if files[0].suffix.lower() in formats.VTK.indexes:
        if len(files) > 1:
            raise LyapdistError(f"{files[0]} and {files[1]} each list a series. Name one.")
        stamps, pieces = _listed(files[0])
        origin = f"the list in {files[0].name}"
    elif options.spacing is not None:
        stamps = locate.frame_numbers(files)
    else:
        stamps = np.array([_time(file, options) for file in files])

    def read(index: int) -> pv.MultiBlock:
        return pv.MultiBlock([_read(file) for file in pieces[index]])

    timeline = choose_times(stamps, options, origin)
    return mesh_source(timeline, read, lambda index: pieces[index][0], options)


def _listed(index: Path) -> tuple[Array, list[list[Path]]]:
    """The times, and for each the files that hold its parts. A part that comes again restarts."""
    stamps = []
    pieces: list[dict[str, Path]] = []
    latest: dict[float, dict[str, Path]] = {}
    for time, part, file in listings.vtk_index(index):
        if time not in latest or part in latest[time]:
            latest[time] = {}
            stamps.append(time)
            pieces.append(latest[time])
        latest[time][part] = file
    return np.array(stamps), [list(parts.values()) for parts in pieces]


def _time(file: Path, options: SourceOptions) -> float:
    whole = _read(file)
    blocks = whole.recursive_iterator(skip_none=True) if isinstance(whole, pv.MultiBlock) else ()
    for data in (one.field_data for one in (whole, *blocks)):
        if name := names.find([options.time] if options.time else ["TimeValue", "time", "t"], data):
            return float(np.ravel(data[name])[0])
    raise LyapdistError(
        f"{file} has no time in its field data. Give the time between the files as spacing, "
        "or list them in a .pvd file."
    )


def _read(file: Path) -> pv.DataSet | pv.MultiBlock:
    read_bytes(file, 64)
    with vtk_errors(file):
        return pv.read(file)
