"""What the simulation driver and the projection need from a flow solver."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.projection.lattice import Lattice
from lyapdist.projection.sums import POINTS_AT_ONCE, system_from_terms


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


def project_rotational(patches: Iterable[Patch], rows: int, viscosity: float) -> GalerkinSystem:
    """Project with `Q_ijk = ∫ ω_k · (u_i × u_j)`, where row 0 is the mean flow.

    That is skew in (i, j) on any grid, so it preserves energy exactly. The modes have no flux
    through the boundary, so the pressure term vanishes, and viscosity gives `−ν ∫ ω_i · ω_j`.
    """
    linear = np.zeros((rows, rows))
    products = np.zeros((rows, rows, rows))
    for patch in patches:
        for plane, vorticity in enumerate(patch.vorticity):
            weighted = patch.weights * vorticity
            linear -= viscosity * weighted @ vorticity.T
            for start in range(0, len(patch.weights), POINTS_AT_ONCE):
                points = slice(start, start + POINTS_AT_ONCE)
                u, v = (patch.velocity[axis % 3][:, points].copy() for axis in (plane, plane + 1))
                for product, turning in zip(products, weighted[:, points], strict=True):
                    product += (turning * u) @ v.T
        if patch.damping is not None:
            linear -= sum((patch.weights * patch.damping * u) @ u.T for u in patch.velocity)
        if patch.thrust is not None:
            linear[:, 0] += patch.velocity[0] @ patch.thrust
    products = products.transpose(1, 2, 0)
    return system_from_terms(linear, products - products.swapaxes(0, 1))
