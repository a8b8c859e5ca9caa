"""What the simulation driver and the projection need from a flow solver."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from lyapdist.flows.modes.lattice import Lattice


@dataclass(frozen=True)
class Patch:
    """The mean flow (row 0) and the modes (the other rows) at some quadrature points.

    Attributes:
        weights: (point,).
        velocity: (row, point) for each of the two or three components.
        vorticity: (row, point) for the plane xy, and in three dimensions also for yz and zx.
        damping: the rate σ of a force `−σ · velocity`, (point,), if there is one.
        thrust: a steady force along x, times the weights, (point,), if there is one.
    """

    weights: np.ndarray
    velocity: Sequence[np.ndarray]
    vorticity: Sequence[np.ndarray]
    damping: np.ndarray | None = None
    thrust: np.ndarray | None = None


class Solver(Protocol):
    """An incompressible flow that is advanced with a fixed time step."""

    viscosity: float
    time_step: float
    volume: float  # the sum of the quadrature weights

    def advance(self, steps: int) -> None:
        """Take that many time steps."""

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to go on bit for bit."""

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from the `state()` of a solver with the same settings."""

    def coordinates(self) -> np.ndarray:
        """The flow as a vector. Differences have the L² norm of the velocity as their length."""

    def energy(self) -> float:
        """The kinetic energy whose trend shows whether the flow has settled."""

    def spectral_tail(self) -> float:
        """The share of the rms velocity that lies in the finest tenth of the resolved scales."""

    def patches(self, rows: np.ndarray) -> Iterator[Patch]:
        """The mean and the modes, (1 + mode, coordinate), on a grid exact for triple products."""

    def velocity(self, coordinates: np.ndarray, *axes: np.ndarray) -> np.ndarray:
        """The flows (flow, coordinate) on any rectilinear grid: (flow, component, *axes)."""


@runtime_checkable
class Homogeneous(Protocol):
    """A solver whose solutions may be shifted along some axes."""

    def lattice(self) -> Lattice:
        """How its coordinates lie along those axes."""


@runtime_checkable
class Transient(Protocol):
    """A solver whose turbulence can die by chance."""

    def is_laminar(self) -> bool:
        """Whether it has died for good."""

    def restart(self, coordinates: np.ndarray, disturbance: float, seed: Sequence[int]) -> None:
        """Go on from this flow, plus a random one with the rms velocity `disturbance`."""
