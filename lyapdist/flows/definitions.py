"""The built-in flows: all that tells one from another, apart from its solver. Light to import."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lyapdist.flows.cavity import Cavity
    from lyapdist.flows.solver import Solver


class FlowDefinition(ABC):
    """A flow's limits, defaults and costs, and how to make its solver."""

    max_reynolds: int
    resolutions: tuple[int, int]  # the coarsest and the finest
    spacing: float
    n_snapshots: int
    plotting_axes: tuple[tuple[float, float, int], ...]  # for x, y and z: first, last and count
    unsteady_at: int  # a Reynolds number to suggest when the flow turns out steady
    tail_limit = 4e-3  # of `Solver.spectral_tail`, above which the flow is under-resolved
    has_noise = False  # a random force, which the model leaves out
    periodic_axes: tuple[str, ...] = ()  # along which the plotting grid leaves out its last point
    homogeneous_axes: tuple[str, ...] = ()  # along which any shift of a solution is a solution
    is_averaged = False  # whether a recipe takes those axes as homogeneous, unless told otherwise

    @abstractmethod
    def solver(
        self, reynolds: float, resolution: int, time_step: float, seed: int, below: "Solver | None"
    ) -> "Solver":
        """A solver at its start. `below` has just run the previous stage of the `climb`."""

    @abstractmethod
    def safe_resolution(self, reynolds: float) -> int:
        """A resolution that follows the finest scales."""

    @abstractmethod
    def safe_step(self, reynolds: float, resolution: int) -> float:
        """A time step within the Courant limit."""

    @abstractmethod
    def spin_up(self, reynolds: float) -> float:
        """The time after which the flow has usually settled."""

    @abstractmethod
    def sizes(self, resolution: int) -> tuple[float, float]:
        """The length of a snapshot, and the points of the projection times ω's components."""

    @abstractmethod
    def step_seconds(self, resolution: int) -> float:
        """The cost of one time step on a recent x86 core."""

    def climb(self, reynolds: float) -> list[tuple[float, float]]:
        """The lower Reynolds numbers to pass through first, each with the time to spend there."""
        return []


class _Cavity(FlowDefinition):
    max_reynolds = 100_000
    resolutions = (8, 256)
    spacing = 0.25
    n_snapshots = 4000
    plotting_axes = ((-1, 1, 129), (-1, 1, 129))
    unsteady_at = 12_000

    def solver(
        self, reynolds: float, resolution: int, time_step: float, seed: int, below: "Solver | None"
    ) -> "Cavity":
        from lyapdist.flows.cavity import Cavity

        cavity = Cavity(reynolds, resolution, time_step)
        if isinstance(below, Cavity):
            cavity.start_from(below)
        if seed:
            cavity.disturb(seed)
        return cavity

    def safe_resolution(self, reynolds: float) -> int:
        return max(32, 8 * math.ceil(11 * math.sqrt(reynolds / 30_000)))

    def safe_step(self, reynolds: float, resolution: int) -> float:
        # The lid's limit tightens as viscosity stops damping the scales at the walls: at
        # Re 100,000 a factor of 0.5 diverges.
        return 0.55 * min(1, math.sqrt(30_000 / reynolds)) / resolution

    def spin_up(self, reynolds: float) -> float:
        return max(200, reynolds / 10)

    def sizes(self, resolution: int) -> tuple[float, float]:
        return resolution**2, (1.5 * resolution) ** 2

    def step_seconds(self, resolution: int) -> float:
        return 7e-5 + 3.5e-4 * (resolution / 88) ** 3

    def climb(self, reynolds: float) -> list[tuple[float, float]]:
        # The core spins up at a viscous pace, which is quicker at a low Reynolds number.
        rungs = (2_000.0, 6_000.0, 12_000.0)
        return [(rung, max(200, rung / 20)) for rung in rungs if 1.5 * rung < reynolds]


