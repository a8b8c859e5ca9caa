"""Recipes: all that is needed to make a model, as plain values. This module is light to import."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from lyapdist.errors import LyapdistError, suggest

MAX_MODES = 300
MAX_SNAPSHOTS = 10_000
MIN_SNAPSHOTS = 5
# For each flow: the largest Reynolds number, and the smallest and largest resolution.
_LIMITS = {"cavity": (100_000, 8, 256), "mixing_layer": (5_000, 64, 2048)}

Flow = Literal["cavity", "mixing_layer"]


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


_Positive = Annotated[float, BeforeValidator(_no_truth_value), Field(gt=0, allow_inf_nan=False)]
_Whole = Annotated[int, BeforeValidator(_no_truth_value)]


class _Recipe(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    modes: _Whole = Field(default=120, ge=1, le=MAX_MODES)
    basis: Literal["pod", "dmd"] = "pod"
    spatial_modes: bool = False

    def as_table(self) -> dict[str, Any]:
        """The recipe as JSON values, which `parse_recipe` reads back."""
        return self.model_dump(mode="json", exclude_none=True)


class FlowRecipe(_Recipe):
    """A model of a built-in flow. Settings left at None are chosen from the Reynolds number."""

    flow: Flow
    reynolds: _Positive = Field(ge=1)
    resolution: _Whole | None = None
    time_step: _Positive | None = Field(default=None, ge=1e-6)
    spin_up: _Positive | None = Field(default=None, le=1e6)
    n_snapshots: _Whole | None = Field(default=None, ge=MIN_SNAPSHOTS, le=MAX_SNAPSHOTS)
    spacing: _Positive | None = Field(default=None, ge=1e-3, le=100)
    seed: _Whole = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        reynolds, coarsest, finest = _LIMITS[self.flow]
        if self.reynolds > reynolds:
            raise ValueError(f"the {self.flow} solver takes reynolds up to {reynolds:,}")
        if self.resolution is not None and (
            self.resolution % 2 or not coarsest <= self.resolution <= finest
        ):
            raise ValueError(f"resolution must be an even number from {coarsest} to {finest}")
        if self.n_snapshots is not None and self.modes >= self.n_snapshots:
            raise ValueError(
                f"{self.n_snapshots} snapshots give at most {self.n_snapshots - 1} modes, not "
                f"{self.modes}; lower modes or raise n_snapshots"
            )
        if self.flow == "cavity" and self.seed:
            raise ValueError("the cavity has no noise to seed; remove seed")
        return self


class SnapshotOptions(_Recipe):
    """How to turn velocity snapshots into a model. Names left at None are looked for."""

    reynolds: _Positive | None = None
    viscosity: _Positive | None = None
    velocity: str | tuple[str, ...] | None = None
    axes: tuple[str, ...] | None = None
    time: str | None = None
    spacing: _Positive | None = None
    periodic: tuple[tuple[str, _Positive], ...] = ()

    @field_validator("periodic", mode="before")
    @classmethod
    def _periods_by_axis(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            return sorted(value.items())
        if not isinstance(value, list | tuple) or any(isinstance(item, str) for item in value):
            raise ValueError("give each periodic axis with its period, as in { x = 6.2832 }")
        return value

    @model_validator(mode="after")
    def _has_viscosity(self) -> Self:
        if self.viscosity is None and self.reynolds is None:
            raise ValueError(
                "give viscosity in the units of the snapshots, or reynolds if it is 1 / viscosity"
            )
        return self


class SnapshotRecipe(SnapshotOptions):
    """A model of the velocity snapshots in a NetCDF file or a Zarr store."""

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
        flows = get_args(Flow)
        if table["flow"] not in flows:
            hint = suggest(str(table["flow"]), flows)
            raise LyapdistError(f"There is no flow {table['flow']!r}. {hint}")
        return validated(FlowRecipe, table)
    if "snapshots" in table:
        return validated(SnapshotRecipe, table)
    raise LyapdistError('A recipe needs flow = "cavity" or "mixing_layer", or snapshots = "PATH".')


def validated(kind: type[Any], table: Mapping[str, Any]) -> Any:
    """An instance of one of this module's classes, with pydantic's findings as one message."""
    try:
        return kind.model_validate(dict(table))
    except ValidationError as error:
        findings = {}
        for finding in error.errors():
            key = str(finding["loc"][0]) if finding["loc"] else ""
            reason = finding["msg"].removeprefix("Value error, ")
            if finding["type"] == "extra_forbidden":
                findings[key] = f"There is no setting {key!r}. {suggest(key, kind.model_fields)}"
            elif finding["type"] == "missing":
                findings[key] = f"Give {key}."
            elif key:
                findings[key] = f"{key} = {table[key]!r}: {reason[0].lower()}{reason[1:]}."
            else:
                findings[key] = f"{reason[0].upper()}{reason[1:]}."
        raise LyapdistError(f"The recipe cannot be used. {' '.join(findings.values())}") from None
