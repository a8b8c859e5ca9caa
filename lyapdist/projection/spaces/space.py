"""What a projection needs from any discretisation."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh

Indices = NDArray[np.intp]
_users_code = threading.Lock()  # it need not be safe for threads


class Space(Protocol):
    """How to integrate and differentiate one velocity component, flattened to (point,)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one velocity field: (component, ...)."""

    @property
    def weights(self) -> Array:
        """The quadrature weights, (point,)."""

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        """The gradient (direction, point), and d (point,) such that `v @ d` is ∫ v Δ`values`."""

    def pressure_force(self, pressure: Array) -> Array:
        """f (direction, point) such that the sum of `u * f` is −∫ u·∇`pressure`."""

    def around(self, solid: Indices) -> "Space":
        """The space for a flow in which the points `solid` are a body at rest."""

    def where(self, point: int) -> str:
        """The point's position, for a message."""

    def geometry(self) -> dict[str, Array] | Mesh | None:
        """What a model keeps to draw its fields: a grid's axes, or a mesh."""


@runtime_checkable
class Bounded(Protocol):
    """A space whose derivatives are too rough to preserve energy by themselves."""

    @property
    def boundary_count(self) -> int:
        """How many faces or points the boundary has."""

    def on_boundary(self, velocity: Array, boundary: Array) -> tuple[Array, Array]:
        """A velocity (component, point) on the boundary's faces, and its flux through each."""


@runtime_checkable
class Volumes(Protocol):
    """A space in which advection is a sum over faces.

    A `boundary` is the velocity (component, face) on the faces for which the source gives one.
    """

    @property
    def face_count(self) -> int:
        """How many faces the cells have, with those of the boundary."""

    def diffusion_from(self, boundary: Array) -> Array:
        """What one component's `boundary` values (face,) add to its diffusion (point,)."""

    def fit_boundary(self, velocities: list[Array]) -> None:
        """Learn from the mean flow and the first modes what the solver did at other faces."""

    def on_faces(self, velocity: Array, boundary: Array) -> Array:
        """Rows with each face's test value (component), flux, and jump (component), such that
        ∫ u_i · (u_j · ∇) u_k is the sum of test_i · flux_j jump_k."""

    def advection(self, velocity: Array, boundary: Array) -> Array:
        """Return f (component, point) such that the sum of `v * f` is −∫ v · (u · ∇) u."""

    def upwinding(self, flux: Array, values: Array) -> Array:
        """What each cell gains of the `values`, if `flux` carries them by linear upwinding rather
        than by linear interpolation."""


@dataclass(frozen=True, eq=False)
class OperatorSpace:
    """`gradient` has a derivative for each direction. Without `laplacian`, each is taken twice."""

    weights: Array
    gradient: list[Callable[[Array], Array]]
    laplacian: Callable[[Array], Array] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.gradient), len(self.weights)

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        with _users_code:
            slopes = np.array([derivative(values) for derivative in self.gradient])
            if self.laplacian is not None:
                return slopes, self.weights * self.laplacian(values)
            twice = (one(slope) for one, slope in zip(self.gradient, slopes, strict=True))
            return slopes, self.weights * sum(twice)

    def pressure_force(self, pressure: Array) -> Array:
        return -self.weights * self.differentiate(pressure)[0]

    def around(self, solid: Indices) -> "OperatorSpace":
        return self

    def where(self, point: int) -> str:
        return f"point {point}"

    def geometry(self) -> None:
        return None
