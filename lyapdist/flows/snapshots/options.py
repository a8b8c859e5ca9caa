"""The recipe of a model that is made from a user's snapshots. Light to import."""

from pathlib import Path
from typing import Annotated

from lyapdist.flows.mode_options import MAX_SNAPSHOTS, MIN_SNAPSHOTS, ModeOptions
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
