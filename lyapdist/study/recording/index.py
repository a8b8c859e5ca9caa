"""Which cases, scorings and solves the study's store and those under `reuse` already hold."""

import math
import os
from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lyapdist.errors import LyapdistError, warn
from lyapdist.methods import TRIAL_SETTINGS
from lyapdist.store import schema
from lyapdist.store.chunks import DamageError, bands
from lyapdist.store.commit import (
    Commit,
    StoredStabilizer,
    find_damage,
    read_commit,
    stored_stabilizers,
)
from lyapdist.store.old_formats import SPOILT_BY_PAUSES
from lyapdist.store.reader import lacking, lacks_scores, read_failures, read_numbers, stored_sets
from lyapdist.store.rows import Places
from lyapdist.store.schema import AXES, SCORING_OPTIONS, VERSION, Case, Fault, Values
from lyapdist.study.recording import manifest
from lyapdist.study.spec.loading import Study
from lyapdist.study.task import Group, StoredRow, Task
from lyapdist.times import split_records

Stabilizers = Mapping[str, StoredStabilizer]


@dataclass(frozen=True)
class ReusedStore:
    """A store that is only read. Its `usable` stabilizers match those of the study."""

    commit: Commit
    stabilizers: dict[str, StoredStabilizer]
    usable: list[str]
    gives_rows: bool
    gives_solves: bool


def open_reused(study: Study, store: Path) -> list[ReusedStore]:
    stores = []
    for path in study.reuse:
        try:
            commit = read_commit(path)
            if os.path.exists(store) and path.samefile(store):
                raise LyapdistError(
                    f"{path} is the store that this run writes. Choose a new one with --out."
                )
            if damaged := find_damage(commit, read_chunks=True).files:
                raise DamageError(damaged[0])
        except LyapdistError as error:
            raise LyapdistError(f"{study.origin}: reuse: {error}") from None
        stores.append(_match(study, commit))
    return stores


def _match(study: Study, commit: Commit) -> ReusedStore:
    was, arrays = schema.stored_settings(commit.attributes)
    now = manifest.shared_settings(study)
    # A study that skips the run still tunes, for the default duration.
    tunes_alike = all((getattr(was, k) or 0) == (getattr(now, k) or 0) for k in TRIAL_SETTINGS)
    stored = stored_stabilizers(commit.attributes)
    usable = []
    reasons = []
    for name, record in manifest.stabilizers(study, None).items():
        if name not in stored:
            continue
        if (was_version := stored[name].version) != record.version:
            reasons.append(f"{name} had version {was_version} and now has {record.version}")
        elif study.setup.stabilizers[name].tuned and not tunes_alike:
            reasons.append(f"{name} was tuned with other [simulation] settings")
        else:
            usable.append(name)
            columns = {option: stored[name].columns.get(option, "") for option in record.options}
            defaults = {k: stored[name].options.get(k, one) for k, one in record.options.items()}
            stored[name] = replace(record, options=defaults, columns=columns)
    wanted = study.setup.arrays
    for_solves = [*schema.MODEL_TERMS, "history"] if "history" in wanted else schema.MODEL_TERMS
    gives_rows = was == now and set(arrays) >= set(wanted)
    absent = [name for name in for_solves if name not in arrays]
    if absent and not gives_rows:
        reasons.append(f"it does not keep {', '.join(absent)}")
    if reasons:
        text = f"Some solves of {commit.path} cannot be reused, and are repeated: "
        warn("reuse", f"{text}{'; '.join(reasons)}.")
    return ReusedStore(commit, stored, usable, gives_rows, not absent)


def identity_columns(commit: Commit, stabilizers: Stabilizers) -> set[str]:
    """Name the variables that say which case a row is."""
    options = {column for one in stabilizers.values() for column in one.columns.values()}
    return {*AXES, *SCORING_OPTIONS, VERSION, *options} & commit.variables.keys()


