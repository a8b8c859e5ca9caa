"""Products with a Jacobian J and its normal matrix J W Jᵀ, dense or through its structure.

W is the inverse of a metric: a matrix (n, n) on the rows of dXᵀ, and a number on dh.
"""

from typing import Protocol

from lyapdist.galerkin.arrays import Array


class Jacobian(Protocol):
    """J (equation, unknown), with its weights W."""

    def normal(self) -> Array:
        """J W Jᵀ. Only its lower triangle need be right."""

    def raised(self, vector: Array) -> Array:
        """J W `vector`: (unknown,) -> (equation,)."""

    def lowered(self, multipliers: Array) -> Array:
        """Jᵀ `multipliers`: (equation,) -> (unknown,)."""

    def step(self, multipliers: Array) -> Array:
        """W Jᵀ `multipliers`."""


class DenseJacobian:
    """`matrix` is J, and `weighted` is J W, or J itself."""

    def __init__(self, matrix: Array, weighted: Array | None = None) -> None:
        self._matrix = matrix
        self._weighted = matrix if weighted is None else weighted

    def normal(self) -> Array:
        return self._weighted @ self._matrix.T

    def raised(self, vector: Array) -> Array:
        return self._weighted @ vector

    def lowered(self, multipliers: Array) -> Array:
        return multipliers @ self._matrix

    def step(self, multipliers: Array) -> Array:
        return multipliers @ self._weighted
