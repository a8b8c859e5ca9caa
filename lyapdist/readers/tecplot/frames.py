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
    zones = list(map(read_zones, files))
    moving = _moving([zone for own in zones for zone in own])
    frames = [frame for own in zones for frame in _frames(_of_the_flow(own, moving), options)]
    timeline = _timeline(frames, options)
    if not _is_grid(frames[0], options):
        need_pyvista("Reading a mesh from Tecplot")
        from lyapdist.readers.tecplot.mesh import tecplot_mesh_source

        return tecplot_mesh_source(frames, timeline, options)

    def opened(zone: Zone) -> xr.Dataset:
        units = labelled_units(zone.labels)
        return columns_as_dataset(zone.columns(), units, options, timeline is not None)

    pieces = [Piece(zone.file, partial(opened, zone), zone.title) for *_, zone in frames]
    return series_source(pieces, options, timeline)


def _moving(zones: list[Zone]) -> set[Zone]:
    """Find the zones that belong to a time. Tecplot also gives static ones a time, mostly 0."""
    clocks: dict[int | None, set[float | None]] = {}
    for zone in zones:
        clocks.setdefault(zone.strand, set()).add(zone.time)
    later = {zone.form for zone in zones if zone.time}

    def is_moving(zone: Zone) -> bool:
        comes_again = zone.time == 0 and zone.form in later
        return len(clocks[zone.strand] - {None}) > 1 and bool(zone.time or comes_again)

    return {zone for zone in zones if zone.strand or is_moving(zone)}


def _of_the_flow(zones: list[Zone], moving: set[Zone]) -> list[Zone]:
    """Leave out static zones and outlines. One with values in its cells may be the boundary's."""
    dimension = max(zone.dimension for zone in zones)
    inside = [zone for zone in zones if zone.dimension == dimension]
    flow = moving.intersection(inside) or set(inside)
    times = {zone.time for zone in flow}
    if len(times) == 1:  # the blocks of one snapshot may leave their time to one of them
        sizes = {zone.form for zone in flow}
        untimed = (zone for zone in inside if zone.time is zone.strand is None)
        flow |= {zone for zone in untimed if zone.form in sizes}
    edges = {zone for zone in zones if zone.dimension < dimension and zone.centred}
    wanted = flow | {zone for zone in edges if len(times) < 2 or zone.time in times}
    for zone in (zone for zone in zones if zone not in wanted):
        zone.read()  # refuses a snapshot that only looks static, since it is cut short
    return [zone for zone in zones if zone in wanted]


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
            frames = [zones[start : start + count] for start in range(0, len(zones), count)]
            return [frame for frame in frames if frame[0].time is not None] or frames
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
