"""What a store holds: its version, its variables and its blank values."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lyapdist.galerkin.settings import SCORES, SimulationSettings

SCHEMA_VERSION = 1

TEXT, INTEGER, FLOAT, SINGLE, BOOLEAN = "|O", "<i8", "<f8", "<f4", "|b1"
# xarray cannot mask text of variable length, so that is kept to coordinates.
WORD = "<U24"

PAPER_RATIO = 10.0  # the rule of thumb, N ≈ 10n
SOLVED = ("converged", "baseline")
# Statuses of cases that gave no result. "damaged" marks a row that a repair has yet to refill.
FAULTS = ("error", "crashed", "timeout", "damaged")


@dataclass(frozen=True)
class Variable:
    """One value a case, or one array over `dimensions`."""

    long_name: str
    dtype: str = FLOAT
    dimensions: tuple[str, ...] = ()
    is_coordinate: bool = False


COORDINATES = {
    name: Variable(long_name, dtype, is_coordinate=True)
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

RESULTS = {
    "status": Variable("how the solve ended", WORD),
    "message": Variable("why the solve ended so", TEXT, is_coordinate=True),
    "xi": Variable("optimality ratio ξ"),
    "energy_ratio": Variable("energy of the modes, relative to the first n POD modes"),
    "residual": Variable("dimensionless residual of the stability condition"),
    "iterations": Variable("iterations of the solver", INTEGER),
    "optimality": Variable("first-order optimality of an optimising stabilizer"),
    "center_ratio": Variable("distance of the centre from the mean, |h| / r"),
    "inertia_margin": Variable("inertia margin, min(n₊, n₋) + n₀ − n", INTEGER),
    "has_quadratic": Variable("the reduced system keeps its quadratic term", BOOLEAN),
    "seconds": Variable("wall time of the case in seconds"),
    "simulation_status": Variable("how the integration ended", WORD),
    **{name: Variable(long_name) for name, long_name in SCORES.items()},
    "bounded": Variable("the model was integrated and stayed bounded", BOOLEAN),
    "series_interval": Variable("time between the samples of tke_series"),
    "frequency_step": Variable("frequency between the bins of spectrum"),
}

ARRAYS = {
    "transform": Variable("rotation X of the modes", FLOAT, ("basis_mode", "mode")),
    "center": Variable("centre h", FLOAT, ("mode",)),
    "centered_constant": Variable("constant term of the system in z = a − h", FLOAT, ("mode",)),
    "centered_linear": Variable(
        "linear term A of the system in z = a − h", FLOAT, ("mode", "input_mode")
    ),
    "history": Variable("residual at each iteration", FLOAT, ("iteration",)),
    "tke_series": Variable("thinned TKE over time", SINGLE, ("sample",)),
    "spectrum": Variable("Welch spectrum, summed over modes", SINGLE, ("frequency_bin",)),
}

# A dimension named `tolerance` could not be given to xarray's `sel`.
_RENAMED_OPTIONS = {"tolerance": "solver_tolerance"}
_TAKEN_NAMES = {"method", "drop", "mean", "std", "count", "min", "max", "mode", "models"}


def option_column(option: str) -> str:
    """The coordinate that holds an option's values."""
    if option in {*COORDINATES, *RESULTS, *ARRAYS, *_TAKEN_NAMES}:
        return f"option_{option}"
    return _RENAMED_OPTIONS.get(option, option)


def parameter_column(parameter: str) -> str:
    """The variable that holds a tuned parameter."""
    return f"tuned_{parameter}"


def basis_size(basis_ratio: float, n_modes: int) -> int:
    """The N that a spec's `basis_ratio` stands for: the nearest whole number, halves up."""
    return int(basis_ratio * n_modes + 0.5 + 1e-9)


def stored_settings(attributes: Mapping[str, Any]) -> tuple[SimulationSettings, tuple[str, ...]]:
    """The simulation settings that a store's rows share, and the arrays that it keeps."""
    settings = json.loads(attributes["settings"])
    arrays = tuple(settings.pop("arrays"))
    return SimulationSettings(**settings), arrays
