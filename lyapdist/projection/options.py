"""What every recipe says about its modes, whatever their source. Light to import."""

from typing import Annotated, Any, Literal, Self

from pydantic import field_validator, model_validator

from lyapdist.validation import Options, Truth, within

MAX_MODES = 300
MAX_SNAPSHOTS = 10_000
MIN_SNAPSHOTS = 5


class ModeOptions(Options):
    modes: Annotated[int, within(1, MAX_MODES, whole=True)] = 120
    basis: Literal["pod", "dmd"] = "pod"
    spatial_modes: Truth = False
    homogeneous: tuple[str, ...] | None = None

    @field_validator("homogeneous", mode="before")
    @classmethod
    def _as_sorted_names(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        if names is None:
            return None
        if not isinstance(names, list | tuple) or not all(isinstance(one, str) for one in names):
            raise ValueError('give the names of the axes, as in ["x", "z"]')
        return sorted(set(names))

    @model_validator(mode="after")
    def _averages_only_pod(self) -> Self:
        if self.homogeneous and self.basis == "dmd":
            raise ValueError('homogeneous axes need basis = "pod"')
        return self

    def as_table(self) -> dict[str, Any]:
        """The recipe as JSON values, which `parse_recipe` reads back."""
        return self.model_dump(mode="json", exclude_none=True)
