"""Which of Tecplot's zones make up each time, and whether they are a grid or a mesh."""

import math
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from lyapdist.galerkin.arrays import Array
from lyapdist.readers import locate, names
from lyapdist.readers.grids.coordinates import distinct
from lyapdist.readers.grids.piv import columns_as_dataset
from lyapdist.readers.grids.series import Piece, series_source
from lyapdist.readers.meshes import need_pyvista
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, Timeline, choose_times
from lyapdist.readers.tecplot.zones import Zone, read_zones
from lyapdist.readers.units import labelled_units
from lyapdist.text import read_bytes


def tecplot_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """One ordered zone for each time is read as a grid, if it is rectilinear."""
    frames = []
    for file in files:
        read_bytes(file, 64)
        frames += _frames(read_zones(file), options)
    timeline = _timeline(frames, options)
    if not _is_grid(frames[0], options):
        need_pyvista("Reading a mesh from Tecplot")
        from lyapdist.readers.tecplot.mesh import tecplot_mesh_source

        return tecplot_mesh_source(frames, timeline, options)

    def opened(zone: Zone) -> nullcontext[xr.Dataset]:
        units = labelled_units(zone.labels)
        columns = dict(zip(units, zone.read()[0], strict=True))
        return nullcontext(columns_as_dataset(columns, units, options))

    has_labels = len(frames) > len(files)
    pieces = [
        Piece(zone.file, partial(opened, zone), zone.title if has_labels else "")
        for zone in (frame[-1] for frame in frames)
    ]
    return series_source(pieces, options, timeline)


def _frames(zones: list[Zone], options: SourceOptions) -> list[list[Zone]]:
    """The zones of each time in one file."""
    by_time: dict[float, list[Zone]] = {}
    for zone in zones:
        if zone.time is not None:
            by_time.setdefault(zone.time, []).append(zone)
    if len(by_time) > 1:
        return list(by_time.values())
    # Without times, the next snapshot begins where a zone has the first one's points again.
    first = _positions(zones[0], options) if len(zones) > 1 else []
    for count, zone in enumerate(zones[1:], start=1):
        is_as_large = (zone.shape, zone.nodes) == (zones[0].shape, zones[0].nodes)
        if is_as_large and np.array_equal(_positions(zone, options), first):
            return [zones[start : start + count] for start in range(0, len(zones), count)]
    return [zones]


def _timeline(frames: list[list[Zone]], options: SourceOptions) -> Timeline | None:
    """None if the zones' headers give no times, though a variable still may."""
    times = [frame[0].time for frame in frames]
    files = [frame[0].file for frame in frames]
    is_stated = None not in times and len(set(times)) > 1
    if is_stated and not (options.spacing and len(set(files)) == len(files)):
        return choose_times(np.array(times), options, "the zones' SOLUTIONTIME")
    if options.spacing:
        return choose_times(locate.frame_numbers(files), options, "the files")
    return None


def _is_grid(frame: list[Zone], options: SourceOptions) -> bool:
    zone = frame[0]
    if len(frame) > 1 or zone.element or zone.centred:
        return False
    positions = _positions(zone, options)
    if len(positions) < 2 or len(positions[0]) != zone.nodes or zone.nodes == max(zone.shape):
        return True  # a list of points, which has no cells
    return math.prod(len(distinct(values)[0]) for values in positions) <= 2 * zone.nodes


def _positions(zone: Zone, options: SourceOptions) -> list[Array]:
    columns = dict(zip(labelled_units(zone.labels), zone.read()[0], strict=True))
    found = (names.find([axis], columns) for axis in options.axes or "xyz")
    return [columns[name] for name in found if name]
