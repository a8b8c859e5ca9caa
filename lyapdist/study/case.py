"""One case: a pure function of its parameters and its model."""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lyapdist.galerkin.model import FlowModel
from lyapdist.galerkin.settings import SimulationSettings
from lyapdist.galerkin.statistics import simulate
from lyapdist.methods import Stabilizer, stabilize
from lyapdist.store.schema import ARRAYS, SOLVED, parameter_column

DEFAULT_TIME_LIMIT = 600.0
MAX_MESSAGE_LENGTH = 500
# The other statuses give no model worth running.
_SIMULATED = (*SOLVED, "no_balance")
_MEASURES = ("xi", "energy_ratio", "residual", "iterations", "optimality", "center_ratio")

Record = dict[str, Any]
Options = tuple[tuple[str, float], ...]


class Case(NamedTuple):
    dataset: str
    stabilizer: str
    n_modes: int
    n_basis: int
    perturbation: float
    seed: int
    options: Options

    def key(self) -> int:
        """64 bits that tell this case from others."""
        return int.from_bytes(hashlib.blake2b(repr(tuple(self)).encode(), digest_size=8).digest())

    def canonical(self, rotates: bool) -> "Case":
        """The one case that is computed for all that must give this one's answer."""
        if not rotates:
            return self._replace(n_basis=self.n_modes, perturbation=0.0, seed=0)
        return self if self.perturbation else self._replace(seed=0)


@dataclass(frozen=True)
class CaseSetup:
    """What all the cases of a study share."""

    stabilizers: Mapping[str, Stabilizer]
    simulation: SimulationSettings
    arrays: tuple[str, ...]
    allow_energy_defect: bool = False
    time_limit: float = DEFAULT_TIME_LIMIT

    def simulation_of(self, model: FlowModel) -> SimulationSettings:
        """A model that gives a run no start is not run, unless the spec asks for a duration."""
        settings = self.simulation
        has_start = model.second_moments is not None or settings.initial_energy is not None
        return (
            settings
            if has_start or settings.duration is not None
            else replace(settings, duration=0)
        )

    def arguments(
        self, name: str, options: Options, model: FlowModel
    ) -> tuple[dict[str, Any], SimulationSettings]:
        """A case's options, split into the stabilizer's and the simulation's."""
        stabilizer, settings = self.stabilizers[name], self.simulation_of(model)
        values: dict[str, Any] = dict(options)
        own = {key: type(default)(values.pop(key)) for key, default in stabilizer.options.items()}
        if not stabilizer.conservative:
            values["alpha"] = 0.0
        if any(getattr(settings, key) != value for key, value in values.items()):
            settings = replace(settings, **values)
        return own, settings


def option_defaults(stabilizer: Stabilizer, simulation: SimulationSettings) -> dict[str, float]:
    """Every option that affects a stabilizer's cases, with its value when it is not swept."""
    defaults = {name: float(value) for name, value in stabilizer.options.items()}
    defaults["energy_scale"] = simulation.energy_scale
    if stabilizer.conservative and not isinstance(simulation.alpha, tuple):
        defaults["alpha"] = simulation.alpha
    return dict(sorted(defaults.items()))


def run_case(case: Case, model: FlowModel, setup: CaseSetup) -> Record:
    """Stabilize, integrate and score. The record's keys are the store's variables."""
    started = time.perf_counter()
    options, settings = setup.arguments(case.stabilizer, case.options, model)
    result = stabilize(
        model,
        case.n_modes,
        case.n_basis,
        setup.stabilizers[case.stabilizer],
        case.perturbation,
        case.seed,
        allow_energy_defect=setup.allow_energy_defect,
        simulation=settings,
        **options,
    )
    centered = result.centered_system
    record: Record = {
        "status": str(result.status),
        "message": result.message[:MAX_MESSAGE_LENGTH],
        "simulation_status": "skipped",
        "has_quadratic": bool(centered.quadratic.any()),
        "transform": result.transform,
        "center": result.center,
        "centered_constant": centered.constant,
        "centered_linear": centered.linear,
        "history": np.asarray(result.history, dtype=float),
        **{name: getattr(result, name) for name in _MEASURES},
        **{parameter_column(name): float(value) for name, value in result.parameters.items()},
    }
    if settings.duration != 0 and result.status in _SIMULATED:
        statistics = simulate(model, result, settings)
        record |= statistics.scores | {
            "simulation_status": statistics.status,
            "bounded": statistics.scores["bounded"] == 1,
            "tke_series": statistics.tke_series.astype(np.float32),
            "series_interval": statistics.series_interval,
            "spectrum": statistics.spectrum.astype(np.float32),
            "frequency_step": statistics.frequency_step,
        }
    for name in ARRAYS.keys() - setup.arrays:
        record.pop(name, None)
    return record | {"seconds": time.perf_counter() - started}


def fault_record(status: str, message: str, seconds: float = np.nan) -> Record:
    """The record of a case that gave no result."""
    text = message[:MAX_MESSAGE_LENGTH].encode(errors="replace").decode()
    return {"status": status, "message": text, "simulation_status": "skipped", "seconds": seconds}


def error_record(error: BaseException, seconds: float = np.nan) -> Record:
    return fault_record("error", f"{type(error).__name__}: {error}", seconds)
