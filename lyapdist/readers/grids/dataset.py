"""Snapshots in an xarray Dataset, a NetCDF file or a Zarr store, read a chunk at a time."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
import xarray as xr

from lyapdist.errors import LyapdistError
from lyapdist.formats.containers.conventions import decoded, without_fills
from lyapdist.formats.containers.hdf5 import try_hdf5
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers.grids.layout import Layout, find_layout, in_seconds
from lyapdist.readers.options import SourceOptions
from lyapdist.readers.roles import Mark
from lyapdist.readers.source import PRESSURE, VELOCITY, Copy, SnapshotSource, Timeline, choose_times
from lyapdist.readers.units import seconds, unit_of
from lyapdist.text import read_bytes

_CHUNK_BYTES = 32 * 2**20


def open_dataset(path: Path) -> xr.Dataset:
    """A NetCDF file or a Zarr store, without reading its data."""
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
            attributes = {
                "units": f"seconds since {origin}",
                "calendar": variable.attrs.get("calendar", "standard"),
            }
            with suppress(ValueError, OverflowError):
                dataset[name] = decoder.decode(
                    xr.Variable(variable.dims, values, attributes)
                ).load()
    return dataset


def dataset_source(dataset: xr.Dataset, options: SourceOptions) -> SnapshotSource:
    """The snapshots of a Dataset, which may be lazy and larger than memory."""
    layout = find_layout(dataset, options)
    if layout.stamps is None and options.spacing is None:
        raise LyapdistError("The snapshots have no times. Give the time between them as spacing.")
    stamps = np.arange(layout.count) if layout.stamps is None else layout.stamps
    timeline = choose_times(in_seconds(stamps) * layout.time_factor, options, layout.clock)

    def copy(
        snapshots: Indices, matrices: Mapping[str, DiskMatrix], advance: Callable[[float], None]
    ) -> None:
        copy_layout(layout, timeline.indices[snapshots], matrices, advance)

    return grid_source(layout, timeline, copy, lambda snapshot: "")


def grid_source(
    layout: Layout, timeline: Timeline, copy: Copy, name_of: Callable[[int], str]
) -> SnapshotSource:
    """The source of snapshots that all have this `layout`."""
    return SnapshotSource(
        timeline.times,
        layout.space,
        layout.dtype,
        copy,
        {"times": timeline.note, **layout.assumptions},
        name_of,
        timeline.warnings,
        {} if layout.pressure is None else {PRESSURE: (1, *layout.space.shape[1:])},
        is_measured=layout.is_piv,
        faults=layout.faults,
    )


def copy_layout(
    layout: Layout,
    snapshots: Indices,
    matrices: Mapping[str, DiskMatrix],
    advance: Callable[[float], None],
) -> None:
    """Write the `snapshots`, counted in the file's order, into the rows of each part's matrix."""
    members = [layout.members[0][:, snapshots], *layout.members[1:]]
    # Reading in the file's own order, and sorting as it is written, takes each chunk once.
    wanted = {}
    places = []
    for dimension, indices in zip(layout.dimensions, members, strict=True):
        distinct, first = np.unique(indices, return_index=True)
        wanted[dimension] = _as_slice(distinct)
        places.append(first % indices.shape[1])

    def pour(whole_record: xr.DataArray, writer: Any) -> None:
        writer.encoding = whole_record.attrs | whole_record.encoding
        variable = whole_record.isel(wanted)
        try:
            if variable.chunks is None and variable.nbytes <= _CHUNK_BYTES:
                whole = variable.compute().transpose(*layout.dimensions).to_numpy()
                writer[(slice(None),) * whole.ndim] = whole
            else:
                # A local scheduler holds one chunk, and is safe inside a task of a cluster.
                chunks = _chunked(variable).transpose(*layout.dimensions).data
                dask.array.store(chunks, writer, lock=False, scheduler="synchronous")
        except (OSError, RuntimeError, ValueError) as error:
            raise LyapdistError(
                f"Reading {variable.name!r} failed: {error}. Check that the file is whole."
            ) from error

    writer = _Writer(matrices[VELOCITY], places, advance)
    for index, component in enumerate(layout.components):
        writer.component = index
        pour(component, writer)
    for marks, mark in layout.marks:
        pour(marks, _Eraser(matrices[VELOCITY], places, mark))
    if (pressures := matrices.get(PRESSURE)) is not None:
        if layout.pressure is None:
            pressures.write(np.full((pressures.rows, 1), np.nan))
        else:
            pour(layout.pressure, _Writer(pressures, places, lambda _: None))


def _as_slice(indices: Indices) -> Indices | slice:
    steps = np.unique(np.diff(indices))
    is_even = len(steps) == 1 and steps[0] > 0
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0])) if is_even else indices


def _chunked(component: xr.DataArray) -> xr.DataArray:
    if component.chunks is not None:
        return component
    # Whole chunks of the file, or else whole rows in the order that it stores them.
    preferred = component.encoding.get("preferred_chunks", {})
    rows = dict(zip(component.dims, (1, *component.shape[1:]), strict=True))
    previous = tuple(min(preferred.get(d, rows[d]), component.sizes[d]) for d in component.dims)
    sizes = dask.array.core.normalize_chunks(
        "auto", component.shape, _CHUNK_BYTES, dtype=component.dtype, previous_chunks=previous
    )
    # A token spares Dask from hashing data that is already in memory.
    return component.chunk(dict(zip(component.dims, sizes, strict=True)), token=uuid4().hex)


class _Writer:
    """Takes the chunks of one component after another. `places` says where each index goes."""

    def __init__(
        self, matrix: DiskMatrix, places: list[Indices], advance: Callable[[float], None]
    ) -> None:
        self.component = 0
        self.encoding = dict[str, Any]()
        self._matrix = matrix
        self._places = places
        self._advance = advance
        self._left = self._total = matrix.shape[0] * math.prod(map(len, places))
        self._has_copies = self._total > matrix.rows * matrix.columns
        for row in range(matrix.rows if self._has_copies else 0):
            matrix.field(row)[:] = np.nan

    def __dask_tokenize__(self) -> str:
        return uuid4().hex

    def __setitem__(self, region: tuple[slice, ...], chunk: np.ndarray) -> None:
        rows, *places = (p[part] for p, part in zip(self._places, region, strict=True))
        box = np.ix_(*places)
        whole = map(np.arange, self._matrix.shape[1:])
        is_in_place = not self._has_copies and all(map(np.array_equal, places, whole))
        for row, values in zip(rows, without_fills(chunk, self.encoding), strict=True):
            if is_in_place:  # which is twice as fast
                self._matrix.write(values.reshape(1, -1), row, self.component * values.size)
            elif self._has_copies:  # of which all but one are NaN
                np.fmax.at(self._matrix.field(int(row))[self.component], box, values)
            else:
                self._matrix.field(int(row))[self.component][box] = values
        self._left -= chunk.size
        self._advance(1 - self._left / self._total)


class _Eraser:
    """Takes the chunks of a variable of marks, and writes NaN over the bad vectors."""

    def __init__(self, matrix: DiskMatrix, places: list[Indices], mark: Mark) -> None:
        self._matrix = matrix
        self._places = places
        self._mark = mark

    def __dask_tokenize__(self) -> str:
        return uuid4().hex

    def __setitem__(self, region: tuple[slice, ...], chunk: np.ndarray) -> None:
        rows, *places = (p[part] for p, part in zip(self._places, region, strict=True))
        for row, marks in zip(rows, chunk, strict=True):
            bad = np.nonzero(~self._mark.is_good(marks) & ~np.isnan(marks))
            points = tuple(along[index] for along, index in zip(places, bad, strict=True))
            for component in self._matrix.field(int(row)):
                component[points] = np.nan
