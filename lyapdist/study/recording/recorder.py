"""Turning solves into rows, and committing them every few seconds."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, takewhile
from typing import TypeVar

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.store import rows as row_blocks
from lyapdist.store.failed_scores import failures_in, solve_message, with_failures
from lyapdist.store.identity import AXES, Case
from lyapdist.store.layout import ARRAY_CHUNK_ROWS, SCALAR_CHUNK_ROWS, SMALL_WIDTHS
from lyapdist.store.rows import Record, Rows
from lyapdist.store.schema import MODEL_TERMS, SKIPPED, TERM_COLUMNS, is_of_solve
from lyapdist.store.score_sets import number_of
from lyapdist.store.writer import StoreWriter
from lyapdist.study.datasets import Dataset
from lyapdist.study.recording import manifest
from lyapdist.study.recording.ledger import Ledger, Need, Stabilizers, StoredRow
from lyapdist.study.recording.refill import Refill
from lyapdist.study.spec.loading import Study

COMMIT_SECONDS = 2.0
# On a slow disk commits are spaced out, up to a limit, so that they take this share of the time.
_COMMIT_SHARE = 0.02
_LONGEST_PAUSE_SECONDS = 30.0
_MAX_PENDING_BYTES = 2**23

T = TypeVar("T")


def option_values(case: Case, stabilizers: Stabilizers) -> dict[str, float]:
    """A case's options, by the variables that hold them."""
    columns = stabilizers[case.stabilizer].columns
    return {columns[name]: value for name, value in case.options} | dict(case.scoring)


def coordinates(cases: Sequence[Case], dataset: Dataset, stabilizers: Stabilizers) -> Rows:
    """What the driver knows of each case of one dataset."""
    assert dataset.about is not None
    reynolds = dataset.about["reynolds"]
    variants: dict[tuple[object, ...], tuple[int, Case]] = {}
    places = [variants.setdefault((c.stabilizer, *c[6:]), (len(variants), c))[0] for c in cases]
    options = [option_values(case, stabilizers) for _, case in variants.values()]
    rows = row_blocks.take(row_blocks.from_records(options), np.array(places))
    for name, values in zip(AXES, zip(*cases, strict=True), strict=False):
        rows[name] = np.array(values, dtype=object if isinstance(values[0], str) else None)
    margins = np.array([dataset.margins[case.n_basis] for case in cases])
    return rows | {
        "basis_ratio": rows["n_basis"] / rows["n_modes"],
        "inertia_margin": margins - rows["n_modes"],
        "reynolds": np.full(len(cases), math.nan if reynolds is None else reynolds),
    }


class Recorder:
    """Gives each case that the `ledger` lacks its row. Long tasks end early once `is_stopped`."""

    def __init__(
        self,
        writer: StoreWriter,
        ledger: Ledger,
        study: Study,
        is_stopped: Callable[[], object],
    ) -> None:
        self.writer = writer
        self.stabilizers = manifest.stabilizers(study, writer.commit)
        self._score_set = number_of(study.setup.score_versions)
        self._results = manifest.result_names(study, writer.commit)
        self._donors = writer.commit.record("reused")
        self._refilled: dict[tuple[str, ...], list[Record]] = {}  # by the variables that change
        self._ledger = ledger
        self._is_stopped = is_stopped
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
        """The results that stored rows hold, as this store is to keep them."""
        blocks = []
        order = []
        for commit in dict.fromkeys(row.commit for row in rows):
            places = [place for place, row in enumerate(rows) if row.commit is commit]
            numbers = np.array([rows[place].number for place in places])
            # A donor's option may have the name of a term that is newer than it.
            names = [name for name, one in commit.variables.items() if not one.is_option]
            others = () if solves_only else self._results
            block = commit.read([n for n in names if is_of_solve(n) or n in others], numbers)
            if rows[places[0]].is_reused:
                donor = self._donors.index(str(commit.path))
                block["reused_store"] = np.full(len(places), float(donor))
                block |= {"reused_case": numbers.astype(float), "seconds": np.zeros(len(places))}
            blocks.append(row_blocks.without_padding(block))
            order += places
        if len(blocks) < 2:
            return blocks[0] if blocks else {}
        return row_blocks.take(row_blocks.concatenate(blocks), np.argsort(order))

    def refill(self, refill: Refill, results: Rows, index: int) -> int:
        """Give stored rows the scores that they lack, from one row of `results`."""
        values = {name: results[name][index] for name in refill.names}
        message = results["message"][index]
        failures = {**refill.failures, **failures_in(message)}
        values["message"] = with_failures(solve_message(message), failures)
        values["score_set"] = number_of(refill.scores)
        pending = self._refilled.setdefault(tuple(values), [])
        pending += (values | {"case": row} for row in refill.rows)
        return len(refill.rows)

    def add(self, dataset: Dataset, needs: Sequence[Need], results: Rows) -> int:
        """Record the missing cases of `needs`, which have one row each in `results`."""
        kept = self.writer.commit.variables
        new = results.keys() & TERM_COLUMNS.keys() - {*kept, *MODEL_TERMS}
        if new and "centered_linear" in kept:  # an optional term joins with its first row
            self.writer.declare({name: TERM_COLUMNS[name] for name in sorted(new)}, {})
        results = {k: v for k, v in results.items() if k in self.writer.commit.variables}
        results["score_set"] = self._score_set * (results["simulation_status"] != SKIPPED)
        missing = self._missing(needs)
        added = 0
        while some := list(islice(missing, self.rows_at_once)):
            indices, cases = zip(*some, strict=True)
            rows = row_blocks.take(results, np.array(indices))
            rows |= coordinates(cases, dataset, self.stabilizers)
            if "transform" in rows:
                rows["transform"] = _fit_to_bases(rows["transform"], rows)
            places = map(self._ledger.row_to_replace, cases)
            self._places += [-1 if place is None else place for place in places]
            self._pending.append(rows)
            self._pending_bytes += sum(values.nbytes for values in rows.values())
            added += len(cases)
            if self._pending_bytes > _MAX_PENDING_BYTES:
                self.commit()
        return added

    def _missing(self, needs: Sequence[Need]) -> Iterator[tuple[int, Case]]:
        """After a stop, each result keeps one row, from which the next run copies the others."""
        for index, need in enumerate(needs):
            for case in self._ledger.missing(need.group, need.case.scoring):
                yield index, case
                if self._is_stopped():
                    break

    def commit_if_due(self) -> None:
        if (self._pending or self._refilled) and time.monotonic() >= self._next_commit:
            self.commit()

    def commit(self) -> None:
        started = time.monotonic()
        while self._refilled:
            rows = row_blocks.from_records(self._refilled.popitem()[1])
            # These two say what a row lacks, so a kill leaves it to be filled in again.
            self.writer.amend(rows.pop("case"), rows, last=["message", "score_set"])
        if self._pending:
            self._commit_new_rows()
        now = time.monotonic()
        pause = min((now - started) / _COMMIT_SHARE, _LONGEST_PAUSE_SECONDS)
        self._next_commit = now + max(COMMIT_SECONDS, pause)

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
