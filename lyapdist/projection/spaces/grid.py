"""Derivatives and quadrature on a rectilinear grid: spectral along the axes that allow it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, sparse, special

from lyapdist.galerkin.arrays import Array
from lyapdist.projection.disk_matrix import DiskMatrix
from lyapdist.projection.spaces.space import Indices, Space

STENCIL = 5
_MAX_CHEBYSHEV = 1025
_SHORT = 128
# Of a field's norm. With less in the upper third of its waves, aliasing is of no account.
_NEGLIGIBLE = 1e-4


class Rule(NamedTuple):
    """`derivatives` gives the first and the second of lines of values, each (point, line).

    `to_chebyshev` takes values to the coefficients of their series.
    """

    weights: Array
    derivatives: Callable[[Array], tuple[Array, Array]]
    is_fourier: bool = False
    to_chebyshev: np.ndarray | None = None


class GridSpace(Space):
    """The sorted `points` along each axis, and the `periods` of those that repeat."""

    def __init__(self, points: dict[str, Array], periods: dict[str, float], is_smooth: bool = True):
        self.points = points
        self.periods = periods
        self.is_smooth = is_smooth
        self.shape = len(points), *map(len, points.values())

    @cached_property
    def weights(self) -> Array:
        return reduce(np.multiply.outer, [rule.weights for rule in self.rules]).ravel()

    def differentiate(self, values: Array) -> tuple[Array, Array]:
        field = values.reshape(self.shape[1:])
        gradient = np.empty(self.shape)
        laplacian = np.zeros(field.shape)
        for axis, (rule, dense) in enumerate(zip(self.rules, self._dense, strict=True)):
            if dense:
                gradient[axis], second = (along(axis, matrix, field) for matrix in dense)
            else:
                lines = field.swapaxes(0, axis)
                both = rule.derivatives(lines.reshape(len(lines), -1))
                gradient[axis], second = (d.reshape(lines.shape).swapaxes(0, axis) for d in both)
            laplacian += second
        return gradient.reshape(len(gradient), -1), self.weights * laplacian.ravel()

    def crossing(self, velocity: Array) -> float:
        """Return the largest mean square of a `velocity` (component, point) through one side."""
        field = velocity.reshape(self.shape)
        open_axes = [axis for axis, name in enumerate(self.points) if name not in self.periods]
        sides = (field[axis].take(end, axis) for axis in open_axes for end in (0, -1))
        return max((float(np.mean(side**2)) for side in sides), default=0.0)

    def around(self, solid: Indices) -> "GridSpace":
        """The kink at a body's surface would make spectral derivatives ring everywhere."""
        return GridSpace(self.points, self.periods, False) if len(solid) else self

    def where(self, point: int) -> str:
        place = zip(self.points.items(), np.unravel_index(point, self.shape[1:]), strict=True)
        return ", ".join(f"{name} = {points[index]:g}" for (name, points), index in place)

    def geometry(self) -> dict[str, Array]:
        return self.points

    @cached_property
    def _dense(self) -> list[tuple[Array, ...]]:
        """Both derivatives as matrices, along the axes that are so short that those are faster."""
        sized = zip(self.rules, self.shape[1:], strict=True)
        return [rule.derivatives(np.eye(size)) if size <= _SHORT else () for rule, size in sized]

    @cached_property
    def rules(self) -> list[Rule]:
        rules = []
        for name, points in self.points.items():
            period = self.periods.get(name)
            spectral = None
            if self.is_smooth and period is None:
                spectral = _chebyshev(points)
            elif self.is_smooth and period and divides_evenly(points, period):
                spectral = _fourier(points, period)
            rules.append(spectral or _differences(points, period))
        return rules


def along(axis: int, matrix: Array, field: Array) -> Array:
    """Multiply each line of `field` along an `axis` with a (new point, point) `matrix`."""
    before, after = field.shape[:axis], field.shape[axis + 1 :]
    lines = field.reshape(math.prod(before), matrix.shape[1], -1)
    product = matrix @ lines if after else lines[..., 0] @ matrix.T
    return product.reshape(*before, -1, *after)


