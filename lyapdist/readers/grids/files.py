"""Snapshots on a grid in one file or in many pieces: files, or the frames or zones of a file."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.grid import GridSpace
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers.grids.arrays import has_named_dimensions, open_arrays
from lyapdist.readers.grids.dataset import copy_layout, dataset_source, grid_source, open_dataset
from lyapdist.readers.grids.layout import Layout, find_layout, in_seconds
from lyapdist.readers.grids.tables import read_piv_table
from lyapdist.readers.listing import frame_numbers, naming
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, Timeline, choose_times

_Opener = Callable[[Path], AbstractContextManager[xr.Dataset]]


class Piece(NamedTuple):
    """One snapshot or several. The `label` tells it from others in its `file`."""

    file: Path
    open: Callable[[], AbstractContextManager[xr.Dataset]]
    label: str = ""

    def __str__(self) -> str:
        return f"{self.file} ({self.label})" if self.label else str(self.file)


def table_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    return files_source(
        files, lambda file: nullcontext(read_piv_table(file, options)), options, stack
    )


def netcdf_source(files: list[Path], options: SourceOptions, stack: ExitStack) -> SnapshotSource:
    with naming(files[0]):
        is_plain = h5py.is_hdf5(files[0]) and not has_named_dimensions(files[0])
    opener = partial(open_arrays, options=options) if is_plain else open_dataset
    return files_source(files, opener, options, stack)


def files_source(
    files: list[Path], open_file: _Opener, options: SourceOptions, stack: ExitStack
) -> SnapshotSource:
    """Read files that each open as a Dataset."""
    if len(files) > 1:
        return series_source([Piece(file, partial(open_file, file)) for file in files], options)
    stack.enter_context(naming(files[0]))
    return dataset_source(stack.enter_context(open_file(files[0])), options)


def series_source(
    pieces: list[Piece], options: SourceOptions, timeline: Timeline | None = None
) -> SnapshotSource:
    """Read pieces on the grid of the first. With a `timeline`, each is one snapshot."""

    @contextmanager
    def opened(piece: Piece) -> Iterator[Layout]:
        with naming(piece.file), piece.open() as dataset:
            yield find_layout(dataset, options)

    with opened(pieces[0]) as first:
        counts = [1] * len(pieces)
    if timeline is None:
        if first.stamps is None and options.spacing is None:
            raise LyapdistError(
                f"{pieces[0]} has no time. Give the time between snapshots as spacing."
            )
        if first.count == 1 and options.spacing is not None:
            stamps = np.array(frame_numbers([piece.file for piece in pieces]))
        else:
            stamps, counts = _stated_times(pieces, opened, first)
        timeline = choose_times(stamps, options, f"{first.clock} in each file")
    piece_of = np.repeat(np.arange(len(pieces)), counts)[timeline.indices]
    within_piece = timeline.indices - (np.cumsum(counts) - counts)[piece_of]

    def copy(
        snapshots: Indices, matrices: Mapping[str, DiskMatrix], advance: Callable[[float], None]
    ) -> None:
        wanted = np.unique(piece_of[snapshots])
        for done, index in enumerate(wanted, start=1):
            rows = np.flatnonzero(piece_of[snapshots] == index)
            with opened(pieces[index]) as layout:
                if layout.count != counts[index] or not _same_grid(layout.space, first.space):
                    raise LyapdistError(
                        f"Its grid or its number of times is not that of {pieces[0].file.name}. It "
                        "may be half written, or from another run. Remove it, or write it again."
                    )
                targets = {part: matrix.take(rows) for part, matrix in matrices.items()}
                copy_layout(layout, within_piece[snapshots[rows]], targets, lambda _: None)
            advance(done / len(wanted))

    return grid_source(first, timeline, copy, lambda snapshot: str(pieces[piece_of[snapshot]]))


def _stated_times(
    pieces: list[Piece], opened: Callable[[Piece], AbstractContextManager[Layout]], first: Layout
) -> tuple[Array, list[int]]:
    """Read the times of all snapshots, and how many each piece has."""
    parts = []
    counts: list[int] = []
    factors = []
    for piece in pieces:
        with opened(piece) as layout:
            if _kind_of_time(layout) != _kind_of_time(first):
                raise LyapdistError("It or the first file lacks a time or a date. Give both one.")
            if layout.stamps is None:
                parts.append(np.arange(layout.count) + sum(counts))
            else:
                parts.append(layout.stamps)
            counts.append(layout.count)
            factors.append(layout.time_factor)
    return in_seconds(np.concatenate(parts)) * np.repeat(factors, counts), counts


def _kind_of_time(layout: Layout) -> str | None:
    return None if layout.stamps is None else layout.stamps.dtype.kind


def _same_grid(one: GridSpace, other: GridSpace) -> bool:
    return one.shape == other.shape and all(
        (np.abs(these - those) < 0.05 * np.gradient(those)).all()
        for these, those in zip(one.points.values(), other.points.values(), strict=True)
    )
