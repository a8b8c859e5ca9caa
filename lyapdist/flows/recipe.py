"""The recipe of a built-in flow, and the schedule of its simulation. Light to import."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, model_validator

from lyapdist.errors import LyapdistError
from lyapdist.flows.definitions import FLOWS
from lyapdist.projection.options import MIN_SNAPSHOTS, ModeOptions, SnapshotCount
from lyapdist.validation import optional, within

_Whole = Annotated[int, within(whole=True)]
_Duration = Annotated[float, within(1e-6, 1e6)]
_Samples = Annotated[int, within(MIN_SNAPSHOTS, 200_000, whole=True)]


class FlowRecipe(ModeOptions):
    """A model of a built-in flow. Settings left at None are chosen from the Reynolds number.

    The record has `n_samples` samples. Its first `n_snapshots` give the mean flow and the modes.
    """

    flow: str
    reynolds: Annotated[float, within(1)]
    resolution: _Whole | None = optional("Flows: functions or points along a side.")
    time_step: Annotated[float, within(1e-6)] | None = optional("Flows: the largest time step.")
    spin_up: _Duration | None = optional("Flows: record after exactly this much time.")
    n_snapshots: SnapshotCount | None = optional("Flows: how many snapshots the modes come from.")
    n_samples: _Samples | None = optional("Flows: the length of the whole record, if longer.")
    spacing: Annotated[float, within(1e-3, 100)] | None = None
    seed: Annotated[int, within(0, whole=True)] = Field(
        0, description="Flows: another seed gives an independent simulation."
    )

    @property
    def averaged_axes(self) -> tuple[str, ...]:
        """`homogeneous`, or else the flow's own choice."""
        flow = FLOWS[self.flow]
        if self.homogeneous is not None:
            return self.homogeneous
        return flow.homogeneous_axes if flow.is_averaged and self.basis == "pod" else ()

    @model_validator(mode="after")
    def _suits_the_flow(self) -> Self:
        flow = FLOWS[self.flow]
        possible = flow.homogeneous_axes
        for axis in self.averaged_axes:
            if axis not in possible:
                fix = f"choose from {' and '.join(possible)}" if possible else "leave it out"
                raise ValueError(
                    f"homogeneous takes periodic axes along which the flow does not change, and "
                    f"{axis!r} is not one in the {self.flow} flow; {fix}"
                )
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


SETTLING_WINDOWS = 3  # the spin-up is this many windows long, and is extended one at a time
_MAX_WINDOWS = 12
_MIN_WINDOW_SAMPLES = 4


@dataclass(frozen=True)
class Stage:
    """A solver's settings, and for how many sampling intervals it runs."""

    reynolds: float
    resolution: int
    steps_per_sample: int
    samples: int


@dataclass(frozen=True)
class Schedule:
    """All that decides a simulation's snapshots. The last stage is the flow's own spin-up."""

    flow: str
    stages: tuple[Stage, ...]
    longest_spin_up: int
    spacing: float
    n_snapshots: int
    seed: int

    @property
    def main(self) -> Stage:
        return self.stages[-1]

    @property
    def window(self) -> int:
        return self.main.samples // SETTLING_WINDOWS


def schedule_for(recipe: FlowRecipe) -> Schedule:
    """Fill in what the recipe leaves open."""
    flow = FLOWS[recipe.flow]
    spacing = recipe.spacing or flow.spacing

    def stage(reynolds: float, resolution: int, duration: float, step: float | None) -> Stage:
        step = step or flow.safe_step(reynolds, resolution)
        samples = max(SETTLING_WINDOWS * _MIN_WINDOW_SAMPLES, round(duration / spacing))
        return Stage(reynolds, resolution, math.ceil(spacing / step * (1 - 1e-9)), samples)

    resolution = recipe.resolution or flow.safe_resolution(recipe.reynolds)
    spin_up = recipe.spin_up or flow.spin_up(recipe.reynolds)
    main = stage(recipe.reynolds, resolution, spin_up, recipe.time_step)
    ladder = [
        stage(rung, min(resolution, flow.safe_resolution(rung)), max(200, rung / 20), None)
        for rung in flow.rungs
        if recipe.spin_up is None and 1.5 * rung < recipe.reynolds
    ]
    longest = main.samples if recipe.spin_up else main.samples * _MAX_WINDOWS // SETTLING_WINDOWS
    if longest > 10**7:
        raise LyapdistError("The spin-up spans over ten million samples. Raise spacing.")
    n_snapshots = recipe.n_snapshots or flow.n_snapshots
    return Schedule(recipe.flow, (*ladder, main), longest, spacing, n_snapshots, recipe.seed)
