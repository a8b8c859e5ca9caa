"""A user's own weights and derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lyapdist.galerkin.arrays import Array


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
        slopes = np.array([derivative(values) for derivative in self.gradient])
        if self.laplacian is not None:
            return slopes, self.weights * self.laplacian(values)
        twice = (one(slope) for one, slope in zip(self.gradient, slopes, strict=True))
        return slopes, self.weights * sum(twice)

    def pressure_force(self, pressure: Array) -> Array:
        return -self.weights * self.differentiate(pressure)[0]

    def around(self, solid: NDArray[np.bool_]) -> "OperatorSpace":
        return self

    def where(self, point: int) -> str:
        return f"point {point}"

    def geometry(self) -> None:
        return None
