"""Repeating one stored case, from the store alone."""

import traceback
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.methods import get_stabilizer
from lyapdist.simulation.scores import SCORES, get_score
from lyapdist.store.commit import Commit
from lyapdist.store.identity import Case
from lyapdist.store.records import stored_stabilizers
from lyapdist.store.rows import blank, corner
from lyapdist.store.schema import FAULTS, RESULTS, stored_settings
from lyapdist.store.score_sets import lacking, read_numbers, stored_sets
from lyapdist.study.case import CaseSetup, Task, error_record, run_task
from lyapdist.study.recording.ledger import stored_cases


@dataclass(frozen=True)
class Comparison:
    """`difference` is the largest one, relative to the largest value; 0 if they are the same."""

    name: str
    stored: Any
    repeated: Any
    difference: float


def rerun_case(commit: Commit, number: int) -> tuple[Case, list[Comparison]]:
    """Run case `number` in this process, where a traceback or a debugger can see it."""
    if not 0 <= number < commit.n_cases:
        raise LyapdistError(
            f"There is no case {number}: the store has {commit.n_cases:,}, numbered from 0."
        )
    row = np.array([number])
    (case,) = stored_cases(commit, stored_stabilizers(commit.attributes), row)
    stabilizer = get_stabilizer(case.stabilizer)
    settings, arrays = stored_settings(commit.attributes)
    had = stored_sets(commit)[read_numbers(commit, row)[0]]
    own = tuple(get_score(name) for name in had if name in SCORES.names() and name not in RESULTS)
    setup = CaseSetup({stabilizer.name: stabilizer}, settings, arrays, True, scores=own)
    model = commit.read_model(case.dataset)
    solve = case.solve(stabilizer.rotates_with(dict(case.options))).scored(case.scoring)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=LyapdistWarning):
        try:
            record = run_task(Task(solve, stabilizer.conservative), model, setup)
        except Exception as error:
            traceback.print_exc()
            record = error_record(error)
    if "transform" in record:  # a solve that is shared by every N is stored with each row's own
        transform = record["transform"]
        record["transform"] = np.pad(transform, ((0, case.n_basis - len(transform)), (0, 0)))
    # The advice in a solve's message may be worded anew, and is no result.
    unworded = [] if record["status"] in FAULTS else ["message"]
    stored = commit.read(
        sorted(
            record.keys()
            & commit.variables.keys() - {"seconds", *unworded, *lacking(had, setup.score_versions)}
        ),
        row,
    )
    return case, [_compare(name, values[0], record[name]) for name, values in stored.items()]


def _compare(name: str, stored: Any, repeated: Any) -> Comparison:
    if isinstance(stored, str):
        return Comparison(name, stored, repeated, float(stored != repeated))
    shape = tuple(map(max, np.shape(stored), np.shape(repeated)))
    old, new = blank(shape, float), blank(shape, float)
    old[corner(np.shape(stored))], new[corner(np.shape(repeated))] = stored, repeated
    if np.array_equal(old, new, equal_nan=True):
        return Comparison(name, stored, repeated, 0.0)
    is_finite = np.isfinite(old)
    if (is_finite != np.isfinite(new)).any() or not is_finite.any():
        return Comparison(name, stored, repeated, np.inf)
    scale = max(np.abs(old[is_finite]).max(), np.abs(new[is_finite]).max())
    return Comparison(name, stored, repeated, float(np.abs(old - new)[is_finite].max() / scale))
