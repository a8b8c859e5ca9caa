"""Marking the rows of damaged chunks, so that the run recomputes them."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError
from lyapdist.store.chunks import bands
from lyapdist.store.commit import Commit, Damage, find_damage
from lyapdist.store.rows import concatenate, from_records
from lyapdist.store.schema import VERSION, Case, Fault
from lyapdist.store.writer import StoreWriter
from lyapdist.study.case import fault_record
from lyapdist.study.datasets import Dataset
from lyapdist.study.recording.index import Stabilizers, identity_columns, stored_cases
from lyapdist.study.recording.recorder import coordinates, option_values

_DAMAGED = fault_record(Fault.DAMAGED, "A damaged chunk held this result. Run the study again.")


def mark_damage(
    writer: StoreWriter, datasets: Sequence[Dataset], stabilizers: Stabilizers
) -> tuple[int, set[str]]:
    """Blank the rows that lost a value. Returns their number, and the damaged models' groups."""
    commit = writer.commit
    damage = find_damage(commit, read_chunks=True)
    known = {name: about["group"] for name, about in commit.datasets.items()}
    lost = damage.model_groups - {known.get(dataset.name) for dataset in datasets}
    for name, group in known.items():
        if group in lost:
            raise LyapdistError(
                f"The stored model of dataset {name!r} is damaged, and this spec does not say "
                "where it comes from. Repair it with a spec that has that dataset."
            )
    by_name = {dataset.name: dataset for dataset in datasets if dataset.about}
    cases = _identify(commit, damage, list(by_name.values()), stabilizers) if damage.rows else {}
    for rows in bands(np.array(sorted(cases))):
        blocks = []
        for name, some in groupby(map(cases.__getitem__, rows), key=lambda case: case.dataset):
            listed = list(some)
            blank_rows = from_records([_DAMAGED] * len(listed))
            blocks.append(blank_rows | coordinates(listed, by_name[name], stabilizers))
        # The damaged chunks go last, so that a repair that is killed can be found and redone.
        writer.overwrite(rows, concatenate(blocks), last=damage.rows)
    return len(cases), damage.model_groups


def _identify(
    commit: Commit, damage: Damage, datasets: Sequence[Dataset], stabilizers: Stabilizers
) -> dict[int, Case]:
    """Give each damaged row a planned case that fits what is left of it and has no other row."""
    columns = identity_columns(commit, stabilizers)
    n_cases = commit.n_cases
    is_damaged = damage.mask(n_cases)
    sound = bands(np.flatnonzero(~is_damaged))
    taken = {case.key() for rows in sound for case in stored_cases(commit, stabilizers, rows)}

    # Rows by the columns that survive in them, and then by their values there.
    waiting: dict[tuple[str, ...], dict[Any, deque[int]]] = defaultdict(lambda: defaultdict(deque))
    lost = {name: damage.mask(n_cases, {name}) for name in columns}
    found: dict[int, Case] = {}
    for rows in bands(np.flatnonzero(is_damaged)):
        names = tuple(name for name in sorted(columns) if not lost[name][rows[0]])
        if len(names) == len(columns):  # what an earlier version made cannot be computed again
            cases = zip(rows.tolist(), stored_cases(commit, stabilizers, rows), strict=True)
            found |= {row: case for row, case in cases if VERSION in dict(case.options)}
            rows = rows[~np.isin(rows, list(found))]
        values = [column.tolist() for column in commit.read(names, rows).values()]
        for row, *known in zip(rows.tolist(), *values, strict=True):
            waiting[names][_without_nan(known)].append(row)

    for names in sorted(waiting, key=len, reverse=True):  # the surest matches first
        for case in _planned(datasets):
            own = case._asdict() | option_values(case, stabilizers)
            rows_waiting = waiting[names].get(tuple(map(own.get, names)))
            if rows_waiting and case.key() not in taken:
                found[rows_waiting.popleft()] = case
                taken.add(case.key())
    is_studied = {case.dataset for case in found.values()} <= {one.name for one in datasets}
    if len(found) < is_damaged.sum() or not is_studied:
        raise LyapdistError(
            f"Some damaged cases of {commit.path} are not in this spec. Repair it with a spec "
            "that covers every run; `lyapdist spec STORE --all` prints them."
        )
    return found


def _without_nan(values: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(value if value == value else None for value in values)


def _planned(datasets: Sequence[Dataset]) -> Iterator[Case]:
    groups = (group for dataset in datasets for group in dataset.cases.groups(with_searched=True))
    return (case for group in groups for scoring in group.scorings for case in group.cases(scoring))
