"""Levenberg–Marquardt with minimum-norm steps, for fewer equations than unknowns."""

from typing import Protocol, Self, TypeVar

import numpy as np

from lyapdist.galerkin.arrays import Array
from lyapdist.methods.numerics.conditions import Conditions, DenseJacobian, Jacobian
from lyapdist.methods.problem import Status

# Dampings are in units of the mean diagonal of JJᵀ. A low start would land far from POD.
INITIAL_DAMPING = 1.0
_LOWEST_DAMPING = 1e-15
_HIGHEST_DAMPING = 1e4
# A solve has stalled when this many iterations have lowered the residual by less than this share.
STALL_WINDOW = 10
STALL_PROGRESS = 0.01


class Iterate(Protocol):
    """A point of a solve. `jacobian()` is (equation, unknown), and `moved` takes (unknown,)."""

    residual: Array
    norm: float

    def jacobian(self) -> Array: ...

    def moved(self, step: Array) -> Self: ...


Point = TypeVar("Point", bound=Iterate)


def levenberg_marquardt(
    point: Point,
    tolerance: float,
    max_iterations: int,
    column_scaling: bool = False,
    damping: float = INITIAL_DAMPING,
) -> tuple[Point, Status, list[float]]:
    """The last point, why it is the last, and the residual's norm at each point."""
    from scipy.linalg.lapack import dposv

    history = [point.norm]
    while point.norm > tolerance:
        if len(history) > max_iterations:
            return point, Status.MAX_ITERATIONS, history
        if len(history) > STALL_WINDOW and (
            point.norm > (1 - STALL_PROGRESS) * history[-1 - STALL_WINDOW]
        ):
            return point, Status.STALLED, history
        jacobian, weights = _linearised(point, column_scaling)
        normal = jacobian.normal()
        unit = normal.trace() / len(normal) * np.eye(len(normal))
        while True:
            # LAPACK reads the upper triangle of the transpose.
            _, multipliers, failed = dposv((normal + damping * unit).T, point.residual)
            if not failed:
                trial = point.moved(-jacobian.lowered(multipliers) * weights)
                if trial.norm < point.norm:
                    break
            damping *= 10
            if damping > _HIGHEST_DAMPING:
                return point, Status.STALLED, history
        point = trial
        damping = max(damping / 10, _LOWEST_DAMPING)
        history.append(point.norm)
    return point, Status.CONVERGED, history


def _linearised(point: Iterate, column_scaling: bool) -> tuple[Jacobian, Array | float]:
    """The Jacobian, and the factors (unknown,) by which its columns were scaled."""
    if isinstance(point, Conditions):
        return point.linearised(), 1.0
    matrix = point.jacobian()
    if not column_scaling:
        return DenseJacobian(matrix), 1.0
    lengths = np.linalg.norm(matrix, axis=0)
    weights = 1 / np.where(lengths > 1e-8 * lengths.max(), lengths, np.inf)
    return DenseJacobian(matrix * weights), weights
