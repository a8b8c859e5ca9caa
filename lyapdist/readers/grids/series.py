"""Snapshots on a grid in many pieces: files, or the frames or zones of a file."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.grid import GridSpace
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers.grids.dataset import copy_layout, grid_source
from lyapdist.readers.grids.layout import Layout, find_layout, in_seconds
from lyapdist.readers.locate import frame_numbers, naming
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.source import SnapshotSource, Timeline, choose_times


class Piece(NamedTuple):
    """One snapshot or several. The `label` tells it from others in its `file`."""

    file: Path
    open: Callable[[], AbstractContextManager[xr.Dataset]]
    label: str = ""

    def __str__(self) -> str:
        return f"{self.file} ({self.label})" if self.label else str(self.file)


def series_source(
    pieces: list[Piece], options: SourceOptions, timeline: Timeline | None = None
) -> SnapshotSource:
    """All are on the grid of the first. With a `timeline`, each piece is one of its snapshots."""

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
            stamps = frame_numbers([piece.file for piece in pieces])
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
    """The times of all snapshots, and how many each piece has."""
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
