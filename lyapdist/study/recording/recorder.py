"""Turning solves into rows, and committing them every few seconds."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, takewhile
from typing import TypeVar

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.store import rows as row_blocks
from lyapdist.store import schema
from lyapdist.store.chunks import ARRAY_CHUNK_ROWS, SCALAR_CHUNK_ROWS, SMALL_WIDTHS
from lyapdist.store.reader import number_of, read_messages, read_numbers, stored_sets
from lyapdist.store.rows import Record, Rows
from lyapdist.store.schema import Case, failure_column
from lyapdist.store.writer import StoreWriter
from lyapdist.study.datasets import Dataset
from lyapdist.study.recording import manifest
from lyapdist.study.recording.index import RowIndex, Stabilizers
from lyapdist.study.spec.loading import Study
from lyapdist.study.task import StoredRow, Task

COMMIT_SECONDS = 2.0
# On a slow disk commits are spaced out, up to a limit, so that they take this share of the time.
_COMMIT_SHARE = 0.02
_LONGEST_PAUSE_SECONDS = 30.0
_MAX_PENDING_BYTES = 2**23

T = TypeVar("T")


def option_values(case: Case, stabilizers: Stabilizers) -> dict[str, float]:
    """Give a case's options, by the variables that hold them."""
    one = stabilizers[case.stabilizer]
    version = {schema.VERSION: float(one.version)} if one.has_other_versions else {}
    own = {one.columns.get(name, name): value for name, value in case.options}
    return version | own | dict(case.scoring)


def coordinates(cases: Sequence[Case], dataset: Dataset, stabilizers: Stabilizers) -> Rows:
    """Give what the driver knows of each case of one dataset."""
    assert dataset.about is not None
    reynolds = dataset.about["reynolds"]
    variants: dict[tuple[object, ...], tuple[int, Case]] = {}
    places = [variants.setdefault((c.stabilizer, *c[6:]), (len(variants), c))[0] for c in cases]
    options = [option_values(case, stabilizers) for _, case in variants.values()]
    rows = row_blocks.take(row_blocks.from_records(options), np.array(places))
    for name, values in zip(schema.AXES, zip(*cases, strict=True), strict=False):
        rows[name] = np.array(values, dtype=object if isinstance(values[0], str) else None)
    margins = np.array([dataset.margins.get(case.n_basis, 0) for case in cases])
    return rows | {
        "basis_ratio": rows["n_basis"] / rows["n_modes"],
        "inertia_margin": margins - rows["n_modes"],
        "reynolds": np.full(len(cases), math.nan if reynolds is None else reynolds),
    }


