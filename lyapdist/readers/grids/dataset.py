"""Snapshots in an xarray Dataset, a NetCDF file or a Zarr store, read a chunk at a time."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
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
    """Read the snapshots of a Dataset, which may be lazy and larger than memory."""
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
    """Make the source of snapshots that all have this `layout`."""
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

    def pour(whole_record: xr.DataArray, write: Callable[[int, Any, np.ndarray], None]) -> None:
        """Call `write` with the row, the places and the values of each part of each snapshot."""
        variable = whole_record.isel(wanted)
        target: Any = _Target(write, places, whole_record.attrs | whole_record.encoding)
        try:
            if variable.chunks is None and variable.nbytes <= _CHUNK_BYTES:
                whole = variable.compute().transpose(*layout.dimensions).to_numpy()
                target[(slice(None),) * whole.ndim] = whole
            else:
                # A local scheduler holds one chunk, and is safe inside a task of a cluster.
                chunks = _chunked(variable).transpose(*layout.dimensions).data
                dask.array.store(chunks, target, lock=False, scheduler="synchronous")
        except (OSError, RuntimeError, ValueError) as error:
            raise LyapdistError(
                f"Reading {variable.name!r} failed: {error}. Check that the file is whole."
            ) from error

    velocity = matrices[VELOCITY]
    has_copies = (
        len(layout.components) * math.prod(map(len, places)) > velocity.rows * velocity.columns
    )

    def put(matrix: DiskMatrix, component: int, row: int, box: Any, values: np.ndarray) -> None:
        if has_copies:  # of which all but one are NaN
            np.fmax.at(matrix.field(row)[component], box, values)
        else:
            matrix.field(row)[component][box] = values

    def erase(mark: Mark, row: int, box: Any, marks: np.ndarray) -> None:
        is_bad = ~mark.is_good(marks) & ~np.isnan(marks)
        velocity.field(row)[:, *(along[is_bad] for along in np.broadcast_arrays(*box))] = np.nan

    for part, matrix in matrices.items():
        fields = layout.components if part == VELOCITY else [layout.pressure]
        for row in range(matrix.rows if has_copies or fields[0] is None else 0):
            matrix.field(row)[:] = np.nan
        for index, field in enumerate(fields):
            if field is not None:
                pour(field, partial(put, matrix, index))
            advance((index + 1) / len(fields))
    for marks, mark in layout.marks:
        pour(marks, partial(erase, mark))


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


class _Target:
    """Takes chunks as an array would, for `write`. `places` says where each index goes."""

    def __init__(self, write: Callable[..., None], places: list[Indices], encoding: Any) -> None:
        self._write = write
        self._places = places
        self._encoding = encoding

    def __dask_tokenize__(self) -> str:
        return uuid4().hex

    def __setitem__(self, region: tuple[slice, ...], chunk: np.ndarray) -> None:
        rows, *places = (p[part] for p, part in zip(self._places, region, strict=True))
        for row, values in zip(rows, without_fills(chunk, self._encoding), strict=True):
            self._write(int(row), np.ix_(*places), values)
