"""From a recipe to the stages of its simulation, and what they cost. Light to import."""

import math
from dataclasses import dataclass

from lyapdist.errors import LyapdistError
from lyapdist.flows.recipe import FlowRecipe
from lyapdist.flows.solvers.definitions import FLOWS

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
        stage(rung, min(resolution, flow.safe_resolution(rung)), duration, None)
        for rung, duration in flow.climb(recipe.reynolds)
        if recipe.spin_up is None
    ]
    longest = main.samples if recipe.spin_up else main.samples * _MAX_WINDOWS // SETTLING_WINDOWS
    if longest > 10**7:
        raise LyapdistError("The spin-up spans over ten million samples. Raise spacing.")
    n_snapshots = recipe.n_snapshots or flow.n_snapshots
    return Schedule(recipe.flow, (*ladder, main), longest, spacing, n_snapshots, recipe.seed)


def estimate_seconds(recipe: FlowRecipe) -> float:
    """Core-seconds for a build, within a factor of about two on a recent x86 core."""
    schedule = schedule_for(recipe)
    flow = FLOWS[recipe.flow]
    unknowns, points = flow.sizes(schedule.main.resolution)
    seconds = decomposition_seconds(schedule.n_snapshots, unknowns, points, recipe.modes)
    # Most spin-ups are extended once.
    extra = (recipe.n_samples or schedule.n_snapshots) + schedule.window * (recipe.spin_up is None)
    for stage in schedule.stages:
        samples = stage.samples + extra * (stage is schedule.main)
        seconds += samples * stage.steps_per_sample * flow.step_seconds(stage.resolution)
    return seconds


def decomposition_seconds(snapshots: int, unknowns: float, points: float, modes: int) -> float:
    """Core-seconds for the POD and the projection."""
    operations = snapshots**2 * unknowns + 4 * snapshots**3 + 3 * modes**3 * points
    return 2 + operations / 4e10 + snapshots * unknowns * 1e-8