class Recorder:
    """Fills the rows of finished tasks. Long loops end early once `is_stopped`."""

    def __init__(
        self, writer: StoreWriter, index: RowIndex, study: Study, is_stopped: Callable[[], object]
    ) -> None:
        self.writer = writer
        self._index = index
        self._is_stopped = is_stopped
        self._score_set = number_of(index.scores)
        variables = manifest.variables(study, writer.commit)
        # What a row takes from another with the same answer, beside the results of the solve.
        self._results = {name for name, one in variables.items() if not one.is_coordinate}
        self._results -= {"inertia_margin", "score_set"}
        self._own_scores = {one.name for one in study.setup.scores}
        self._results |= set(map(failure_column, self._own_scores))
        self._reused = writer.commit.record("reused")
        self._amended: dict[tuple[str, ...], list[Record]] = {}  # by the variables that change
        # Rows are read and made in steps of a whole chunk, unless their arrays are large.
        is_small = max(n for grid in study.grids for n in grid.n_modes) <= SMALL_WIDTHS["mode"]
        self.rows_at_once = SCALAR_CHUNK_ROWS if is_small else 2 * ARRAY_CHUNK_ROWS
        self._pending: list[Rows] = []
        self._places: list[int] = []  # the row that each pending one replaces, or -1
        self._pending_bytes = 0
        self._next_commit = time.monotonic() + COMMIT_SECONDS

    def until_stopped(self, items: Iterable[T]) -> Iterator[T]:
        return takewhile(lambda _: not self._is_stopped(), items)

    def read(self, rows: Sequence[StoredRow], solves_only: bool = False) -> Rows:
        """Read the results that stored rows hold, as this store is to keep them."""
        blocks = []
        order = []
        for commit in dict.fromkeys(row.commit for row in rows):
            places = [place for place, row in enumerate(rows) if row.commit is commit]
            numbers = np.array([rows[place].number for place in places])
            # A reused store's option may have the name of a term that is newer than it.
            names = [name for name, one in commit.variables.items() if not one.is_option]
            others = () if solves_only else self._results
            block = commit.read([n for n in names if schema.is_of_solve(n) or n in others], numbers)
            block |= {"message": read_messages(commit, numbers), "seconds": np.zeros(len(places))}
            if rows[places[0]].is_reused:
                store = float(self._reused.index(str(commit.path)))
                block["reused_store"] = np.full(len(places), store)
                block["reused_case"] = numbers.astype(float)
            blocks.append(row_blocks.without_padding(block))
            order += places
        if len(blocks) < 2:
            return blocks[0] if blocks else {}
        return row_blocks.take(row_blocks.concatenate(blocks), np.argsort(order))

    def add(self, dataset: Dataset | None, tasks: Sequence[Task], results: Rows) -> None:
        """Fill the rows of `tasks`, which have one row each in `results`.

        `dataset` is None if the spec no longer has it, and so no task has a new row.
        """
        for place, task in enumerate(tasks):
            if task.rows:
                self._amend(task, results, place)
        if dataset is not None:
            self._add_new_rows(dataset, tasks, results)

    def _amend(self, task: Task, results: Rows, place: int) -> None:
        values = {name: results[name][place] for name in task.scores or ()}
        for column in map(failure_column, sorted(self._own_scores & values.keys())):
            values[column] = results[column][place] if column in results else ""
        pending = self._amended.setdefault(tuple(values), [])
        pending += (values | {"case": row} for row in task.rows)

    def _add_new_rows(self, dataset: Dataset, tasks: Sequence[Task], results: Rows) -> None:
        kept = self.writer.commit.variables
        new = results.keys() & schema.TERM_COLUMNS.keys() - {*kept, *schema.MODEL_TERMS}
        if new and "centered_linear" in kept:  # an optional term joins with its first row
            self.writer.declare({name: schema.TERM_COLUMNS[name] for name in sorted(new)}, {})
        results = {k: v for k, v in results.items() if k in self.writer.commit.variables}
        results["score_set"] = self._score_set * (results["simulation_status"] != schema.SKIPPED)
        missing = self._missing(tasks)
        while some := list(islice(missing, self.rows_at_once)):
            indices, cases, is_first = zip(*some, strict=True)
            rows = row_blocks.take(results, np.array(indices))
            rows["seconds"] = np.where(is_first, rows["seconds"], 0.0)  # shared work counts once
            rows |= coordinates(cases, dataset, self._index.stabilizers)
            if "transform" in rows:
                rows["transform"] = _fit_to_bases(rows["transform"], rows)
            places = map(self._index.row_to_replace, cases)
            self._places += [-1 if place is None else place for place in places]
            self._pending.append(rows)
            self._pending_bytes += sum(values.nbytes for values in rows.values())
            if self._pending_bytes > _MAX_PENDING_BYTES:
                self.commit()

    def _missing(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Case, bool]]:
        """Yield each new row's place in `tasks`, its case, and whether it is its task's first.

        After a stop, each task keeps one row, from which the next run copies the others.
        """
        for place, task in enumerate(tasks):
            cases = self._index.missing(task.group, task.case.scoring) if task.group else ()
            for number, case in enumerate(cases):
                yield place, case, number == 0
                if self._is_stopped():
                    break

    def commit_if_due(self) -> None:
        if (self._pending or self._amended) and time.monotonic() >= self._next_commit:
            self.commit()

    def commit(self) -> None:
        started = time.monotonic()
        while self._amended:
            self._commit_scores(row_blocks.from_records(self._amended.popitem()[1]))
        if self._pending:
            self._commit_new_rows()
        now = time.monotonic()
        pause = min((now - started) / _COMMIT_SHARE, _LONGEST_PAUSE_SECONDS)
        self._next_commit = now + max(COMMIT_SECONDS, pause)

    def _commit_scores(self, rows: Rows) -> None:
        places = rows.pop("case")
        commit = self.writer.commit
        grown = {
            n: number_of({**has, **self._index.scores}) for n, has in stored_sets(commit).items()
        }
        rows["score_set"] = np.array([grown[number] for number in read_numbers(commit, places)])
        # These say what a row lacks, so a kill leaves it to be filled in again.
        last = [*(rows.keys() & set(map(failure_column, self._own_scores))), "score_set"]
        self.writer.amend(places, rows, last)

    def _commit_new_rows(self) -> None:
        rows = row_blocks.concatenate(self._pending)
        places = np.array(self._places)
        self._pending = []
        self._places = []
        self._pending_bytes = 0
        is_new = places < 0
        if not is_new.all():
            self.writer.overwrite(places[~is_new], row_blocks.take(rows, ~is_new), last=["status"])
            rows = row_blocks.take(rows, is_new)
        if is_new.any():
            self.writer.append(rows)


def _fit_to_bases(transforms: Array, rows: Rows) -> Array:
    """Give each X (row, N, n) its row's N: POD modes are solved once and shared by every N."""
    n_basis, n_modes = rows["n_basis"], rows["n_modes"]
    fitted = row_blocks.blank((len(transforms), n_basis.max(), transforms.shape[2]), float)
    kept = transforms[:, : n_basis.max()]
    fitted[row_blocks.corner(kept.shape)] = kept
    in_basis = np.arange(fitted.shape[1])[:, None] < n_basis[:, None, None]
    in_model = np.arange(fitted.shape[2]) < n_modes[:, None, None]
    is_solved = np.isfinite(fitted[:, :1, :1])
    return np.where(in_basis & in_model & is_solved, np.nan_to_num(fitted), np.nan)
