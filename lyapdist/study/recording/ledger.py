"""Which cases, scorings and solves a store already holds, in a few bytes a case."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lyapdist.store.commit import Commit
from lyapdist.store.failed_scores import has_failed
from lyapdist.store.identity import AXES, SCORING_OPTIONS, Case, Values
from lyapdist.store.layout import SCALAR_CHUNK_ROWS
from lyapdist.store.records import StoredStabilizer
from lyapdist.store.rows import Places
from lyapdist.store.schema import FAULTS, MODEL_TERMS, Fault
from lyapdist.store.score_sets import ScoreSet, lacks_scores
from lyapdist.study.recording.reuse import Donor
from lyapdist.study.spec.expansion import Group

Stabilizers = Mapping[str, StoredStabilizer]


def identity_columns(commit: Commit, stabilizers: Stabilizers) -> set[str]:
    """The variables that say which case a row is."""
    options = {column for one in stabilizers.values() for column in one.columns.values()}
    return {*AXES, *SCORING_OPTIONS, *options} & commit.variables.keys()


def stored_cases(commit: Commit, stabilizers: Stabilizers, rows: Places) -> list[Case]:
    names = sorted(identity_columns(commit, stabilizers) - set(AXES))
    columns = commit.read([*AXES, *names], rows)
    axes = zip(*(columns[name].tolist() for name in AXES), strict=True)
    table = np.stack([columns[name] for name in names], axis=1)
    known: dict[tuple[str, bytes], tuple[Values, Values]] = {}
    cases = []
    for point, values in zip(axes, table, strict=True):
        stabilizer = point[AXES.index("stabilizer")]
        key = (stabilizer, values.tobytes())
        if key not in known:
            listed = zip(names, values.tolist(), strict=True)
            stated = {name: value for name, value in listed if not math.isnan(value)}
            one = stabilizers[stabilizer]
            # An option that is newer than the row had its default value then.
            own = [(k, stated.pop(one.columns[k], one.options[k])) for k in sorted(one.options)]
            known[key] = tuple(own), tuple((k, stated[k]) for k in SCORING_OPTIONS if k in stated)
        cases.append(Case._make(point + known[key]))
    return cases


def solve_of(case: Case, stabilizers: Stabilizers) -> Case:
    one = stabilizers[case.stabilizer]
    return case.solve(one.rotates_with(dict(case.options)) if one.rotates_if else one.rotates)


def bands(rows: Places) -> list[Places]:
    """Split sorted rows where one chunk of single values ends and the next begins."""
    breaks = np.flatnonzero(np.diff(rows // SCALAR_CHUNK_ROWS)) + 1
    return np.split(rows, breaks) if len(rows) else []


class _Index:
    """The rows where `wanted` is true, by their `keys`."""

    def __init__(self, keys: Places, wanted: np.ndarray) -> None:
        rows = np.flatnonzero(wanted)
        rows = rows[np.argsort(keys[rows], kind="stable")]
        self._keys = array("q", keys[rows].tobytes())
        self._rows = array("I", rows.astype(np.uint32).tobytes())

    def __len__(self) -> int:
        return len(self._keys)

    def find(self, case: Case) -> int | None:
        if not self._keys:
            return None
        key = case.key()
        place = bisect_left(self._keys, key)
        return self._rows[place] if place < len(self._keys) and self._keys[place] == key else None


class StoredRow(NamedTuple):
    """A row of the study's own store, or of one that it reuses."""

    commit: Commit
    number: int
    is_reused: bool = False


class Need(NamedTuple):
    """A scoring that some `cases` lack. A stored row may hold it `whole`, or hold its `solve`."""

    case: Case
    group: Group
    cases: int
    whole: StoredRow | None
    solve: StoredRow | None


