"""Opening a build's snapshots: several runs as one record, and again on each worker."""

import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lyapdist.building.recipes import SnapshotOptions, SnapshotRecipe
from lyapdist.errors import LyapdistError
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.space import Indices
from lyapdist.readers.source import VELOCITY, SnapshotSource, open_source
from lyapdist.times import join_runs

_reading = threading.RLock()  # VTK and HDF5 are not safe for threads


class Reader:
    """Snapshots that any task can read. Only those of a recipe's files can be sent to a worker.

    Otherwise `open_runs` opens each run with the options that it is given.
    """

    def __init__(
        self,
        options: SnapshotOptions,
        open_runs: Callable[[SnapshotOptions], list[SnapshotSource]] | None = None,
        times: Array | None = None,
    ) -> None:
        self.options = options
        self._open_runs = open_runs
        self._times = times
        self._files = ExitStack()
        self.close = weakref.finalize(self, self._files.close)

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self.options, SnapshotRecipe):
            raise TypeError("these snapshots are in this process")
        paths = tuple(path.expanduser().absolute() for path in self.options.paths)
        options = self.options.model_copy(update={"snapshots": paths})
        return Reader, (options, None, self.source.times)

    @cached_property
    def source(self) -> SnapshotSource:
        source = self.open()
        if self._times is not None and not np.array_equal(self._times, source.times):
            raise LyapdistError("The snapshots changed during the build. Give stop, or wait.")
        return source

    def open(self, **changes: Any) -> SnapshotSource:
        """Open all runs as one record, with some `changes` to the options."""
        options: Any = self.options.model_copy(update=changes)
        with _reading:
            if self._open_runs:
                return joined(self._open_runs(options))
            opened = (open_source(path, options) for path in options.paths)
            return joined(list(map(self._files.enter_context, opened)))

    def copy(
        self,
        snapshots: Indices,
        matrices: Mapping[str, DiskMatrix],
        advance: Callable[[float], None] = lambda share: None,
    ) -> None:
        """Write the `snapshots` into the rows of each part's matrix."""
        with _reading:
            self.source.copy(snapshots, matrices, advance)

    def name_of(self, snapshot: int) -> str:
        source = self.source
        return source.name_of(int(snapshot)) or f"the snapshot at t = {source.times[snapshot]:g}"


def joined(runs: Sequence[SnapshotSource]) -> SnapshotSource:
    """Lay the runs of one flow end to end, with a pause that nothing is differenced across."""
    if not runs:
        raise LyapdistError("The list of runs is empty. Give the snapshots of at least one.")
    first, *others = runs
    if not others:
        return first
    if all(len(run.times) == 1 for run in runs):
        raise LyapdistError('Each run has one snapshot. Give a series as one "quoted*pattern".')
    for number, run in enumerate(others, start=2):
        if not _same_places(run, first) or run.viscosity != first.viscosity:
            raise LyapdistError(
                f"Run {number} is on another grid or mesh than the first, or has another "
                "viscosity. Give runs of one flow, with the same points in the same order."
            )
    starts = np.cumsum([0, *(len(run.times) for run in runs)])

    def copy(
        snapshots: Indices, matrices: Mapping[str, DiskMatrix], advance: Callable[[float], None]
    ) -> None:
        for run, start, stop in zip(runs, starts, starts[1:], strict=False):
            if len(rows := np.flatnonzero((start <= snapshots) & (snapshots < stop))):
                taken = {part: matrix.take(rows) for part, matrix in matrices.items()}
                run.copy(snapshots[rows] - start, taken, lambda share: None)
                advance((rows[-1] + 1) / len(snapshots))

    def name_of(snapshot: int) -> str:
        index = int(np.searchsorted(starts, snapshot, side="right")) - 1
        run, own = runs[index], snapshot - starts[index]
        return run.name_of(own) or f"run {index + 1} at t = {run.times[own]:g}"

    shared = first.further_parts.items()
    parts = dict(one for one in shared if all(one in run.further_parts.items() for run in runs))
    return replace(
        first,
        times=join_runs([run.times for run in runs]),
        dtype=np.result_type(*(run.dtype for run in runs)),
        copy=copy,
        name_of=name_of,
        assumptions=first.assumptions | {"runs": f"{len(runs)}, laid end to end with pauses"},
        warnings=tuple(dict.fromkeys(text for run in runs for text in run.warnings)),
        faults=tuple(dict.fromkeys(text for run in runs for text in run.faults)),
        further_parts=parts,
        is_measured=any(run.is_measured for run in runs),
    )


def _same_places(run: SnapshotSource, first: SnapshotSource) -> bool:
    def places(source: SnapshotSource) -> list[Array]:
        geometry = source.space.geometry() or {}
        return list((geometry.to_arrays() if isinstance(geometry, Mesh) else geometry).values())

    ours, theirs = places(run), places(first)
    return [one.shape for one in ours] == [one.shape for one in theirs] and all(
        np.allclose(one, other, rtol=0, atol=1e-6 * np.ptp(other) if (other % 1).any() else 1e-9)
        for one, other in zip(ours, theirs, strict=True)
    )


def write_force(reader: Reader, force: tuple[Any, ...], matrix: DiskMatrix) -> DiskMatrix:
    """Write a steady body force, of numbers or of variables, and return it as the first row.

    The `matrix` has two, for the force at the first time and at the last.
    """
    if isinstance(force[0], str):
        source = reader.open(velocity=force, pressure="none")
        if source.space.shape != matrix.shape:
            raise LyapdistError("The force is not on the velocity's points. Interpolate it.")
        for row, snapshot in enumerate([0, len(source.times) - 1]):
            source.copy(np.array([snapshot]), {VELOCITY: matrix.take([row])}, lambda share: None)
        first, last = np.nan_to_num(matrix.read())  # NaN inside a body
        if not np.allclose(first, last, rtol=0, atol=1e-6 * np.abs(first).max()):
            raise LyapdistError("The force changes in time, but must be steady. Give its mean.")
    elif len(force) == matrix.shape[0]:
        first = np.repeat(force, matrix.columns // len(force))
    else:
        raise LyapdistError(f"Give force a number for each of the {matrix.shape[0]} components.")
    matrix.write(first[None])
    return matrix.take([0])
