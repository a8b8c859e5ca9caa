"""What a projection needs from any discretisation."""

import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.arrays import Array
from lyapdist.galerkin.mesh import Mesh

Indices = NDArray[np.intp]
Operator = Callable[[Array], Array]
_users_code = threading.Lock()  # it need not be safe for threads


class Space:
    """How to integrate and differentiate one velocity component, flattened to (point,)."""

    shape: tuple[int, ...]  # of one velocity field: (component, ...)

    @cached_property
    def weights(self) -> Array:
        """Those of the quadrature, (point,)."""
        raise NotImplementedError

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        """The gradient (direction, point), and d (point,) such that `v @ d` is ∫ v Δ`values`."""
        raise NotImplementedError

    def pressure_force(self, pressure: Array) -> Array:
        """f (direction, point) such that the sum of `u * f` is −∫ u·∇`pressure`."""
        return -self.weights * self.differentiate(pressure)[0]

    def around(self, solid: Indices) -> "Space":
        """The space for a flow in which the points `solid` are a body at rest."""
        return self

    def where(self, point: int) -> str:
        """The point's position, for a message."""
        return f"point {point}"

    def geometry(self) -> dict[str, Array] | Mesh | None:
        """What a model keeps to draw its fields: a grid's axes, or a mesh."""
        return None


class OperatorSpace(Space):
    """A user's weights, and a derivative for each direction. Without `laplacian`, twice each."""

    def __init__(
        self, weights: Array, gradient: list[Operator], laplacian: Operator | None
    ) -> None:
        self.shape = len(gradient), len(weights)
        self.weights = weights
        self._gradient = gradient
        self._laplacian = laplacian

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        with _users_code:
            slopes = np.array([derivative(values) for derivative in self._gradient])
            if self._laplacian is not None:
                return slopes, self.weights * self._laplacian(values)
            twice = (one(slope) for one, slope in zip(self._gradient, slopes, strict=True))
            return slopes, self.weights * sum(twice)
