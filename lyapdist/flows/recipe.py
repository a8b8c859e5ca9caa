"""Recipes: all that is needed to make a model, as plain values. This module is light to import."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import model_validator

from lyapdist.errors import LyapdistError, suggest
from lyapdist.flows.mode_options import MAX_SNAPSHOTS, MIN_SNAPSHOTS, ModeOptions
from lyapdist.flows.snapshots.options import SnapshotRecipe
from lyapdist.flows.solvers.definitions import FLOWS
from lyapdist.validation import within

MAX_SAMPLES = 200_000


class FlowRecipe(ModeOptions):
    """A model of a built-in flow. Settings left at None are chosen from the Reynolds number.

    The record has `n_samples` samples. Its first `n_snapshots` give the mean flow and the modes.
    """

    flow: str
    reynolds: Annotated[float, within(1)]
    resolution: Annotated[int, within(whole=True)] | None = None
    time_step: Annotated[float, within(1e-6)] | None = None
    spin_up: Annotated[float, within(1e-6, 1e6)] | None = None
    n_snapshots: Annotated[int, within(MIN_SNAPSHOTS, MAX_SNAPSHOTS, whole=True)] | None = None
    n_samples: Annotated[int, within(MIN_SNAPSHOTS, MAX_SAMPLES, whole=True)] | None = None
    spacing: Annotated[float, within(1e-3, 100)] | None = None
    seed: Annotated[int, within(0, whole=True)] = 0

    @property
    def averaged_axes(self) -> tuple[str, ...]:
        """`homogeneous`, or else the flow's own choice."""
        flow = FLOWS[self.flow]
        if self.homogeneous is not None:
            return self.homogeneous
        return flow.homogeneous_axes if flow.is_averaged and self.basis == "pod" else ()

    @model_validator(mode="after")
    def _homogeneous_by_symmetry(self) -> Self:
        possible = FLOWS[self.flow].homogeneous_axes
        for axis in self.averaged_axes:
            if axis not in possible:
                fix = f"choose from {' and '.join(possible)}" if possible else "leave it out"
                raise ValueError(
                    f"homogeneous takes periodic axes along which the flow does not change, and "
                    f"{axis!r} is not one in the {self.flow} flow; {fix}"
                )
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        flow = FLOWS[self.flow]
        if self.reynolds > flow.max_reynolds:
            raise ValueError(f"the {self.flow} solver takes reynolds up to {flow.max_reynolds:,}")
        coarsest, finest = flow.resolutions
        if self.resolution is not None and (
            self.resolution % 2 or not coarsest <= self.resolution <= finest
        ):
            raise ValueError(f"resolution must be an even number from {coarsest} to {finest}")
        if self.n_snapshots and self.modes >= self.n_snapshots and not self.averaged_axes:
            raise ValueError(
                f"{self.n_snapshots} snapshots give at most {self.n_snapshots - 1} modes, not "
                f"{self.modes}; lower modes or raise n_snapshots"
            )
        snapshots = self.n_snapshots or flow.n_snapshots
        if self.n_samples is not None and self.n_samples < snapshots:
            raise ValueError(
                f"n_samples counts the whole record, so it cannot be less than the {snapshots} "
                "snapshots at its start; raise it or lower n_snapshots"
            )
        return self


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
