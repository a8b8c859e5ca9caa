"""Recipes: all that is needed to make a model, as plain values. Light to import."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from lyapdist.errors import LyapdistError, suggest
from lyapdist.flows.definitions import FLOWS
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.projection.options import MAX_SNAPSHOTS, MIN_SNAPSHOTS, ModeOptions
from lyapdist.readers.options import SourceOptions
from lyapdist.validation import Positive, within


class SnapshotOptions(SourceOptions, ModeOptions):
    """How to turn velocity snapshots into a model."""

    reynolds: Positive | None = None
    mode_snapshots: Annotated[int, within(MIN_SNAPSHOTS, MAX_SNAPSHOTS, whole=True)] | None = None

    @property
    def has_modes(self) -> bool:
        """Whether `modes` was given. If not, it is only the most that a model gets."""
        return "modes" in self.model_fields_set


class SnapshotRecipe(SnapshotOptions):
    """A model of the velocity snapshots in a file, a folder or the files that match a pattern."""

    snapshots: Path


Recipe = FlowRecipe | SnapshotRecipe


def parse_recipe(table: Mapping[str, Any]) -> Recipe:
    """The recipe that a table of values describes, or a `LyapdistError` that says what is wrong."""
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
