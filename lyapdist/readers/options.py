"""The options that say how snapshots are read. Light to import."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import field_validator, model_validator

from lyapdist.validation import Options, Positive, Text, optional, within

MAX_RECORD = 1_000_000
_Finite = Annotated[float, within()]
_EXAMPLES = {
    "periodic": "give each periodic axis with its period, as in { x = 6.2832 }",
    "box": "give each axis with its lower and upper end, as in { x = [0, 10] }",
}


class SourceOptions(Options):
    """How to read velocity snapshots. Names left at None are looked for."""

    viscosity: Positive | None = optional("Kinematic, in the units of the snapshots.")

    velocity: str | tuple[str, ...] | None = optional("The velocity's variables, as in u,v.")
    pressure: Text | None = optional("The pressure's variable, or none.")
    region: Text | None = optional("The region of an OpenFOAM case.")
    valid: tuple[tuple[str, tuple[_Finite, ...]], ...] | None = None
    axes: tuple[str, ...] | None = optional("The coordinates, as in x,y.")
    time: str | None = optional("The time's variable.")
    dimensions: tuple[str, ...] | None = optional("A plain array's, as in time,y,x.")
    spacing: Positive | None = optional("The time between snapshots.")
    periodic: tuple[tuple[str, Positive], ...] = ()

    start: _Finite | None = optional("The first time to use.")
    stop: _Finite | None = optional("The last time to use.")
    stride: Annotated[int, within(1, MAX_RECORD, whole=True)] | None = optional(
        "Use only one in this many snapshots."
    )
    box: tuple[tuple[str, tuple[_Finite, _Finite]], ...] | None = None

    @property
    def velocity_names(self) -> tuple[str, ...]:
        """Give `velocity` as a list, which is empty if it was not given."""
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


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2
