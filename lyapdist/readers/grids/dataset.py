"""Snapshots in xarray Datasets, NetCDF files or Zarr stores, read a chunk at a time."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array
import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.hdf5 import try_hdf5
from lyapdist.formats.containers.netcdf import decoded, without_fills
from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.grid import GridSpace
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers.grids.layout import Layout, find_layout, in_seconds
from lyapdist.readers.listing import frame_numbers
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.roles import Mark
from lyapdist.readers.source import (
    PRESSURE,
    VELOCITY,
    Advance,
    Matrices,
    SnapshotSource,
    Timeline,
    choose_times,
)
from lyapdist.readers.units import seconds, unit_of
from lyapdist.text import naming, read_bytes

_CHUNK_BYTES = 32 * 2**20
_Layouts = Callable[[int], AbstractContextManager[Layout]]  # opens a piece


class Piece(NamedTuple):
    """One snapshot or several. The `label` tells it from others in its `file`."""

    file: Path
    open: Callable[[], AbstractContextManager[xr.Dataset]]
    label: str = ""

    def __str__(self) -> str:
        return f"{self.file} ({self.label})" if self.label else str(self.file)


def open_dataset(path: Path) -> xr.Dataset:
    """Open a NetCDF file or a Zarr store, without reading its data."""
    if not path.is_dir() and not read_bytes(path, 8).startswith(b"CDF"):
        try_hdf5(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*consolidated metadata")
            engine = "zarr" if path.is_dir() else None
            dataset = xr.open_dataset(path, engine=engine, cache=False, decode_cf=False)
            return _with_dates(dataset)
    except MemoryError:
        raise
    except Exception as error:  # each backend has its own errors for a damaged file
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise LyapdistError(
            f"Cannot open {path} as a NetCDF file or a Zarr store ({reason}). It may be "
            "truncated or damaged: copy it again."
        ) from error


def _with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Decode dates, as each file may count from its own. Other calendars stay durations."""
    decoder = xr.coders.CFDatetimeCoder(use_cftime=False)
    for name, variable in list(dataset.variables.items()):
        unit, _, origin = unit_of(variable.attrs).partition(" since ")
        if "timedelta" in str(variable.attrs.get("dtype")):
            origin = "1970-01-01"
        if origin and variable.ndim < 2 and (size := seconds(unit)):
            plain = decoded(xr.Dataset({"t": variable.to_base_variable()}))
            values = plain["t"].to_numpy().astype(float)
            values = np.where(np.abs(values) > 9e18, np.nan, values) * size  # never written
            calendar = variable.attrs.get("calendar", "standard")
            attributes = {"units": f"seconds since {origin}", "calendar": calendar}
            with suppress(ValueError, OverflowError):
                dates = decoder.decode(xr.Variable(variable.dims, values, attributes))
                dataset[name] = dates.load()
    return dataset


def dataset_source(dataset: xr.Dataset, options: SourceOptions) -> SnapshotSource:
    """Read the snapshots of a Dataset, which may be lazy and larger than memory."""
    layout = find_layout(dataset, options)
    return _source(lambda index: nullcontext(layout), [], options)


def series_source(
    pieces: list[Piece], options: SourceOptions, timeline: Timeline | None = None
) -> SnapshotSource:
    """Read pieces on the grid of the first. With a `timeline`, each is one snapshot."""

    @contextmanager
    def opened(index: int) -> Iterator[Layout]:
        with naming(pieces[index].file), pieces[index].open() as dataset:
            yield find_layout(dataset, options)

    return _source(opened, pieces, options, timeline)


def _source(
    opened: _Layouts, pieces: list[Piece], options: SourceOptions, timeline: Timeline | None = None
) -> SnapshotSource:
    """Make the source of the `pieces`, or without any, of the one Dataset that is `opened`."""
    counts = [1] * len(pieces)
    with opened(0) as first:
        if timeline is None and first.stamps is None and options.spacing is None:
            raise LyapdistError("The snapshots have no times. Give their interval as spacing.")
    if timeline is None:
        if pieces and first.count == 1 and options.spacing is not None:
            stamps = np.array(frame_numbers([piece.file for piece in pieces]))
        else:
            stamps, counts = _stated_times(opened, len(pieces) or 1, first)
        timeline = choose_times(stamps, options, first.clock + (" in each file" if pieces else ""))
    piece_of = np.repeat(np.arange(len(counts)), counts)[timeline.indices]
    within_piece = timeline.indices - (np.cumsum(counts) - counts)[piece_of]

    def copy(snapshots: Indices, matrices: Matrices, advance: Advance) -> None:
        wanted = np.unique(piece_of[snapshots])
        for done, index in enumerate(wanted):
            rows = np.flatnonzero(piece_of[snapshots] == index)
            with opened(index) as layout:
                if layout.count != counts[index] or not _same_grid(layout.space, first.space):
                    raise LyapdistError(
                        f"Its grid or its number of times is not that of {pieces[0].file.name}. It "
                        "may be half written, or from another run. Remove it, or write it again."
                    )
                targets = {part: matrix.take(rows) for part, matrix in matrices.items()}
                for share in _copy(layout, within_piece[snapshots[rows]], targets):
                    advance((done + share) / len(wanted))

    return SnapshotSource(
        timeline.times,
        first.space,
        np.result_type(np.float32, *(part.dtype for part in first.components)),
        copy,
        {"times": timeline.note, **first.assumptions},
        lambda snapshot: str(pieces[piece_of[snapshot]]) if pieces else "",
        timeline.warnings,
        {} if first.pressure is None else {PRESSURE: (1, *first.space.shape[1:])},
        is_measured=first.is_piv,
        faults=first.faults,
    )


