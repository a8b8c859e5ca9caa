"""The built-in flows: all that tells one from another, apart from its solver. Light to import."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class FlowDefinition:
    """A flow's limits, defaults and costs. Its functions take Re, a resolution, or both."""

    solver: str  # its class, which takes Re, the resolution, the time step and the seed
    max_reynolds: int
    unsteady_at: int  # a Reynolds number to suggest when the flow turns out steady
    resolutions: tuple[int, int]  # the coarsest and the finest
    spacing: float
    n_snapshots: int
    plotting_axes: tuple[tuple[float, float, int], ...]  # for x, y and z: first, last and count
    safe_resolution: Callable[[float], int]  # that follows the finest scales
    safe_step: Callable[[float, int], float]  # within the Courant limit
    spin_up: Callable[[float], float]  # the time after which the flow has usually settled
    values: Callable[[int], float]  # of a snapshot
    points: Callable[[int], float]  # of the projection, times ω's components; half in float32
    step_seconds: Callable[[int], float]  # on a recent x86 core
    rungs: tuple[float, ...] = ()  # lower Reynolds numbers that the spin-up passes through
    tail_limit: float = 4e-3  # of `Solver.spectral_tail`, above which the flow is under-resolved
    has_noise: bool = False  # a random force, which the model leaves out
    periodic_axes: tuple[str, ...] = ()  # along which the plotting grid leaves out its last point
    homogeneous_axes: tuple[str, ...] = ()  # along which any shift of a solution is a solution
    is_averaged: bool = False  # whether a recipe takes those axes as homogeneous by default


FLOWS = {
    "cavity": FlowDefinition(
        "lyapdist.flows.cavity:Cavity",
        max_reynolds=100_000,
        unsteady_at=12_000,
        resolutions=(8, 256),
        spacing=0.25,
        n_snapshots=4000,
        plotting_axes=((-1, 1, 129), (-1, 1, 129)),
        safe_resolution=lambda reynolds: max(32, 8 * math.ceil(11 * math.sqrt(reynolds / 30_000))),
        # The lid's limit tightens as viscosity stops damping the scales at the walls: at
        # Re 100,000 a factor of 0.5 diverges.
        safe_step=lambda reynolds, size: 0.55 * min(1, math.sqrt(30_000 / reynolds)) / size,
        spin_up=lambda reynolds: max(200, reynolds / 10),
        values=lambda size: size**2,
        points=lambda size: (1.5 * size) ** 2,
        step_seconds=lambda size: 7e-5 + 3.5e-4 * (size / 88) ** 3,
        rungs=(2_000.0, 6_000.0, 12_000.0),  # the core spins up at a viscous pace
    ),
    "mixing_layer": FlowDefinition(
        "lyapdist.flows.mixing_layer:MixingLayer",
        max_reynolds=5_000,
        unsteady_at=200,
        resolutions=(64, 2048),
        spacing=0.5,
        n_snapshots=2000,
        plotting_axes=((0, 100, 401), (-12, 12, 97)),
        safe_resolution=lambda reynolds: max(384, 128 * math.ceil(4 * math.sqrt(reynolds / 500))),
        safe_step=lambda reynolds, size: 64 / size,
        spin_up=lambda reynolds: 300,
        values=lambda size: size**2 * 5 / 36,
        points=lambda size: size**2 * 5 / 16,
        step_seconds=lambda size: 3e-4 + 5e-3 * (size / 512) ** 2.3,
        has_noise=True,
    ),
    "kolmogorov": FlowDefinition(
        "lyapdist.flows.kolmogorov:Kolmogorov",
        max_reynolds=250,
        unsteady_at=40,
        resolutions=(12, 128),
        spacing=0.5,
        n_snapshots=4000,
        plotting_axes=3 * ((0, 2 * math.pi * 31 / 32, 32),),
        safe_resolution=lambda reynolds: max(24, 2 * math.ceil(16 * (reynolds / 40) ** 0.75)),
        # Below Re 40 the turbulence can die, and the laminar flow is several times faster.
        safe_step=lambda reynolds, size: (2 if reynolds >= 40 else 1) / size,
        spin_up=lambda reynolds: 600,
        values=lambda size: 3 * (2 * size / 3) ** 3,
        points=lambda size: 1.5 * size**3,
        step_seconds=lambda size: 2e-4 + 2e-3 * (size / 32) ** 3.5,
        tail_limit=2e-2,  # turbulence fills all scales: this is about k_max η = 1
        periodic_axes=("x", "y", "z"),
        homogeneous_axes=("x", "z"),
    ),
    "couette": FlowDefinition(
        "lyapdist.flows.couette:Couette",
        max_reynolds=1_500,
        unsteady_at=500,
        resolutions=(12, 96),
        spacing=0.5,
        n_snapshots=4000,
        plotting_axes=(
            (0, 2 * math.pi * 23 / 24, 24),
            (-1, 1, 41),
            (0, 1.5 * math.pi * 23 / 24, 24),
        ),
        safe_resolution=lambda reynolds: max(24, 2 * math.ceil(12 * (reynolds / 500) ** 0.9)),
        safe_step=lambda reynolds, size: 0.96 / size,
        spin_up=lambda reynolds: 600,
        values=lambda size: 2 * size * (2 * size / 3) ** 2,
        points=lambda size: 2.5 * size**3,
        step_seconds=lambda size: 1e-4 + 4e-4 * (size / 24) ** 3.5,
        tail_limit=5e-2,
        periodic_axes=("x", "z"),
        homogeneous_axes=("x", "z"),
        is_averaged=True,
    ),
}
