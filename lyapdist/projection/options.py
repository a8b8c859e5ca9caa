"""What every recipe says about its modes, whatever their source. Light to import."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from lyapdist.validation import Options, Truth, optional, within

MAX_MODES = 300
MAX_SNAPSHOTS = 10_000
MIN_SNAPSHOTS = 5
SnapshotCount = Annotated[int, within(MIN_SNAPSHOTS, MAX_SNAPSHOTS, whole=True)]


class ModeOptions(Options):
    modes: Annotated[int, within(1, MAX_MODES, whole=True)] = Field(
        120, description="Up to 300. By default 120, or all that snapshots give."
    )
    basis: Literal["pod", "dmd"] = Field("pod", description="By default pod.")
    spatial_modes: Truth = Field(False, description="Keep the mean flow and the modes' velocity.")
    homogeneous: tuple[str, ...] | None = optional("Periodic axes to average over: x,z, or none.")
    insist: Truth = Field(False, exclude=True)

    @field_validator("homogeneous", mode="before")
    @classmethod
    def _as_sorted_names(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        if names is None:
            return None
        if not isinstance(names, list | tuple) or not all(isinstance(one, str) for one in names):
            raise ValueError('give the names of the axes, as in ["x", "z"]')
        return sorted(set(names) - {"none"})

    @model_validator(mode="after")
    def _averages_only_pod(self) -> Self:
        if self.homogeneous and self.basis == "dmd":
            raise ValueError('homogeneous axes need basis = "pod"')
        return self

    def as_table(self) -> dict[str, Any]:
        """Return all that decides the model as JSON values, which `parse_recipe` reads back."""
        return self.model_dump(mode="json", exclude_none=True)
