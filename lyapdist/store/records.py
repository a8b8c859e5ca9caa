"""The tables that a store keeps, as JSON, about its stabilizers and datasets."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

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
# Format 1 did not record the columns of options. It put "option_" before these names.
_FORMAT_1_NAMES = {
    *("case", "dataset", "reynolds", "basis_ratio", "status", "message", "xi", "energy_ratio"),
    *("residual", "iterations", "optimality", "center_ratio", "inertia_margin", "has_quadratic"),
    *("seconds", "simulation_status", "series_interval", "frequency_step", "transform", "center"),
    *("centered_constant", "centered_linear", "history", "tke_series", "spectrum"),
    *FORMAT_1_SCORES,
    *XARRAY_NAMES,
}


@dataclass(frozen=True)
class StoredStabilizer:
    """`options` has the default of each of its own options, and `columns` the variable."""

    version: int
    rotates: bool
    conservative: bool
    options: dict[str, float]
    columns: dict[str, str]
    rotates_if: str | None = None

    def rotates_with(self, options: Mapping[str, float]) -> bool:
        switch = self.rotates_if
        return self.rotates and (not switch or bool(options.get(switch, self.options[switch])))


def stored_stabilizers(attributes: Mapping[str, Any]) -> dict[str, StoredStabilizer]:
    """By name, from a store's attributes. Empty if an xarray operation has dropped those."""
    records = json.loads(attributes.get("stabilizers", "{}"))
    for record in records.values():
        if "columns" not in record:  # format 1 also listed the simulation's options
            others = ["energy_scale", "alpha"] if record["conservative"] else ["energy_scale"]
            record["options"] = {k: v for k, v in record["options"].items() if k not in others}
            record["columns"] = {
                name: f"option_{name}"
                if name in _FORMAT_1_NAMES
                else RENAMED_OPTIONS.get(name, name)
                for name in record["options"]
            }
    return {name: StoredStabilizer(**record) for name, record in records.items()}


class BuildIdentity(TypedDict, total=False):
    """What decides a built model: its recipe and, for snapshots, the state of their files."""

    recipe: dict[str, Any]
    build: str


class StoredDataset(BuildIdentity):
    """`parts` has a short hash of each array, and `source` is the spec's entry."""

    sha256: str
    parts: dict[str, str]
    group: str
    source: Any
    n_modes: int
    reynolds: float | None
    energy_defect: float
    has_energies: bool
    has_coefficients: bool
    flow: str | None
    arrays: NotRequired[list[str]]