class _Holdings:
    """The scorings and solves that one store can give. A donor's go by their model's hash."""

    def __init__(
        self,
        commit: Commit,
        stabilizers: Stabilizers,
        scores: ScoreSet,
        donor: Donor | None = None,
        retry_failed: bool = False,
    ) -> None:
        self._commit = commit
        self._is_reused = donor is not None
        self.cases, scorings, solves = np.zeros((3, commit.n_cases), np.int64)
        self.is_fault, self.is_damaged, is_usable, is_whole = np.zeros((4, commit.n_cases), bool)
        hashes = {name: about["sha256"] for name, about in commit.datasets.items()}
        for rows in bands(np.arange(commit.n_cases)):
            status = commit.arrays["status"].read(rows)
            self.is_fault[rows] = np.isin(status, FAULTS)
            self.is_damaged[rows] = status == Fault.DAMAGED
            is_usable[rows] = ~self.is_fault[rows]
            is_whole[rows] = ~lacks_scores(commit, rows, scores)
            if donor or retry_failed:
                is_whole[rows] &= ~has_failed(commit, rows, scores)
            cases = stored_cases(commit, stabilizers, rows)
            if donor:
                is_usable[rows] &= [case.stabilizer in donor.usable for case in cases]
                cases = [Case._make((hashes[case.dataset], *case[1:])) for case in cases]
            else:
                self.cases[rows] = [case.key() for case in cases]
            solved = [solve_of(case, stabilizers) for case in cases]
            solves[rows] = keys = [solve.key() for solve in solved]
            scorings[rows] = [
                solve.scored(case.scoring).key() if case.scoring else key
                for case, solve, key in zip(cases, solved, keys, strict=True)
            ]
        gives_solves = donor.gives_solves if donor else commit.variables.keys() >= set(MODEL_TERMS)
        gives_rows = donor.gives_rows if donor else True
        self._scorings = _Index(scorings, is_usable & is_whole & gives_rows)
        self._solves = _Index(solves, is_usable & gives_solves)

    def find(self, case: Case, fingerprint: str, whole: bool) -> StoredRow | None:
        case = Case._make((fingerprint, *case[1:])) if self._is_reused else case
        number = (self._scorings if whole else self._solves).find(case)
        return None if number is None else StoredRow(self._commit, number, self._is_reused)


class Ledger:
    """The rows of a commit. Damaged rows count as missing, and with `retry_failed` all faults."""

    def __init__(
        self,
        commit: Commit | None,
        stabilizers: Stabilizers,
        scores: ScoreSet,
        donors: Sequence[Donor] = (),
        retry_failed: bool = False,
    ) -> None:
        self._holdings = [_Holdings(one.commit, one.stabilizers, scores, one) for one in donors]
        cases = np.zeros(0, np.int64)
        is_redone = np.zeros(0, bool)
        if commit and commit.n_cases:
            own = _Holdings(commit, stabilizers, scores, retry_failed=retry_failed)
            self._holdings.insert(0, own)
            cases = own.cases
            is_redone = own.is_fault if retry_failed else own.is_damaged
        for one in self._holdings:
            del one.cases
        self._done = _Index(cases, ~is_redone)
        self._redone = _Index(cases, is_redone)
        self.rows_to_redo = int(is_redone.sum())

    def missing(self, group: Group, scoring: Values) -> Iterator[Case]:
        cases = group.cases(scoring)
        return (case for case in cases if self._done.find(case) is None) if self._done else cases

    def row_of(self, group: Group) -> int | None:
        """The row of the group's first case."""
        return self._done.find(next(group.cases(next(iter(group.scorings)))))

    def row_to_replace(self, case: Case) -> int | None:
        return self._redone.find(case)

    def has_row_to_redo(self, group: Group) -> bool:
        cases = (case for scoring in group.scorings for case in group.cases(scoring))
        return any(self._redone.find(case) is not None for case in cases)

    def needs(self, group: Group, fingerprint: str) -> list[Need]:
        """`fingerprint` is that of the group's model."""
        needs = []
        for scoring in group.scorings:
            cases = 0
            for _ in self.missing(group, scoring):
                cases += 1
            if cases:
                case = group.solve.scored(scoring)
                whole = self._find(case, fingerprint, whole=True)
                solve = None if whole else self._find(group.solve, fingerprint, whole=False)
                needs.append(Need(case, group, cases, whole, solve))
        return needs

    def _find(self, case: Case, fingerprint: str, whole: bool) -> StoredRow | None:
        for holdings in self._holdings:
            if row := holdings.find(case, fingerprint, whole):
                return row
        return None
