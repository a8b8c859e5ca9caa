"""What a store holds: its version, its variables, and what makes two of its cases the same.

A case has two stages. Its solve depends on the model, the stabilizer, the stabilizer's options and
the initial guess. Its scoring depends on the solve and on the simulation's settings.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, NamedTuple

from lyapdist.galerkin.reduced import TERMS
from lyapdist.simulation.scores import BUILT_IN_SCORES
from lyapdist.simulation.settings import SimulationSettings

SCHEMA_VERSION = 3

TEXT = "|O"
INTEGER = "<i8"
FLOAT = "<f8"
SINGLE = "<f4"
BOOLEAN = "|b1"
# xarray cannot mask text of variable length, so that is kept to coordinates.
WORD = "<U24"

PAPER_RATIO = 10.0  # the rule of thumb, N ≈ 10n
# The simulation's settings that may differ from row to row. No solve depends on them.
SCORING_OPTIONS = ("alpha", "energy_scale")

Values = tuple[tuple[str, float], ...]  # by name, sorted


def solve_axes(
    rotates: Any, n_modes: Any, n_basis: Any, perturbation: Any, seed: Any
) -> tuple[Any, Any, Any]:
    """Give the N, perturbation and seed of a case's solve. It takes numbers or columns.

    A stabilizer that keeps the POD modes ignores all three, and no perturbation ignores the seed.
    """
    perturbation = perturbation * rotates
    return n_modes + (n_basis - n_modes) * rotates, perturbation, seed * (perturbation > 0)


class Case(NamedTuple):
    """One row. `options` are the stabilizer's own, and `scoring` holds SCORING_OPTIONS."""

    dataset: str
    stabilizer: str
    n_modes: int
    n_basis: int
    perturbation: float
    seed: int
    options: Values = ()
    scoring: Values = ()

    def solve(self, rotates: bool) -> "Case":
        """Give the identity of the solve. With a `scoring` added, it is that of the scoring."""
        axes = solve_axes(rotates, *self[2:6])
        return Case(self.dataset, self.stabilizer, self.n_modes, *axes, self.options)

    def scored(self, scoring: Values) -> "Case":
        return Case(*self[:7], scoring)

    def key(self) -> int:
        """Hash the case to 64 bits that tell it from others, within one process."""
        return hash(tuple.__repr__(self))


AXES = Case._fields[:6]


class Fault(StrEnum):
    """The status of a case that gave no result."""

    ERROR = "error"
    CRASHED = "crashed"
    TIMEOUT = "timeout"
    DAMAGED = "damaged"  # a repair has yet to refill the row


FAULTS = tuple(map(str, Fault))
SOLVED = ("converged", "baseline")
SKIPPED = "skipped"  # the simulation_status of a model that was not run


@dataclass(frozen=True)
class Column:
    """A variable with one value a case, or one array over `dimensions`."""

    long_name: str
    dtype: str = FLOAT
    dimensions: tuple[str, ...] = ()
    is_coordinate: bool = False
    option: str = ""  # the option whose values it holds


COORDINATES = {
    name: Column(long_name, dtype, is_coordinate=True)
    for name, long_name, dtype in [
        ("case", "case number", INTEGER),
        ("dataset", "dataset", TEXT),
        ("reynolds", "Reynolds number", FLOAT),
        ("stabilizer", "stabilizer", TEXT),
        ("n_modes", "modes of the reduced model, n", INTEGER),
        ("n_basis", "modes of the basis, N", INTEGER),
        ("basis_ratio", "N / n", FLOAT),
        ("perturbation", "size of the start's perturbation", FLOAT),
        ("seed", "seed of the start's perturbation", INTEGER),
    ]
}

# Attributes of a StabilizationResult.
MEASURES = {
    "xi": Column("optimality ratio ξ"),
    "energy_ratio": Column("energy of the modes, relative to the first n POD modes"),
    "residual": Column("dimensionless residual of the stability condition"),
    "iterations": Column("iterations of the solver", INTEGER),
    "optimality": Column("first-order optimality of an optimising stabilizer"),
    "center_ratio": Column("distance of the centre from the mean, |h| / r"),
}

