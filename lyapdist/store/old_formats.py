"""What stores of earlier formats kept otherwise.

Format 1 recorded neither its rows' scores nor the variables of its options. Formats 1 and 2 told
of a failed score in the row's `message`, where format 3 has a variable for each score.
"""

import re
from functools import lru_cache
from typing import Any

from lyapdist.store.schema import RENAMED_OPTIONS, XARRAY_NAMES

FORMAT_1_SCORES = (
    *(f"tke_{name}" for name in ("mean", "std", "min", "max", "mean_ci", "reference", "pod")),
    *("forecast_time", "energy_drift", "bounded", "blowup_time"),
    *(
        f"{name}_error{floor}"
        for name in ("tke", "tke_distribution", "covariance", "spectrum")
        for floor in ("", "_floor")
    ),
)
# Format 1 has wrong values of these for a flow whose times have pauses.
SPOILT_BY_PAUSES = ("spectrum_error", "spectrum_error_floor", "forecast_time")
# Format 1 put "option_" before an option of one of these names.
_FORMAT_1_NAMES = {
    *("case", "dataset", "reynolds", "basis_ratio", "status", "message", "xi", "energy_ratio"),
    *("residual", "iterations", "optimality", "center_ratio", "inertia_margin", "has_quadratic"),
    *("seconds", "simulation_status", "series_interval", "frequency_step", "transform", "center"),
    *("centered_constant", "centered_linear", "history", "tke_series", "spectrum"),
    *FORMAT_1_SCORES,
    *XARRAY_NAMES,
}


def with_columns(record: dict[str, Any]) -> dict[str, Any]:
    """Upgrade format 1's record of a stabilizer, which also listed the simulation's options."""
    others = ["energy_scale", "alpha"] if record["conservative"] else ["energy_scale"]
    options = {name: value for name, value in record["options"].items() if name not in others}
    columns = {
        name: f"option_{name}" if name in _FORMAT_1_NAMES else RENAMED_OPTIONS.get(name, name)
        for name in options
    }
    return record | {"options": options, "columns": columns}


@lru_cache(maxsize=1024)
def split_message(message: str) -> tuple[str, dict[str, str]]:
    """Split an old message into that of the solve, and why each score failed."""
    of_solve, _, of_scores = message.partition("Scoring: ")
    _, *parts = re.split(r"The score (\w+) failed \(", of_scores)
    if not parts:
        return message, {}
    reasons = [reason.rstrip().removesuffix(").") for reason in parts[1::2]]
    return of_solve.rstrip(), dict(zip(parts[::2], reasons, strict=True))
