"""The recipe of a model that is made from a user's snapshots. Light to import."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import field_validator, model_validator

from lyapdist.flows.mode_options import MAX_SNAPSHOTS, MIN_SNAPSHOTS, ModeOptions
from lyapdist.validation import Positive, Text, within

MAX_RECORD = 1_000_000
_Finite = Annotated[float, within()]
_EXAMPLES = {
    "periodic": "give each periodic axis with its period, as in { x = 6.2832 }",
    "box": "give each axis with its lower and upper end, as in { x = [0, 10] }",
}


class SnapshotOptions(ModeOptions):
    """How to turn velocity snapshots into a model. Names left at None are looked for."""

    reynolds: Positive | None = None
    viscosity: Positive | None = None

    velocity: str | tuple[str, ...] | None = None
    pressure: Text | None = None
    region: Text | None = None
    valid: tuple[tuple[str, tuple[_Finite, ...]], ...] | None = None
    axes: tuple[str, ...] | None = None
    time: str | None = None
    dimensions: tuple[str, ...] | None = None
    spacing: Positive | None = None
    periodic: tuple[tuple[str, Positive], ...] = ()

    start: _Finite | None = None
    stop: _Finite | None = None
    stride: Annotated[int, within(1, MAX_RECORD, whole=True)] | None = None
    box: tuple[tuple[str, tuple[_Finite, _Finite]], ...] | None = None
    mode_snapshots: Annotated[int, within(MIN_SNAPSHOTS, MAX_SNAPSHOTS, whole=True)] | None = None

    @property
    def has_modes(self) -> bool:
        """Whether `modes` was given. If not, it is only the most that a model gets."""
        return "modes" in self.model_fields_set

    @property
    def velocity_names(self) -> tuple[str, ...]:
        """`velocity` as a list, which is empty if it was not given."""
        return (self.velocity,) if isinstance(self.velocity, str) else self.velocity or ()

    @field_validator("valid", mode="before")
    @classmethod
    def _by_column(cls, value: Any) -> Any:
        pairs = sorted(value.items()) if isinstance(value, Mapping) else value
        if pairs is None:
            return None
        if not isinstance(pairs, list | tuple) or not all(_is_pair(pair) for pair in pairs):
            raise ValueError(
                "give each column with the marks of good vectors, as in { flag = [0] }"
            )
        return [(name, good if isinstance(good, list | tuple) else [good]) for name, good in pairs]

    @field_validator("periodic", "box", mode="before")
    @classmethod
    def _by_axis(cls, value: Any, field: Any) -> Any:
        if value is None:
            return None if field.field_name == "box" else ()
        pairs = list(value.items()) if isinstance(value, Mapping) else value
        if not isinstance(pairs, list | tuple) or not all(_is_pair(pair) for pair in pairs):
            raise ValueError(_EXAMPLES[field.field_name])
        if field.field_name == "box" and not all(_is_pair(ends) for _, ends in pairs):
            raise ValueError(_EXAMPLES["box"])
        return sorted(pairs) if isinstance(value, Mapping) else pairs

    @model_validator(mode="after")
    def _ends_in_order(self) -> Self:
        if self.start is not None and self.stop is not None and self.start >= self.stop:
            raise ValueError("give a start that is earlier than the stop")
        for axis, (low, high) in self.box or ():
            if low >= high:
                raise ValueError(f"give the box's lower end in {axis} first")
        return self


class SnapshotRecipe(SnapshotOptions):
    """A model of the velocity snapshots in a file, a folder or the files that match a pattern."""

    snapshots: Path


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2