RESULTS = {
    "status": Column("how the solve ended", WORD),
    "message": Column("why the solve ended so", TEXT, is_coordinate=True),
    **MEASURES,
    "inertia_margin": Column("inertia margin, min(n₊, n₋) + n₀ − n", INTEGER),
    "has_quadratic": Column("the reduced system keeps its quadratic term", BOOLEAN),
    "seconds": Column("wall time of the case in seconds"),
    "simulation_status": Column("how the integration ended", WORD),
    **{name: Column(score.description) for name, score in BUILT_IN_SCORES.items()},
    "bounded": Column("the model was integrated and stayed bounded", BOOLEAN),
    "score_set": Column("which scores the row has: a key of the attribute score_sets", INTEGER),
    "series_interval": Column("time between the samples of tke_series"),
    "frequency_step": Column("frequency between the bins of spectrum"),
}

# Only in stores that reuse others.
ORIGINS = {
    "reused_store": Column("the store that gave the solve: a place in the attribute reused"),
    "reused_case": Column("the case that gave the solve, in that store"),
}

# Only in stores that have outlived a version of a stabilizer. It is NaN for the other stabilizers.
VERSION = "stabilizer_version"
VERSION_COLUMN = Column("version of the stabilizer", is_coordinate=True, option=VERSION)

TERM_COLUMNS = {name: Column(one.description, FLOAT, one.dimensions) for name, one in TERMS.items()}
# The terms that every model has. A store keeps the others whenever it keeps centered_linear.
MODEL_TERMS = tuple(name for name, term in TERMS.items() if not term.optional)
# What `[output] arrays` chooses from.
ARRAYS = {
    **{name: TERM_COLUMNS[name] for name in MODEL_TERMS},
    "history": Column("residual at each iteration", FLOAT, ("iteration",)),
    "tke_series": Column("thinned TKE over time", SINGLE, ("sample",)),
    "spectrum": Column("Welch spectrum, summed over modes", SINGLE, ("frequency_bin",)),
}

# A dimension named `tolerance` could not be given to xarray's `sel`, and `mean` hides a method.
RENAMED_OPTIONS = {"tolerance": "solver_tolerance"}
XARRAY_NAMES = {"method", "drop", "mean", "std", "count", "min", "max", "mode", "models"}
_COLUMNS = COORDINATES | RESULTS | ORIGINS | ARRAYS | TERM_COLUMNS
_RESERVED = {VERSION, *_COLUMNS, *XARRAY_NAMES, *SCORING_OPTIONS, *RENAMED_OPTIONS.values()}
# These are added by open_results.
_RESERVED |= {"model_hash", "time", "frequency", "store", "store_case", "store_settings"}
_RESERVED |= {dimension for column in _COLUMNS.values() for dimension in column.dimensions}


def is_reserved(name: str) -> bool:
    """Tell whether a user's option or score would clash with a name of the store's own."""
    return name in _RESERVED or name.startswith(("option_", "tuned_"))


def option_column(option: str) -> str:
    """Give the coordinate that holds the values of a stabilizer's own option."""
    return f"option_{option}" if is_reserved(option) else RENAMED_OPTIONS.get(option, option)


def parameter_column(parameter: str) -> str:
    return f"tuned_{parameter}"


def failure_column(score: str) -> str:
    """Name the variable that says why one of the user's scores failed."""
    return f"{score}_failure"


def is_of_solve(name: str) -> bool:
    """Tell whether a variable is a result of the solve, and not of the scoring."""
    results = ("status", "message", "has_quadratic", "history", *ORIGINS)
    return name in results or name in MEASURES or name in TERMS or name.startswith("tuned_")


def basis_size(basis_ratio: float, n_modes: int) -> int:
    """Give the N that a spec's `basis_ratio` stands for: the nearest whole number, halves up."""
    return int(basis_ratio * n_modes + 0.5 + 1e-9)


def stored_settings(attributes: Mapping[str, Any]) -> tuple[SimulationSettings, tuple[str, ...]]:
    """Read the settings that a store's rows share, and its arrays. Absent ones take defaults."""
    stored = json.loads(attributes["settings"])
    known = {one.name: stored[one.name] for one in fields(SimulationSettings) if one.name in stored}
    return SimulationSettings(**{"held_out": False} | known), tuple(stored["arrays"])
