"""Finding the stored rows that lack a score, so that it can be filled in from their models."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lyapdist.simulation.records import split_records
from lyapdist.store.commit import Commit
from lyapdist.store.identity import Case
from lyapdist.store.rows import Places
from lyapdist.store.schema import MODEL_TERMS
from lyapdist.store.score_sets import ScoreSet, lacking, lacks_scores, read_numbers, stored_sets
from lyapdist.study.case import CaseSetup
from lyapdist.study.recording.ledger import Stabilizers, StoredRow, bands, solve_of, stored_cases

# Version 0.1.0, whose rows have the score set 0, drew splines across the gaps in a flow's times.
_SPOILT_BY_GAPS = ["spectrum_error", "spectrum_error_floor", "forecast_time"]


class Refill(NamedTuple):
    """One scoring, whose `rows` lack the scores `names`, and will then have the set `scores`."""

    case: Case
    rows: list[int]
    names: list[str]
    scores: ScoreSet
    solve: StoredRow | None


def rows_to_refill(commit: Commit, setup: CaseSetup) -> dict[str, Places]:
    """By dataset. A store without the models has to solve again, for which it needs stabilizers."""
    found = defaultdict(list)
    for band in bands(np.arange(commit.n_cases)):
        rows = band[lacks_scores(commit, band, setup.score_versions)]
        if not _keeps_models(commit):
            rows = rows[np.isin(commit.arrays["stabilizer"].read(rows), list(setup.stabilizers))]
        datasets = commit.arrays["dataset"].read(rows)
        for name in dict.fromkeys(datasets):
            found[name].append(rows[datasets == name])
    return {name: np.concatenate(parts) for name, parts in found.items()}


def refills(
    commit: Commit, stabilizers: Stabilizers, rows: Places, wanted: ScoreSet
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
        cases, numbers = stored_cases(commit, stabilizers, band), read_numbers(commit, band)
        for row, case, number in zip(band.tolist(), cases, numbers.tolist(), strict=True):
            alike[solve_of(case, stabilizers).scored(case.scoring), number].append(row)
        for (case, number), some in alike.items():
            solve = StoredRow(commit, some[0]) if _keeps_models(commit) else None
            yield Refill(case, some, missing[number], {**sets[number], **wanted}, solve)


def _keeps_models(commit: Commit) -> bool:
    return commit.variables.keys() >= set(MODEL_TERMS)
