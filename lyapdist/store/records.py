"""The tables that a store keeps, as JSON, about its stabilizers and datasets."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

from lyapdist.store.old_formats import with_columns


@dataclass(frozen=True)
class StoredStabilizer:
    """`options` has the default of each of its own options, and `columns` the variable.

    With `has_other_versions`, each of its rows records the version that made it.
    """

    version: int
    rotates: bool
    conservative: bool
    options: dict[str, float]
    columns: dict[str, str]
    rotates_if: str | None = None
    has_other_versions: bool = False

    def rotates_with(self, options: Mapping[str, float]) -> bool:
        switch = self.rotates_if
        return self.rotates and (not switch or bool(options.get(switch, self.options[switch])))


def stored_stabilizers(attributes: Mapping[str, Any]) -> dict[str, StoredStabilizer]:
    """Read them by name from a store's attributes, unless an xarray operation has dropped those."""
    return {
        name: StoredStabilizer(**(record if "columns" in record else with_columns(record)))
        for name, record in json.loads(attributes.get("stabilizers", "{}")).items()
    }


class BuildIdentity(TypedDict, total=False):
    """What decides a built model: its recipe and, for snapshots, the state of their files."""

    recipe: dict[str, Any]
    build: str


class StoredDataset(BuildIdentity):
    """`parts` has a short hash of each array, and `source` is the spec's entry.

    `faults` are there once the model has been checked: those that its user insisted on.
    `lower_bounds` lists each n, shift and N of `required_basis` at which a search began.
    """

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
    faults: NotRequired[list[str]]
    lower_bounds: NotRequired[list[tuple[int, float, int | None]]]
