"""Snapshots on a grid in many files: NetCDF, plain arrays or PIV tables."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.flows.disk_matrix import DiskMatrix
from lyapdist.flows.readers.grids.dataset import copy_layout
from lyapdist.flows.readers.grids.layout import Layout, find_layout, in_seconds
from lyapdist.flows.readers.locate import frame_numbers, naming
from lyapdist.flows.readers.source import SnapshotSource
from lyapdist.flows.readers.timeline import choose_times
from lyapdist.flows.snapshots.options import SnapshotOptions
from lyapdist.flows.spaces.rectilinear import GridSpace
from lyapdist.flows.spaces.space import Indices

Opener = Callable[[Path], AbstractContextManager[xr.Dataset]]


def series_source(files: list[Path], open_file: Opener, options: SnapshotOptions) -> SnapshotSource:
    """Each file holds one snapshot or several, on the grid of the first."""

    @contextmanager
    def opened(file: Path) -> Iterator[Layout]:
        with naming(file), open_file(file) as dataset:
            yield find_layout(dataset, options)

    with opened(files[0]) as first:
        space = first.space
        dtype = first.dtype
    if first.stamps is None and options.spacing is None:
        raise LyapdistError(f"{files[0]} has no time. Give the time between snapshots as spacing.")
    if first.count == 1 and options.spacing is not None:
        stamps = frame_numbers(files)
        counts = [1] * len(files)
    else:
        parts: list[np.ndarray] = []
        counts = []
        factors = []
        for file in files:
            with opened(file) as layout:
                kinds = {
                    None if one.stamps is None else one.stamps.dtype.kind for one in (layout, first)
                }
                if len(kinds) > 1:
                    raise LyapdistError(
                        "It or the first file lacks a time or a date. Give both one."
                    )
                parts.append(
                    np.arange(layout.count) + sum(counts)
                    if layout.stamps is None
                    else layout.stamps
                )
                counts.append(layout.count)
                factors.append(layout.time_factor)
        stamps = in_seconds(np.concatenate(parts)) * np.repeat(factors, counts)
    timeline = choose_times(stamps, options)
    file_of = np.repeat(np.arange(len(files)), counts)[timeline.indices]
    within_file = timeline.indices - (np.cumsum(counts) - counts)[file_of]

    def copy(snapshots: Indices, matrix: DiskMatrix, advance: Callable[[float], None]) -> None:
        wanted = np.unique(file_of[snapshots])
        for done, index in enumerate(wanted, start=1):
            rows = np.flatnonzero(file_of[snapshots] == index)
            with opened(files[index]) as layout:
                if layout.count != counts[index] or not _same_grid(layout.space, space):
                    raise LyapdistError(
                        f"Its grid or its number of times is not that of {files[0].name}. It may "
                        "be half written, or from another run. Remove it, or write it again."
                    )
                copy_layout(layout, within_file[snapshots[rows]], matrix.take(rows), lambda _: None)
            advance(done / len(wanted))

    return SnapshotSource(
        timeline.times,
        space,
        dtype,
        copy,
        lambda snapshot: str(files[file_of[snapshot]]),
        warnings=(*timeline.warnings, *first.warnings),
    )


def _same_grid(one: GridSpace, other: GridSpace) -> bool:
    return one.shape == other.shape and all(
        (np.abs(these - those) < 0.05 * np.gradient(those)).all()
        for these, those in zip(one.points.values(), other.points.values(), strict=True)
    )
