"""One case, in two stages: a solve and a scoring. Each is a pure function."""

import math
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.reduced import TERMS, ReducedModel, rebuild_reduced_model
from lyapdist.methods import Stabilizer
from lyapdist.methods.stabilization import solve
from lyapdist.simulation.ensemble import Ensemble
from lyapdist.simulation.scores import BUILT_IN_SCORES, Score, simulate
from lyapdist.simulation.settings import SimulationSettings
from lyapdist.store.rows import Record, Rows, without_padding
from lyapdist.store.schema import (
    MEASURES,
    SKIPPED,
    SOLVED,
    Case,
    Fault,
    failure_column,
    is_of_solve,
    parameter_column,
)
from lyapdist.study.task import Task

DEFAULT_TIME_LIMIT = 600.0
MAX_MESSAGE_LENGTH = 500
# The other statuses give no model worth running.
_SIMULATED = (*SOLVED, "no_balance")


@dataclass(frozen=True)
class CaseSetup:
    """What all the cases of a study share."""

    stabilizers: Mapping[str, Stabilizer]
    simulation: SimulationSettings
    arrays: tuple[str, ...]
    allow_energy_defect: bool = False
    time_limit: float = DEFAULT_TIME_LIMIT
    scores: tuple[Score, ...] = ()  # the user's own

    @property
    def score_versions(self) -> dict[str, int]:
        return {one.name: one.version for one in (*BUILT_IN_SCORES.values(), *self.scores)}

    @property
    def own_stabilizers(self) -> list[str]:
        """The names of those that are the user's."""
        return [
            name
            for name, one in self.stabilizers.items()
            if not str(getattr(one.solve, "__module__", "")).startswith("lyapdist.")
        ]

    def simulation_of(self, model: FlowModel) -> SimulationSettings:
        """A model that gives a run no start is not run, unless the spec asks for a duration."""
        settings = self.simulation
        has_start = model.second_moments is not None or settings.initial_energy is not None
        is_run = has_start or settings.duration is not None
        return settings if is_run else replace(settings, duration=0)

    def options_of(self, case: Case) -> dict[str, Any]:
        """The case's options, each with the type of its default."""
        defaults = self.stabilizers[case.stabilizer].options
        return {name: type(defaults[name])(value) for name, value in case.options}


def run_task(
    task: Task, model: FlowModel, setup: CaseSetup, announce: Callable[[str], None] | None = None
) -> Record:
    """Solve if need be, then integrate and score. The record's keys are the store's variables.

    `announce` gets the name of each of the user's scores, before that is called.
    """
    started = time.perf_counter()
    settings = setup.simulation_of(model)
    reduced = None
    if task.solved is None:
        reduced, record = _solve(task.case, model, setup, settings)
    else:
        record = dict(task.solved)
    record |= {"simulation_status": SKIPPED, "solve_seconds": time.perf_counter() - started}
    if settings.duration != 0 and record["status"] in _SIMULATED:
        reduced = reduced or rebuild_reduced_model(model, record, record["has_quadratic"])
        own: dict[str, Any] = dict(task.case.scoring)
        if not task.is_conservative:
            own["alpha"] = 0
        failures = dict(task.given_up)
        scores = [
            _guarded(score, failures, announce)
            for score in setup.scores
            if task.scores is None or score.name in task.scores
        ]
        statistics = simulate(model, reduced, replace(settings, **own), scores)
        record |= {failure_column(name): reason for name, reason in failures.items()}
        record |= statistics.scores | {
            "simulation_status": str(statistics.status),
            "bounded": statistics.scores["bounded"] == 1,
            "tke_series": statistics.tke_series.astype(np.float32),
            "series_interval": statistics.series_interval,
            "spectrum": statistics.spectrum.astype(np.float32),
            "frequency_step": statistics.frequency_step,
        }
    return record | {"seconds": time.perf_counter() - started}


def run_or_fail(
    task: Task, model: FlowModel, setup: CaseSetup, announce: Callable[[str], None] | None = None
) -> Record:
    """Call `run_task`, and turn an exception into a traceback and the record of an error."""
    started = time.perf_counter()
    try:
        return run_task(task, model, setup, announce)
    except Exception as error:
        traceback.print_exc()
        message = f"{type(error).__name__}: {error}"
        return fault_record(Fault.ERROR, message, time.perf_counter() - started)


def _guarded(
    score: Score, failures: dict[str, str], announce: Callable[[str], None] | None
) -> Score:
    """A score that adds to `failures` in place of raising, and is not called if it is there."""

    def function(run: Ensemble) -> float:
        if score.name in failures:
            return math.nan
        if announce:
            announce(score.name)
        try:
            return float(score.function(run))
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            failures[score.name] = _fitting(f"{type(error).__name__}: {error}")
            return math.nan

    return replace(score, function=function)


def _solve(
    case: Case, model: FlowModel, setup: CaseSetup, settings: SimulationSettings
) -> tuple[ReducedModel, Record]:
    method = setup.stabilizers[case.stabilizer]
    start = case.perturbation, case.seed
    options = setup.options_of(case)
    result = solve(model, case.n_modes, case.n_basis, method, *start, settings, options)
    return result, {
        "status": str(result.status),
        "message": _fitting(result.message),
        "has_quadratic": bool(result.centered_system.quadratic.any()),
        "history": np.asarray(result.history, dtype=float),
        **result.stored_terms(),
        **{name: getattr(result, name) for name in MEASURES},
        **{parameter_column(name): float(value) for name, value in result.parameters.items()},
    }


def solve_record(rows: Rows, index: int, solve: Case) -> Record:
    """What one of `rows` knows of its solve, without the padding."""
    record = {name: values[index] for name, values in rows.items() if is_of_solve(name)}
    terms = without_padding({name: record.pop(name)[None] for name in record.keys() & TERMS})
    record |= {name: values[0].copy() for name, values in terms.items()}
    record["transform"] = record["transform"][: solve.n_basis]  # a shared solve has the row's N
    return record


def fault_record(status: Fault, message: str, seconds: float = np.nan) -> Record:
    """The record of a case that gave no result."""
    record = {"status": str(status), "message": _fitting(message), "simulation_status": SKIPPED}
    return record | {"seconds": seconds}


def _fitting(message: str) -> str:
    return message[:MAX_MESSAGE_LENGTH].encode(errors="replace").decode()
