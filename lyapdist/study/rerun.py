"""Repeating one stored case, from the store alone."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np

from lyapdist.errors import LyapdistError, LyapdistWarning
from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.model import FlowModel
from lyapdist.methods import get_stabilizer
from lyapdist.simulation.scores import SCORES, get_score
from lyapdist.store.commit import Commit, stored_stabilizers
from lyapdist.store.reader import lacking, read_numbers, stored_sets
from lyapdist.store.rows import Record, from_records
from lyapdist.store.schema import FAULTS, RESULTS, VERSION, Case, stored_settings
from lyapdist.study.case import CaseSetup, run_or_fail
from lyapdist.study.recording.index import stored_cases
from lyapdist.study.task import Task

# A relative difference up to this is rounding, whatever the case. Series are in single precision.
_LAST_DIGITS = {np.dtype(np.float64): 1e-12, np.dtype(np.float32): 3e-7}
# A larger one is held against the scatter of that many twins, whose data is this much off.
_TWINS = 6
_NUDGE = 1e-14
_SCATTERS = 8.0  # so that a chaotic score is mistaken for a real difference once in 3,000 times


class Verdict(StrEnum):
    IDENTICAL = "identical"
    ROUNDING = "rounding"
    REAL = "real"


@dataclass(frozen=True)
class Comparison:
    """`difference` is the largest one, relative to the largest value; 0 if they are the same."""

    name: str
    stored: Any
    repeated: Any
    difference: float
    verdict: Verdict


def rerun_case(commit: Commit, number: int) -> tuple[Case, list[Comparison]]:
    """Run case `number` in this process, where a traceback or a debugger can see it.

    Chaos, or a tuning, can turn rounding into a large difference. So a case that differs is run
    again on twins of its model, which differ from it by rounding, to see how far each value moves.
    """
    if not 0 <= number < commit.n_cases:
        raise LyapdistError(
            f"There is no case {number}: the store has {commit.n_cases:,}, numbered from 0."
        )
    row = np.array([number])
    records = stored_stabilizers(commit.attributes)
    (case,) = stored_cases(commit, records, row)
    stabilizer = get_stabilizer(case.stabilizer)
    version = dict(case.options).get(VERSION, records[case.stabilizer].version)
    if version != stabilizer.version:
        raise LyapdistError(
            f"Version {version:g} of {stabilizer.name} made case {number}, and version "
            f"{stabilizer.version} gives other results. Repeat it with the release that made it."
        )
    settings, arrays = stored_settings(commit.attributes)
    had = stored_sets(commit)[read_numbers(commit, row)[0]]
    own = tuple(get_score(name) for name in had if name in SCORES.names() and name not in RESULTS)
    setup = CaseSetup({stabilizer.name: stabilizer}, settings, arrays, True, scores=own)
    model = commit.read_model(case.dataset)
    solve = case.solve(stabilizer.rotates_with(dict(case.options))).scored(case.scoring)
    task = Task(solve, stabilizer.conservative)

    def run(model: FlowModel) -> Record:
        with warnings.catch_warnings(action="ignore", category=LyapdistWarning):
            record = run_or_fail(task, model, setup)
        if record["status"] in FAULTS:
            return record
        # A solve that is shared by every N is stored with each row's own.
        transform = record["transform"]
        padded = np.pad(transform, ((0, case.n_basis - len(transform)), (0, 0)))
        return record | {"transform": padded}

    record = run(model)
    has_failed = record["status"] in FAULTS
    unjudged = {"seconds", *lacking(had, setup.score_versions)}
    if not has_failed:
        unjudged.add("message")  # the advice in it may be worded anew
    stored = commit.read(sorted((record.keys() & commit.variables.keys()) - unjudged), row)
    comparisons = [compare(name, values[0], record[name]) for name, values in stored.items()]
    if has_failed or all(one.verdict != Verdict.REAL for one in comparisons):
        return case, comparisons
    twins = [run(_twin(model, seed)) for seed in range(_TWINS)]
    return case, [
        compare(name, values[0], record[name], [twin[name] for twin in twins if name in twin])
        for name, values in stored.items()
    ]


def _twin(model: FlowModel, seed: int) -> FlowModel:
    """Give the model with errors the size of rounding in its L and its coefficients."""
    draws = np.random.default_rng(seed)

    def nudged(values: Array) -> Array:
        return values * (1 + _NUDGE * draws.standard_normal(values.shape))

    system = replace(model.system, linear=nudged(model.system.linear))
    coefficients = None if model.coefficients is None else nudged(model.coefficients)
    return replace(model, system=system, coefficients=coefficients)


def compare(name: str, stored: Any, repeated: Any, twins: Sequence[Any] = ()) -> Comparison:
    """Judge a difference. `twins` are the values that the case gives if its rounding changes."""
    if isinstance(stored, str):
        difference = float(stored != repeated)
        is_rounding = stored in twins
    else:
        old, *runs = _padded([stored, repeated, *twins])
        difference = _relative_difference(old, runs[0])
        last_digits = _LAST_DIGITS.get(np.asarray(stored).dtype, 0.0)
        is_rounding = difference <= last_digits or _is_within_scatter(old, np.array(runs))
    verdict = Verdict.ROUNDING if is_rounding else Verdict.REAL
    if difference == 0:
        verdict = Verdict.IDENTICAL
    return Comparison(name, stored, repeated, difference, verdict)


def _padded(values: Sequence[Any]) -> Array:
    """Numbers or arrays of several sizes as (value, entry), with NaN where one has no entry."""
    padded = from_records([{"value": np.atleast_1d(value).astype(float)} for value in values])
    return padded["value"].reshape(len(values), -1)


def _relative_difference(old: Array, new: Array) -> float:
    if np.array_equal(old, new, equal_nan=True):
        return 0.0
    is_finite = np.isfinite(old)
    if (is_finite != np.isfinite(new)).any() or not is_finite.any():
        return math.inf
    scale = max(np.abs(old[is_finite]).max(), np.abs(new[is_finite]).max())
    return float(np.abs(old - new)[is_finite].max() / scale)


def _is_within_scatter(old: Array, runs: Array) -> bool:
    """Tell whether `old` (entry,) could be one more of the `runs` (run, entry)."""
    is_finite = np.isfinite(runs)
    is_undecided = is_finite.any(axis=0) & ~is_finite.all(axis=0)
    is_alike = np.isfinite(old) == is_finite[0]
    if len(runs) < 2 or not (is_alike | is_undecided).all():
        return False
    judged = is_finite.all(axis=0)
    distance = np.linalg.norm(old[judged] - runs[:, judged].mean(axis=0))
    scatter = np.linalg.norm(runs[:, judged].std(axis=0, ddof=1))
    return bool(distance <= _SCATTERS * scatter)