def stored_cases(commit: Commit, stabilizers: Stabilizers, rows: Places) -> list[Case]:
    """Read the cases of some `rows`.

    One that another version of its stabilizer made has that version as a last option, so that it
    equals none of the cases of today.
    """
    names = sorted(identity_columns(commit, stabilizers) - set(AXES))
    columns = commit.read([*AXES, *names], rows)
    axes = zip(*(columns[name].tolist() for name in AXES), strict=True)
    table = np.stack([columns[name] for name in names], axis=1)
    recorded = stored_stabilizers(commit.attributes)
    known: dict[tuple[str, bytes], tuple[Values, Values]] = {}
    cases = []
    for point, values in zip(axes, table, strict=True):
        stabilizer = point[AXES.index("stabilizer")]
        key = (stabilizer, values.tobytes())
        if key not in known:
            listed = zip(names, values.tolist(), strict=True)
            stated = {name: value for name, value in listed if not math.isnan(value)}
            one = stabilizers[stabilizer]
            # An option that is newer than the row had its first default then.
            own = [(k, stated.pop(one.columns[k], one.options[k])) for k in sorted(one.options)]
            if (version := stated.get(VERSION, recorded[stabilizer].version)) != one.version:
                own.append((VERSION, version))
            known[key] = tuple(own), tuple((k, stated[k]) for k in SCORING_OPTIONS if k in stated)
        cases.append(Case._make(point + known[key]))
    return cases


def _solve_of(case: Case, stabilizers: Stabilizers) -> Case:
    return case.solve(stabilizers[case.stabilizer].rotates_with(dict(case.options)))


def _keeps_models(commit: Commit) -> bool:
    return commit.variables.keys() >= set(schema.MODEL_TERMS)


class _Lookup:
    """The rows where `wanted` is true, by their `keys`, in 12 bytes a row."""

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


class _Contents:
    """The scorings and solves that one store can give. A reused one's go by their model's hash."""

    def __init__(self, index: "RowIndex", commit: Commit, reused: ReusedStore | None) -> None:
        self._commit = commit
        self._is_reused = reused is not None
        stabilizers = reused.stabilizers if reused else index.stabilizers
        keys, scorings, solves = np.zeros((3, commit.n_cases), np.int64)
        is_redone, is_usable, is_whole = np.zeros((3, commit.n_cases), bool)
        hashes = {name: about["sha256"] for name, about in commit.datasets.items()}
        for rows in bands(np.arange(commit.n_cases)):
            status = commit.arrays["status"].read(rows)
            is_usable[rows] = ~np.isin(status, schema.FAULTS)
            is_redone[rows] = ~is_usable[rows] if index.retry_failed else status == Fault.DAMAGED
            or_failed = self._is_reused or index.retry_failed
            is_whole[rows] = ~lacks_scores(commit, rows, index.scores, or_failed)
            cases = stored_cases(commit, stabilizers, rows)
            if reused:
                is_usable[rows] &= [case.stabilizer in reused.usable for case in cases]
                cases = [Case._make((hashes[case.dataset], *case[1:])) for case in cases]
            else:
                keys[rows] = [case.key() for case in cases]
            solved = [_solve_of(case, stabilizers) for case in cases]
            solves[rows] = solve_keys = [solve.key() for solve in solved]
            scorings[rows] = [
                solve.scored(case.scoring).key() if case.scoring else key
                for case, solve, key in zip(cases, solved, solve_keys, strict=True)
            ]
        gives_solves = reused.gives_solves if reused else _keeps_models(commit)
        self._scorings = _Lookup(scorings, is_usable & is_whole & (not reused or reused.gives_rows))
        self._solves = _Lookup(solves, is_usable & gives_solves)
        self.done = _Lookup(keys, ~is_redone & (not reused))
        self.redone = _Lookup(keys, is_redone & (not reused))

    def find(self, case: Case, fingerprint: str, whole: bool) -> StoredRow | None:
        case = Case._make((fingerprint, *case[1:])) if self._is_reused else case
        number = (self._scorings if whole else self._solves).find(case)
        return None if number is None else StoredRow(self._commit, number, self._is_reused)


