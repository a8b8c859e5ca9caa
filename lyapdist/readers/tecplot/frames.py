"""Which of Tecplot's zones make up each time, and whether they are a grid or a mesh."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from lyapdist.galerkin.arrays import Array
from lyapdist.readers import listing, roles
from lyapdist.readers.grids.coordinates import distinct
from lyapdist.readers.grids.dataset import Piece, series_source
from lyapdist.readers.grids.files import columns_as_dataset
from lyapdist.readers.meshes import need_pyvista
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, Timeline, choose_times
from lyapdist.readers.tecplot.zones import Zone, read_zones
from lyapdist.readers.units import labelled_units


def tecplot_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    """Read one ordered, rectilinear zone for each time as a grid, and anything else as a mesh."""
    frames = [frame for file in files for frame in _frames(_of_the_flow(read_zones(file)), options)]
    timeline = _timeline(frames, options)
    if not _is_grid(frames[0], options):
        need_pyvista("Reading a mesh from Tecplot")
        from lyapdist.readers.tecplot.mesh import tecplot_mesh_source

        return tecplot_mesh_source(frames, timeline, options)

    def opened(zone: Zone) -> xr.Dataset:
        units = labelled_units(zone.labels)
        return columns_as_dataset(zone.columns(), units, options, timeline is not None)

    has_labels = len(frames) > len(files)
    pieces = [
        Piece(zone.file, partial(opened, zone), zone.title if has_labels else "")
        for zone in (frame[-1] for frame in frames)
    ]
    return series_source(pieces, options, timeline)


def _of_the_flow(zones: list[Zone]) -> list[Zone]:
    """Leave out static zones and outlines. One with values in its cells may be the boundary's."""
    dimension = max(zone.dimension for zone in zones)
    inside = [zone for zone in zones if zone.dimension == dimension]
    moving = [zone for zone in inside if zone.strand or (zone.time and zone.strand is None)]
    times = {zone.time for zone in moving}
    every = {zone.time for zone in inside}
    sizes = {(zone.nodes, zone.cells) for zone in moving}

    def is_wanted(zone: Zone) -> bool:
        if zone.dimension < dimension:
            return bool(zone.centred) and (len(times) < 2 or zone.time in every)
        if not moving or zone.time in times:
            return True
        return (zone.nodes, zone.cells) in sizes and zone.passive <= moving[0].passive

    return list(filter(is_wanted, zones))


def _frames(zones: list[Zone], options: SourceOptions) -> list[list[Zone]]:
    """Group the zones of each time in one file."""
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
    """Take the times from the zones' headers or from spacing. If None, a variable may give them."""
    times = [max(frame, key=lambda zone: zone.dimension).time for frame in frames]
    files = [frame[0].file for frame in frames]
    is_stated = None not in times and len(set(times)) > 1
    if is_stated and not (options.spacing and len(set(files)) == len(files)):
        return choose_times(np.array(times), options, "the zones' SOLUTIONTIME")
    if options.spacing:
        return choose_times(listing.frame_numbers(files), options, "the files")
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
    columns = zone.columns()
    return [columns[name] for name in roles.axis_names(columns, options).values()]
