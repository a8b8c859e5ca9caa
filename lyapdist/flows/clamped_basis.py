"""Polynomials on [-1, 1] that vanish with their slope at both ends, and the cavity's Stokes solve.

The basis is orthonormal and diagonalises the second derivative, so the Laplacian on the square is
diagonal. The biharmonic is too, but for a low-rank boundary term that Woodbury handles.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg


def legendre_values(points: np.ndarray, terms: int) -> np.ndarray:
    """Orthonormal Legendre polynomials at the points: (point, term)."""
    return legendre.legvander(points, terms - 1) * np.sqrt(np.arange(terms) + 0.5)


class ClampedBasis:
    """`size` functions, half of them even (parity 0) and half odd (parity 1).

    Attributes:
        derivative: differentiates a series of orthonormal Legendre polynomials, (term, term).
        series: their Legendre coefficients, (parity, term, function).
        eigenvalues: the integral of each one's squared slope, (parity, function).
        boundary: U in `(f_i'', f_j'') = diag(eigenvalues²) + U Uᵀ`, (parity, function, 2).
    """

    def __init__(self, size: int) -> None:
        self.half = size // 2
        self.terms = size + 4
        row, column = np.indices((self.terms, self.terms))
        is_coupled = (column > row) & ((column - row) % 2 == 1)
        self.derivative = np.sqrt((2 * row + 1) * (2 * column + 1)) * is_coupled
        self.series = np.zeros((2, self.terms, self.half))
        self.eigenvalues = np.zeros((2, self.half))
        self.boundary = np.zeros((2, self.half, 2))
        at_wall = legendre_values(np.ones(1), self.terms)[0]
        conditions = np.stack([at_wall, at_wall @ self.derivative], axis=1)
        for parity in (0, 1):
            rotation = linalg.qr(conditions[parity::2])[0]
            unclamped, clamped = rotation[:, :2], rotation[:, 2:]
            _, slopes, axes = linalg.svd(self.derivative[:, parity::2] @ clamped)
            functions = clamped @ axes[::-1].T
            # Checkpoints hold coefficients, so the signs must not depend on the LAPACK build.
            wall_curvature = (conditions[:, 1] @ self.derivative)[parity::2] @ functions
            self.series[parity, parity::2] = functions * np.sign(wall_curvature)
            self.eigenvalues[parity] = slopes[::-1] ** 2
            curvature = self.derivative @ self.derivative @ self.series[parity]
            self.boundary[parity] = curvature[parity::2].T @ unclamped
        # The negative Laplacian on the square: (x parity, y parity, x function, y function).
        self.laplacian = self.eigenvalues[:, None, :, None] + self.eigenvalues[None, :, None, :]

    def values(self, points: np.ndarray, order: int = 0) -> np.ndarray:
        """A derivative of every function at the points: (parity, point, function)."""
        derivative = np.linalg.matrix_power(self.derivative, order)
        return legendre_values(points, self.terms) @ derivative @ self.series

    def of_powers(self, powers: list[float]) -> np.ndarray:
        """The Legendre series (term,) of a polynomial that is given by ascending `powers`."""
        series = legendre.poly2leg(powers)
        return np.pad(series, (0, self.terms - len(series))) / np.sqrt(np.arange(self.terms) + 0.5)

    def to_legendre(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., 2, 2, function, function) on the square -> Legendre series (..., term, term)."""
        return (self.series[:, None] @ coefficients @ self.series.swapaxes(1, 2)).sum(axis=(-4, -3))

    def from_legendre(self, series: np.ndarray) -> np.ndarray:
        """Integrals of a (term, term) series against the basis: (2, 2, function, function)."""
        return self.series.swapaxes(1, 2)[:, None] @ series @ self.series


class StokesSolver:
    """Solves `rate (∇ψ, ∇φ) + viscosity (Δψ, Δφ) = load(φ)` for all φ, in O(size²) operations."""

    def __init__(self, basis: ClampedBasis, rate: float, viscosity: float) -> None:
        half = basis.half
        self._inverse = 1 / (rate * basis.laplacian + viscosity * basis.laplacian**2)
        self._left = basis.boundary[:, None]
        self._right = basis.boundary[None, :]
        self._capacitance = np.empty((2, 2, 4 * half, 4 * half))
        for p, q in np.ndindex(2, 2):
            left = basis.boundary[p]
            right = basis.boundary[q]
            inverse = self._inverse[p, q]
            identity = np.eye(half)
            shape = (2 * half, 2 * half)
            xx = np.einsum("ia,ij,ib,jk->ajbk", left, inverse, left, identity, optimize=True)
            yy = np.einsum("ja,ij,jb,ik->iakb", right, inverse, right, identity, optimize=True)
            xy = np.einsum("ia,ij,jb->ajib", left, inverse, right).reshape(shape)
            matrix = np.block([[xx.reshape(shape), xy], [xy.T, yy.reshape(shape)]])
            self._capacitance[p, q] = np.linalg.inv(matrix + np.eye(4 * half) / viscosity)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The coefficients of ψ; both arrays are (2, 2, function, function)."""
        half = load.shape[-1]
        guess = load * self._inverse
        along_x = (self._left.swapaxes(2, 3) @ guess).reshape(2, 2, -1, 1)
        along_y = (guess @ self._right).reshape(2, 2, -1, 1)
        reaction = self._capacitance @ np.concatenate([along_x, along_y], axis=2)
        correction = self._left @ reaction[:, :, : 2 * half].reshape(2, 2, 2, half)
        correction += reaction[:, :, 2 * half :].reshape(2, 2, half, 2) @ self._right.swapaxes(2, 3)
        correction *= self._inverse
        guess -= correction
        return guess