def _differences(points: Array, period: float | None) -> Rule:
    """Five points, one-sided at the ends, and the trapezoidal rule."""
    size = len(points)
    start = np.arange(size) - STENCIL // 2
    if period is None:
        start = start.clip(0, size - STENCIL)
        padded = np.concatenate([points[:1], points, points[-1:]])
    else:
        padded = np.concatenate([points[-1:] - period, points, points[:1] + period])
    turns, neighbours = np.divmod(start[:, None] + np.arange(STENCIL), size)
    offsets = points[neighbours] + turns * (period or 0) - points[:, None]
    width = np.ptp(offsets, axis=1, keepdims=True)
    # Column m of the inverse gives the m-th coefficient of the polynomial through the points.
    inverse = np.linalg.inv((offsets / width)[:, None, :] ** np.arange(STENCIL)[:, None])
    first, second = (
        sparse.csr_array((stencils.ravel(), neighbours.ravel(), STENCIL * np.arange(size + 1)))
        for stencils in (inverse[:, :, 1] / width, 2 * inverse[:, :, 2] / width**2)
    )
    return Rule((padded[2:] - padded[:-2]) / 2, lambda lines: (first @ lines, second @ lines))


def divides_evenly(points: Array, period: float) -> bool:
    step = period / len(points)
    return bool(np.abs(points - points[0] - step * np.arange(len(points))).max() <= 0.05 * step)


def _fourier(points: Array, period: float) -> Rule:
    size = len(points)
    step = period / size
    factors = 2j * math.pi * fft.rfftfreq(size, step)[:, None]

    def derivatives(lines: Array) -> tuple[Array, Array]:
        slopes = factors * fft.rfft(lines, axis=0)
        return fft.irfft(slopes, size, axis=0), fft.irfft(factors * slopes, size, axis=0)

    return Rule(np.full(size, step), derivatives, is_fourier=True)


def _chebyshev(points: Array) -> Rule | None:
    """None unless the points are Chebyshev's, with the ends (Lobatto) or without (Gauss)."""
    size = len(points)
    for nodes in (chebyshev.chebpts2(size), chebyshev.chebpts1(size)):
        half = np.ptp(points) / np.ptp(nodes)
        moved = np.abs(points - points.mean() - half * nodes).max() / half
        if size <= _MAX_CHEBYSHEV and moved < min(2e-4, 0.2 * (nodes[1] - nodes[0])):
            break
    else:
        return None
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
    identity = np.eye(size)
    slopes = chebyshev.chebvander(nodes, size - 2) @ chebyshev.chebder(identity) @ to_series / half
    integrals = chebyshev.chebval(1, chebyshev.chebint(identity, lbnd=-1))

    def derivatives(lines: Array) -> tuple[Array, Array]:
        first = slopes @ lines
        return first, slopes @ first

    return Rule(half * integrals @ to_series, derivatives, to_chebyshev=to_series)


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
            field = along(axis, matrix, field)
        return field.ravel()


def crowded_axes(space: GridSpace, velocity: DiskMatrix, row: int) -> set[int]:
    """Find the periodic axes along which products of one `row` of the `velocity` alias."""
    field = velocity.read_row(row).reshape(space.shape).astype(np.float32)
    crowded = set()
    for axis, rule in enumerate(space.rules):
        if rule.is_fourier:
            waves = np.moveaxis(fft.rfft(field, axis=1 + axis), 1 + axis, 0)
            first_aliased = math.ceil(len(rule.weights) / 3)
            if np.linalg.norm(waves[first_aliased:]) > _NEGLIGIBLE * np.linalg.norm(waves):
                crowded.add(axis)
    return crowded


def refinement_for(space: GridSpace, crowded: set[int]) -> Refinement | None:
    """Refine the `crowded` and the Chebyshev axes. None if the grid's own points will do."""
    matrices = {}
    weights = [rule.weights for rule in space.rules]
    for axis, rule in enumerate(space.rules):
        size, length = len(rule.weights), rule.weights.sum()
        if rule.to_chebyshev is not None:
            nodes, of_gauss = special.roots_legendre(3 * (size - 1) // 2 + 1)
            matrices[axis] = chebyshev.chebvander(nodes, size - 1) @ rule.to_chebyshev
            weights[axis] = of_gauss * length / 2
        elif axis in crowded:
            # The shortest wave of an even count is left out: the points do not show its slope.
            waves = fft.rfft(np.eye(size), axis=0, norm="forward")[: (size + 1) // 2]
            finer = 3 * size // 2
            matrices[axis] = fft.irfft(waves, finer, axis=0, norm="forward")
            weights[axis] = np.full(finer, length / finer)
    if not matrices:
        return None
    return Refinement(space.shape[1:], matrices, reduce(np.multiply.outer, weights).ravel())
