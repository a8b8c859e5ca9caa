"""Finer points, on which a product of three spectral fields is integrated without aliasing."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from lyapdist.flows.spaces.rectilinear import GridSpace, Rule
from lyapdist.galerkin.arrays import Array

# Of a field's norm. With less in the upper third of its waves, aliasing is of no account.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Refinement:
    """For some axes, the matrix (finer point, point) that interpolates along them."""

    shape: tuple[int, ...]
    matrices: dict[int, Array]
    weights: Array

    def interpolate(self, values: Array) -> Array:
        """(point,) -> (finer point,)."""
        field = values.reshape(self.shape)
        for axis, matrix in self.matrices.items():
            field = np.moveaxis(np.tensordot(matrix, field, (1, axis)), 0, axis)
        return field.ravel()


def refinement_for(space: GridSpace, velocities: Iterable[Array]) -> Refinement | None:
    """None if the grid's own points will do for these `velocities` (component, point)."""
    periodic = [axis for axis, rule in enumerate(space.rules) if rule.is_fourier]
    crowded: set[int] = set()
    for velocity in velocities:
        field = velocity.reshape(space.shape)
        crowded |= {axis for axis in set(periodic) - crowded if _has_short_waves(field, 1 + axis)}
    matrices = {}
    weights = [rule.weights for rule in space.rules]
    for axis, rule in enumerate(space.rules):
        if rule.to_chebyshev is not None:
            matrices[axis], weights[axis] = _to_gauss_points(rule.to_chebyshev, rule.weights.sum())
        elif axis in crowded:
            matrices[axis], weights[axis] = _three_halves(rule)
    if not matrices:
        return None
    return Refinement(space.shape[1:], matrices, reduce(np.multiply.outer, weights).ravel())


def _has_short_waves(field: Array, axis: int) -> bool:
    waves = np.moveaxis(fft.rfft(field, axis=axis), axis, 0)
    first_aliased = -(-field.shape[axis] // 3)
    return bool(np.linalg.norm(waves[first_aliased:]) > _NEGLIGIBLE * np.linalg.norm(waves))


def _to_gauss_points(to_series: Array, length: float) -> tuple[Array, Array]:
    degree = len(to_series) - 1
    nodes, weights = special.roots_legendre(3 * degree // 2 + 1)
    return chebyshev.chebvander(nodes, degree) @ to_series, weights * length / 2


def _three_halves(rule: Rule) -> tuple[Array, Array]:
    """The shortest wave of an even count is left out, since the points do not show its slope."""
    size = len(rule.weights)
    finer = 3 * size // 2
    waves = fft.rfft(np.eye(size), axis=0, norm="forward")[: (size + 1) // 2]
    matrix = fft.irfft(waves, finer, axis=0, norm="forward")
    return matrix, np.full(finer, rule.weights.sum() / finer)