def _stated_times(opened: _Layouts, pieces: int, first: Layout) -> tuple[Array, list[int]]:
    """Read the times of all snapshots, and how many each piece has."""
    parts = []
    counts: list[int] = []
    factors = []
    for index in range(pieces):
        with opened(index) as layout:
            if layout.kind_of_time != first.kind_of_time:
                raise LyapdistError("It or the first file lacks a time or a date. Give both one.")
            numbers = np.arange(layout.count) + sum(counts)
            parts.append(numbers if layout.stamps is None else layout.stamps)
            counts.append(layout.count)
            factors.append(layout.time_factor)
    return in_seconds(np.concatenate(parts)) * np.repeat(factors, counts), counts


def _same_grid(one: GridSpace, other: GridSpace) -> bool:
    return one.shape == other.shape and all(
        (np.abs(these - those) < 0.05 * np.gradient(those)).all()
        for these, those in zip(one.points.values(), other.points.values(), strict=True)
    )


def _copy(layout: Layout, snapshots: Indices, matrices: Matrices) -> Iterator[float]:
    """Write the `snapshots`, in the file's count, into the `matrices`. Yield the share done."""
    members = [layout.members[0][:, snapshots], *layout.members[1:]]
    # Reading in the file's own order, and sorting as it is written, takes each chunk once.
    wanted = {}
    places = []
    for dimension, indices in zip(layout.dimensions, members, strict=True):
        distinct, first = np.unique(indices, return_index=True)
        wanted[dimension] = _as_slice(distinct)
        places.append(first % indices.shape[1])

    def pour(whole_record: xr.DataArray, write: Callable[[int, Any, np.ndarray], None]) -> None:
        """Call `write` with the row, the places and the values of each part of each snapshot."""
        variable = whole_record.isel(wanted)
        target: Any = _Target(write, places, whole_record.attrs | whole_record.encoding)
        try:
            if variable.chunks:
                # A local scheduler holds one chunk, and is safe inside a task of a cluster.
                chunks = variable.transpose(*layout.dimensions).data
                dask.array.store(chunks, target, lock=False, scheduler="synchronous")
                return
            stored = list(map(variable.encoding.get("preferred_chunks", {}).get, variable.dims))
            for region in dask.array.core.slices_from_chunks(chunk_sizes(variable, stored)):
                chunk = variable[region].compute().transpose(*layout.dimensions).to_numpy()
                target[tuple(region[variable.dims.index(d)] for d in layout.dimensions)] = chunk
        except (OSError, RuntimeError, ValueError) as error:
            raise LyapdistError(
                f"Reading {variable.name!r} failed: {error}. Check that the file is whole."
            ) from error

    velocity = matrices[VELOCITY]
    count = len(layout.components) * math.prod(map(len, places))
    has_copies = count > velocity.rows * velocity.columns

    def put(matrix: DiskMatrix, component: int, row: int, box: Any, values: np.ndarray) -> None:
        if has_copies:  # of which all but one are NaN
            np.fmax.at(matrix.field(row)[component], box, values)
        else:
            matrix.field(row)[component][box] = values

    def erase(mark: Mark, row: int, box: Any, marks: np.ndarray) -> None:
        is_bad = mark.is_bad(marks)
        velocity.field(row)[:, *(along[is_bad] for along in np.broadcast_arrays(*box))] = np.nan

    for part, matrix in matrices.items():
        fields = layout.components if part == VELOCITY else [layout.pressure]
        for row in range(matrix.rows if has_copies or fields[0] is None else 0):
            matrix.field(row)[:] = np.nan
        for index, field in enumerate(fields):
            if field is not None:
                pour(field, partial(put, matrix, index))
            if part == VELOCITY:
                yield (index + 1) / len(fields)
    for marks, mark in layout.marks:
        pour(marks, partial(erase, mark))


def _as_slice(indices: Indices) -> Indices | slice:
    steps = np.unique(np.diff(indices))
    is_even = len(steps) == 1 and steps[0] > 0
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0])) if is_even else indices


def chunk_sizes(array: Any, stored: Sequence[int | None] | None) -> Any:
    """Choose chunks of whole `stored` ones, or else of whole rows in the order of the file."""
    if array.nbytes <= _CHUNK_BYTES:
        return tuple((length,) for length in array.shape)
    rows = (1, *array.shape[1:])
    sizes = zip(stored or rows, rows, array.shape, strict=True)
    least = tuple(min(own or row, whole) for own, row, whole in sizes)
    return dask.array.core.normalize_chunks("auto", array.shape, _CHUNK_BYTES, array.dtype, least)


@dataclass
class _Target:
    """Takes chunks as an array would, for `write`. `places` says where each index goes."""

    write: Callable[..., None]
    places: list[Indices]
    encoding: Any

    def __dask_tokenize__(self) -> str:
        return uuid4().hex

    def __setitem__(self, region: tuple[slice, ...], chunk: np.ndarray) -> None:
        rows, *places = (p[part] for p, part in zip(self.places, region, strict=True))
        for row, values in zip(rows, without_fills(chunk, self.encoding), strict=True):
            self.write(int(row), np.ix_(*places), values)
