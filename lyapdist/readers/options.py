"""The options that say how snapshots are read. Light to import."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import field_validator, model_validator

from lyapdist.validation import ONE_OR_MORE, Options, Positive, Text, optional, within

MAX_RECORD = 1_000_000
_Finite = Annotated[float, within()]
_Stride = Annotated[int, within(1, MAX_RECORD, whole=True)]
_EXAMPLES = {
    "valid": "give each column with the marks of good vectors, as in { flag = [0] }",
    "periodic": "give each periodic axis with its period, as in { x = 6.2832 }",
    "box": "give each axis with its lower and upper end, as in { x = [0, 10] }",
}


class SourceOptions(Options):
    """How to read velocity snapshots. Names left at None are looked for."""

    viscosity: Positive | None = optional("Kinematic, in the units of the snapshots.")

    velocity: str | tuple[str, ...] | None = optional("The velocity's variables, as in u,v.")
    pressure: Text | None = optional("The pressure's variable, or none.")
    region: Text | None = optional("The region of an OpenFOAM case.")
    valid: tuple[tuple[str, Annotated[tuple[_Finite, ...], ONE_OR_MORE]], ...] | None = None
    axes: tuple[str, ...] | None = optional("The coordinates, as in x,y.")
    time: str | None = optional("The time's variable.")
    dimensions: tuple[str, ...] | None = optional("A plain array's, as in time,y,x.")
    spacing: Positive | None = optional("The time between snapshots.")
    periodic: tuple[tuple[str, Positive], ...] = ()

    start: _Finite | None = optional("The first time to use.")
    stop: _Finite | None = optional("The last time to use.")
    stride: _Stride | None = optional("Use only one in this many snapshots.")
    box: tuple[tuple[str, tuple[_Finite, _Finite]], ...] | None = None

    @property
    def velocity_names(self) -> tuple[str, ...]:
        """Give `velocity` as a list, which is empty if it was not given."""
        return (self.velocity,) if isinstance(self.velocity, str) else self.velocity or ()

    @field_validator("valid", "periodic", "box", mode="before")
    @classmethod
    def _as_pairs(cls, value: Any, field: Any) -> Any:
        name = field.field_name
        if value is None:
            return cls.model_fields[name].default
        pairs = sorted(value.items()) if isinstance(value, Mapping) else value
        are_pairs = isinstance(pairs, list | tuple) and all(map(_is_pair, pairs))
        if not are_pairs or (name == "box" and not all(_is_pair(ends) for _, ends in pairs)):
            raise ValueError(_EXAMPLES[name])
        return pairs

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