class _MixingLayer(FlowDefinition):
    max_reynolds = 5_000
    resolutions = (64, 2048)
    spacing = 0.5
    n_snapshots = 2000
    plotting_axes = ((0, 100, 401), (-12, 12, 97))
    unsteady_at = 200
    has_noise = True

    def solver(
        self, reynolds: float, resolution: int, time_step: float, seed: int, below: "Solver | None"
    ) -> "Solver":
        from lyapdist.flows.mixing_layer import MixingLayer

        return MixingLayer(reynolds, self._grid(resolution), time_step, seed)

    def safe_resolution(self, reynolds: float) -> int:
        return max(384, 128 * math.ceil(4 * math.sqrt(reynolds / 500)))

    def safe_step(self, reynolds: float, resolution: int) -> float:
        return 64 / resolution

    def spin_up(self, reynolds: float) -> float:
        return 300

    def sizes(self, resolution: int) -> tuple[float, float]:
        points = math.prod(self._grid(resolution))
        return points * 4 // 9, points

    def step_seconds(self, resolution: int) -> float:
        return 3e-4 + 5e-3 * (resolution / 512) ** 2.3

    def _grid(self, resolution: int) -> tuple[int, int]:
        return resolution, 2 * round(resolution * 5 / 32)


class _Kolmogorov(FlowDefinition):
    max_reynolds = 250
    resolutions = (12, 128)
    spacing = 0.5
    n_snapshots = 4000
    plotting_axes = 3 * ((0, 2 * math.pi * 31 / 32, 32),)
    unsteady_at = 40
    tail_limit = 2e-2  # turbulence fills all scales: this is about k_max η = 1
    periodic_axes = ("x", "y", "z")
    homogeneous_axes = ("x", "z")

    def solver(
        self, reynolds: float, resolution: int, time_step: float, seed: int, below: "Solver | None"
    ) -> "Solver":
        from lyapdist.flows.kolmogorov import Kolmogorov

        return Kolmogorov(reynolds, resolution, time_step, seed)

    def safe_resolution(self, reynolds: float) -> int:
        return max(24, 2 * math.ceil(16 * (reynolds / 40) ** 0.75))

    def safe_step(self, reynolds: float, resolution: int) -> float:
        # Below Re 40 the turbulence can die, and the laminar flow is several times faster.
        return (2 if reynolds >= 40 else 1) / resolution

    def spin_up(self, reynolds: float) -> float:
        return 600

    def sizes(self, resolution: int) -> tuple[float, float]:
        return 3 * (2 * resolution / 3) ** 3, 1.5 * resolution**3  # in single precision

    def step_seconds(self, resolution: int) -> float:
        return 2e-4 + 2e-3 * (resolution / 32) ** 3.5


class _Couette(FlowDefinition):
    max_reynolds = 1_500
    resolutions = (12, 96)
    spacing = 0.5
    n_snapshots = 4000
    plotting_axes = ((0, 2 * math.pi * 23 / 24, 24), (-1, 1, 41), (0, 1.5 * math.pi * 23 / 24, 24))
    unsteady_at = 500
    tail_limit = 5e-2
    periodic_axes = ("x", "z")
    homogeneous_axes = ("x", "z")
    is_averaged = True

    def solver(
        self, reynolds: float, resolution: int, time_step: float, seed: int, below: "Solver | None"
    ) -> "Solver":
        from lyapdist.flows.couette import Couette

        return Couette(reynolds, resolution, time_step, seed)

    def safe_resolution(self, reynolds: float) -> int:
        return max(24, 2 * math.ceil(12 * (reynolds / 500) ** 0.9))

    def safe_step(self, reynolds: float, resolution: int) -> float:
        return 0.96 / resolution

    def spin_up(self, reynolds: float) -> float:
        return 600

    def sizes(self, resolution: int) -> tuple[float, float]:
        return 2 * resolution * (2 * resolution / 3) ** 2, 2.5 * resolution**3  # single precision

    def step_seconds(self, resolution: int) -> float:
        return 1e-4 + 4e-4 * (resolution / 24) ** 3.5


FLOWS: dict[str, FlowDefinition] = {
    "cavity": _Cavity(),
    "mixing_layer": _MixingLayer(),
    "kolmogorov": _Kolmogorov(),
    "couette": _Couette(),
}
