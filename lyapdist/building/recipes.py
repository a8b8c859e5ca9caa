"""Recipes: all that is needed to make a model, as plain values. Light to import."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import field_validator

from lyapdist.errors import LyapdistError, suggest
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.projection.options import ModeOptions, SnapshotCount
from lyapdist.readers.options import SourceOptions
from lyapdist.validation import ONE_OR_MORE, Positive, optional, within

_Force = Annotated[tuple[Annotated[float, within()] | str, ...], ONE_OR_MORE]
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?")


class SnapshotOptions(SourceOptions, ModeOptions):
    """How to turn velocity snapshots into a model."""

    reynolds: Positive | None = None
    mode_snapshots: SnapshotCount | None = optional("How many snapshots the modes come from.")
    force: _Force | None = optional("A steady body force, as in 0.1,0 or as variables fx,fy.")

    @field_validator("force")
    @classmethod
    def _as_numbers(cls, force: tuple[float | str, ...] | None) -> Any:
        """A flag gives its numbers as text."""
        if force is None:
            return None
        force = tuple(float(one) if _NUMBER.fullmatch(str(one)) else one for one in force)
        if len(set(map(type, force))) != 1:
            raise ValueError("give a number for each component, or else a variable for each")
        return force

    @property
    def has_modes(self) -> bool:
        """Whether `modes` was given. If not, it is only the most that a model gets."""
        return "modes" in self.model_fields_set


class SnapshotRecipe(SnapshotOptions):
    """A model of the snapshots in a file, a folder or a pattern, or in several runs of one flow."""

    snapshots: Path | tuple[Path, ...]

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.snapshots if isinstance(self.snapshots, tuple) else (self.snapshots,)

    @field_validator("snapshots", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        runs = value if isinstance(value, list | tuple) else [value]
        if not runs or not all(isinstance(run, str | os.PathLike) for run in runs):
            raise ValueError("give a path, or a list with the path of each run")
        return tuple(runs) if len(runs) > 1 else runs[0]


Recipe = FlowRecipe | SnapshotRecipe


def parse_recipe(table: Mapping[str, Any]) -> Recipe:
    """Check a table of values, and return the recipe that it describes."""
    if "flow" in table:
        if "snapshots" in table:
            raise LyapdistError(
                "A recipe has either flow or snapshots (a path), not both. To set how many "
                "snapshots a flow records, use n_snapshots."
            )
        if table["flow"] not in list(FLOWS):
            hint = suggest(str(table["flow"]), FLOWS)
            raise LyapdistError(f"There is no flow {table['flow']!r}. {hint}")
        return FlowRecipe.parse(table)
    if "snapshots" in table:
        return SnapshotRecipe.parse(table)
    raise LyapdistError(f'A recipe needs flow (one of {", ".join(FLOWS)}) or snapshots = "PATH".')