class RowIndex:
    """The rows of a commit. Damaged rows count as missing, and with `retry_failed` all faults."""

    def __init__(
        self,
        study: Study,
        commit: Commit | None,
        reused: Sequence[ReusedStore] = (),
        retry_failed: bool = False,
    ) -> None:
        self.stabilizers = manifest.stabilizers(study, commit)
        self.scores = study.setup.score_versions
        self.retry_failed = retry_failed
        self._studied = study.setup.stabilizers.keys()
        self._commit = commit
        self._stores = [_Contents(self, one.commit, one) for one in reused]
        self._done = self._redone = _Lookup(np.zeros(0, np.int64), np.zeros(0, bool))
        if commit and commit.n_cases:
            own = _Contents(self, commit, None)
            self._stores.insert(0, own)
            self._done, self._redone = own.done, own.redone
        self.rows_to_redo = len(self._redone)

    def missing(self, group: Group, scoring: Values) -> Iterator[Case]:
        cases = group.cases(scoring)
        return (case for case in cases if self._done.find(case) is None) if self._done else cases

    def row_of(self, group: Group) -> int | None:
        """Find the row of the group's first case."""
        return self._done.find(next(group.cases(next(iter(group.scorings)))))

    def row_to_replace(self, case: Case) -> int | None:
        return self._redone.find(case)

    def has_row_to_redo(self, group: Group) -> bool:
        cases = (case for scoring in group.scorings for case in group.cases(scoring))
        return any(self._redone.find(case) is not None for case in cases)

    def tasks(self, group: Group, fingerprint: str) -> list[Task]:
        """List the scorings of a group that lack a row. `fingerprint` is that of its model."""
        tasks = []
        is_conservative = self.stabilizers[group.solve.stabilizer].conservative
        for scoring in group.scorings:
            if size := sum(1 for _ in self.missing(group, scoring)):
                case = group.solve.scored(scoring)
                whole = self._find(case, fingerprint, whole=True)
                source = whole or self._find(group.solve, fingerprint, whole=False)
                task = Task(case, is_conservative, group=group, size=size, source=source)
                tasks.append(task._replace(is_copy=True) if whole else task)
        return tasks

    def rows_lacking_scores(self) -> dict[str, Places]:
        """Find them by dataset. A row that kept no model needs its stabilizer in the spec."""
        if (commit := self._commit) is None:
            return {}
        found = defaultdict(list)
        for band in bands(np.arange(commit.n_cases)):
            rows = band[lacks_scores(commit, band, self.scores, self.retry_failed)]
            if len(rows) and not _keeps_models(commit):
                cases = stored_cases(commit, self.stabilizers, rows)
                is_studied = [case.stabilizer in self._studied for case in cases]
                rows = rows[np.array(is_studied) & [VERSION not in dict(c.options) for c in cases]]
            datasets = commit.arrays["dataset"].read(rows)
            for name in dict.fromkeys(datasets):
                found[name].append(rows[datasets == name])
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def scoring_tasks(self, dataset: str, rows: Places) -> Iterator[Task]:
        """Yield the tasks that fill in the scores of a dataset's `rows_lacking_scores`."""
        commit = self._commit
        assert commit is not None
        missing = {number: lacking(has, self.scores) for number, has in stored_sets(commit).items()}
        if not read_numbers(commit, rows).all():
            times = commit.read_model(dataset).times
            if times is not None and len(split_records(times)) > 1:
                missing[0] += SPOILT_BY_PAUSES
        for band in bands(rows):
            alike = defaultdict(list)
            failures = read_failures(commit, band) if self.retry_failed else {}
            retried = sorted(failures.keys() & self.scores)
            numbers = read_numbers(commit, band).tolist()
            for place, case in enumerate(stored_cases(commit, self.stabilizers, band)):
                names = (*missing[numbers[place]], *(k for k in retried if failures[k][place]))
                scoring = _solve_of(case, self.stabilizers).scored(case.scoring)
                alike[scoring, names].append(int(band[place]))
            for (case, names), some in alike.items():
                source = StoredRow(commit, some[0]) if _keeps_models(commit) else None
                conserves = self.stabilizers[case.stabilizer].conservative
                yield Task(case, conserves, scores=names, rows=some, size=len(some), source=source)

    def _find(self, case: Case, fingerprint: str, whole: bool) -> StoredRow | None:
        for store in self._stores:
            if row := store.find(case, fingerprint, whole):
                return row
        return None
