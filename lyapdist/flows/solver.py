"""What the simulation driver and the projection need from a flow solver."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from lyapdist.galerkin.system import GalerkinSystem
from lyapdist.projection.homogeneous import Lattice
from lyapdist.projection.sums import add_pair_sums, no_pair_sums, unpack_pairs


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

    def patches(self, rows: np.ndarray, share: slice = slice(None)) -> Iterator[Patch]:
        """Put the mean and the modes (1 + mode, coordinate) on a grid exact for triple products.

        Only those of the grid's patches are made that `share` selects.
        """

    def velocity(self, coordinates: np.ndarray, *axes: np.ndarray) -> np.ndarray:
        """The flows (flow, coordinate) on any rectilinear grid: (flow, component, *axes)."""

    def lattice(self) -> Lattice:
        """How the coordinates lie along the flow's homogeneous axes, if it has any."""


@runtime_checkable
class Transient(Protocol):
    """A solver whose turbulence can die by chance."""

    def is_laminar(self) -> bool:
        """Whether it has died for good."""

    def restart(self, coordinates: np.ndarray, disturbance: float, seed: Sequence[int]) -> None:
        """Go on from this flow, plus a random one with the rms velocity `disturbance`."""


def rotational_sums(patches: Iterable[Patch], rows: int, viscosity: float) -> list[np.ndarray]:
    """Sum the linear terms, and `∫ ω_k · (u_i × u_j)` for each pair i, j. Row 0 is the mean flow.

    That is skew in (i, j) on any grid, so it preserves energy exactly. The modes have no flux
    through the boundary, so the pressure term vanishes, and viscosity gives `−ν ∫ ω_i · ω_j`.
    """
    linear = np.zeros((rows, rows))
    products = no_pair_sums(rows)
    for patch in patches:
        for plane, vorticity in enumerate(patch.vorticity):
            weighted = patch.weights * vorticity
            linear -= viscosity * weighted @ vorticity.T
            u, v = (patch.velocity[axis % 3] for axis in (plane, plane + 1))
            add_pair_sums(products, weighted[:, None], u[:, None], v[:, None, None], -1)
        if patch.damping is not None:
            linear -= sum((patch.weights * patch.damping * u) @ u.T for u in patch.velocity)
        if patch.thrust is not None:
            linear[:, 0] += patch.velocity[0] @ patch.thrust
    return [linear, products]


def rotational_system(linear: np.ndarray, products: np.ndarray) -> GalerkinSystem:
    """Split the mean flow off the `rotational_sums` of all patches."""
    advection = unpack_pairs(products, -1).transpose(1, 2, 0)
    both_orders = advection + advection.swapaxes(1, 2)
    return GalerkinSystem(
        linear[1:, 0] + advection[1:, 0, 0],
        linear[1:, 1:] + both_orders[1:, 0, 1:],
        both_orders[1:, 1:, 1:] / 2,
    )
