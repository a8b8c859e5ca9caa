"""Marking the rows of damaged chunks, so that the run recomputes them."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice

import numpy as np
from numpy.typing import NDArray

from lyapdist.errors import LyapdistError
from lyapdist.store.rows import concatenate, from_records
from lyapdist.store.verify import Damage
from lyapdist.store.writer import SCALAR_CHUNK_ROWS, StoreWriter
from lyapdist.study.case import Case, fault_record
from lyapdist.study.datasets import Dataset
from lyapdist.study.ledger import identity_columns, stored_cases
from lyapdist.study.recorder import coordinates

_DAMAGED = fault_record("damaged", "A damaged chunk held this result. Run the study again.")


def mark_damaged_rows(writer: StoreWriter, damage: Damage, datasets: Sequence[Dataset]) -> int:
    """Blank the rows that lost a value and give them the status "damaged". Returns their number."""
    commit = writer.commit
    by_name = {dataset.name: dataset for dataset in datasets if dataset.about}
    is_damaged = damage.mask(commit.n_cases)
    is_nameless = damage.mask(commit.n_cases, identity_columns(commit))
    named = np.flatnonzero(~is_nameless)
    known = {case.key() for rows in _bands(named) for case in stored_cases(commit, rows)}

    def planned() -> Iterator[Case]:
        groups = (group for dataset in by_name.values() for group in dataset.plan.groups())
        return (case for group in groups for case in group.cases())

    # Rows that no longer say which case they are take the planned cases that the store lacks.
    def orphans() -> Iterator[Case]:
        return (case for case in planned() if case.key() not in known)

    wanted = {
        case.key()
        for rows in _bands(np.flatnonzero(is_damaged & ~is_nameless))
        for case in stored_cases(commit, rows)
    }
    if wanted.difference(map(Case.key, planned())) or sum(1 for _ in orphans()) < is_nameless.sum():
        raise LyapdistError(
            f"Some damaged cases of {commit.path} are not in this spec. Repair it with a spec "
            "that covers every run; `lyapdist spec STORE --all` prints them."
        )
    replacements = orphans()
    for rows in _bands(np.flatnonzero(is_damaged)):
        is_lost = is_nameless[rows[0]]
        cases = list(islice(replacements, len(rows)) if is_lost else stored_cases(commit, rows))
        blocks = []
        for name, some in groupby(cases, key=lambda case: case.dataset):
            listed = list(some)
            blocks.append(
                from_records([_DAMAGED] * len(listed)) | coordinates(listed, by_name[name])
            )
        # The damaged chunks go last, so that a repair that is killed can be found and redone.
        writer.overwrite(rows, concatenate(blocks), last=damage.rows)
    return int(is_damaged.sum())


def _bands(rows: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """Split sorted rows where one chunk of single values ends and the next begins."""
    return (
        np.split(rows, np.flatnonzero(np.diff(rows // SCALAR_CHUNK_ROWS)) + 1) if len(rows) else []
    )
