"""Finding the stored rows that lack a score, so that it can be filled in from their models."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lyapdist.store.commit import Commit
from lyapdist.store.failed_scores import Failures, has_failed, read_failures
from lyapdist.store.identity import Case
from lyapdist.store.rows import Places
from lyapdist.store.schema import MODEL_TERMS
from lyapdist.store.score_sets import ScoreSet, lacking, lacks_scores, read_numbers, stored_sets
from lyapdist.study.case import CaseSetup
from lyapdist.study.recording.ledger import Stabilizers, StoredRow, bands, solve_of, stored_cases
from lyapdist.times import split_records

# Version 0.1.0, whose rows have the score set 0, drew splines across the gaps in a flow's times.
_SPOILT_BY_GAPS = ["spectrum_error", "spectrum_error_floor", "forecast_time"]


class Refill(NamedTuple):
    """One scoring, whose `rows` lack the scores `names`, and will then have the set `scores`.

    `failures` are those of other scores, which are not tried again.
    """

    case: Case
    rows: list[int]
    names: list[str]
    scores: ScoreSet
    solve: StoredRow | None
    failures: Failures


def rows_to_refill(
    commit: Commit, setup: CaseSetup, retry_failed: bool = False
) -> dict[str, Places]:
    """By dataset. A store without the models has to solve again, for which it needs stabilizers."""
    found = defaultdict(list)
    for band in bands(np.arange(commit.n_cases)):
        is_lacking = lacks_scores(commit, band, setup.score_versions)
        if retry_failed:
            is_lacking |= has_failed(commit, band, setup.score_versions)
        rows = band[is_lacking]
        if not _keeps_models(commit):
            rows = rows[np.isin(commit.arrays["stabilizer"].read(rows), list(setup.stabilizers))]
        datasets = commit.arrays["dataset"].read(rows)
        for name in dict.fromkeys(datasets):
            found[name].append(rows[datasets == name])
    return {name: np.concatenate(parts) for name, parts in found.items()}


def refills(
    commit: Commit, stabilizers: Stabilizers, rows: Places, wanted: ScoreSet, retry_failed: bool
) -> Iterator[Refill]:
    """For `rows` of one dataset. Those that share a scoring are filled in together."""
    sets = stored_sets(commit)
    missing = {number: lacking(has, wanted) for number, has in sets.items()}
    if not read_numbers(commit, rows).all():
        times = commit.read_model(commit.arrays["dataset"].read(rows[:1])[0]).times
        if times is not None and len(split_records(times)) > 1:
            missing[0] += _SPOILT_BY_GAPS
    for band in bands(rows):
        alike = defaultdict(list)
        cases = stored_cases(commit, stabilizers, band)
        numbers = read_numbers(commit, band)
        failed = read_failures(commit, band)
        for row, case, number in zip(band.tolist(), cases, numbers.tolist(), strict=True):
            scoring = solve_of(case, stabilizers).scored(case.scoring)
            alike[scoring, number, tuple(failed.get(row, ()))].append(row)
        for (case, number, failed_names), some in alike.items():
            retried = [name for name in failed_names if retry_failed and name in wanted]
            names = [*missing[number], *retried]
            kept = {name: why for name, why in failed.get(some[0], {}).items() if name not in names}
            solve = StoredRow(commit, some[0]) if _keeps_models(commit) else None
            yield Refill(case, some, names, {**sets[number], **wanted}, solve, kept)


def _keeps_models(commit: Commit) -> bool:
    return commit.variables.keys() >= set(MODEL_TERMS)
